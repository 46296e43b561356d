"""Regress level weights on level features, and use the fit as their prior mean."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.categories import WideAttribute
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.gaussian import BlockPrior

_LEVELS_AT_ONCE = 1 << 15


def described_columns(block: Block) -> Array:
    return np.array(
        [s.start + n for s in block.described_sides for n in range(s.effect.width)], np.intp
    )


class PriorMeans:
    """A ridge regression for each weight of a level, with its ridges estimated too."""

    def __init__(self, table: Table, prior: BlockPrior, group: Group) -> None:
        self.table, self.group = table, group
        described = table.block.described_sides
        self.priors = [each for each in prior.sides if each.side in described]
        self.ridges = np.outer(
            [100 * p.precisions[0] for p in self.priors], np.ones(len(table.feature_weights))
        )
        self.added_variance = np.zeros(table.block.width)
        """What the regression's own uncertainty adds to the summed posterior variances."""

    def update(self, learnt: Array | None = None) -> None:
        """One Newton step with the level weights integrated out; the weights follow their means.

        `learnt` (levels, described weights) is the share of each weight that the level's own rows
        decide. Without it this regresses the shrunken weights, which is slow for sparse levels.
        """
        table, first = self.table, 0
        for number, prior in enumerate(self.priors):
            columns, width = prior.side.columns, prior.side.effect.width
            shape = (len(table.codes), width)
            shares = (
                np.broadcast_to(1.0, shape) if learnt is None else learnt[:, first : first + width]
            )
            first += width
            precision = max(float(prior.precisions[0]), 1e-6)
            ridge = self.ridges[number][table.dense].copy()
            if not prior.side.term.factorized:
                ridge[0] = 1e12  # The intercept carries the mean of the level effects.
            grams, squares, moments = self._moments(columns, shares)
            covariances = np.linalg.inv(precision * grams + np.diag(ridge))
            coefficients = table.feature_weights[table.dense, columns].copy()
            step = np.einsum(
                "wfg,wg->fw", covariances, precision * moments - ridge * coefficients.T
            )
            coefficients += step
            table.feature_weights[table.dense, columns] = coefficients
            table.weights[:, columns] += (1 - shares) * (table.features @ step.astype(np.float32))
            self.added_variance[columns] = np.sum(covariances * squares, axis=(1, 2))
            degrees = width - ridge * np.einsum("wff->f", covariances)
            sizes = ridge * np.sum(coefficients**2, axis=1)
            # Each feature also counts one coefficient of the size that is typical of them all.
            typical = np.sum(coefficients[1:] ** 2) / max(degrees[1:].sum(), 1e-300)
            change = np.clip((degrees + 1) / np.maximum(sizes + ridge * typical, 1e-300), 0.5, 2)
            ridges = self.ridges[number]
            ridges[table.dense] = np.clip(ridges[table.dense] * change, 1e-3, 1e9)
            for attribute in table.wide:
                self._update_wide(attribute, columns, shares, precision, ridges[attribute.rows])

    def _update_wide(
        self,
        attribute: WideAttribute,
        columns: slice,
        shares: Array,
        precision: float,
        ridge: Array,
    ) -> None:
        """The same step, whose matrix is diagonal. All the categories share one ridge."""
        table, coefficients = self.table, self.table.feature_weights[attribute.rows, columns]
        seen = (table.training_weight > 0)[:, None]
        deviations = np.vstack([table.deviations(each)[:, columns] for each in table.parts()])
        grams, squares, moments = self.group.sum_all(
            *(attribute.sums(each * seen) for each in (shares, shares**2, deviations))
        )
        covariances = 1 / (precision * grams + ridge[0])
        step = covariances * (precision * moments - ridge[0] * coefficients)
        coefficients += step
        table.weights[:, columns] += (1 - shares) * attribute.values(step)
        self.added_variance[columns] += np.sum(covariances * squares, axis=0)
        degrees, size = np.sum(precision * grams * covariances), np.sum(coefficients**2)
        change = np.clip(degrees / max(ridge[0] * size, 1e-300), 0.5, 2)
        ridge[:] = np.clip(ridge * change, 1e-3, 1e9)

    def _moments(self, columns: slice, shares: Array) -> list[Array]:
        """For each weight: `F' diag(shares) F`, that of their squares, and `F' deviations`."""
        table, count = self.table, self.table.features.shape[1]
        grams, squares = np.zeros((2, shares.shape[1], count, count))
        moments = np.zeros((shares.shape[1], count))
        for levels in slices(len(table.codes), _LEVELS_AT_ONCE):
            features = table.features[levels] * (table.training_weight[levels] > 0)[:, None]
            features = features.astype(np.float64)
            moments += table.deviations(levels)[:, columns].T @ features
            for line, share in enumerate(shares[levels].T):
                weighted = share[:, None] * features
                grams[line] += weighted.T @ features
                squares[line] += weighted.T @ weighted
        return self.group.sum_all(grams, squares, moments)
