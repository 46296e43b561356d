"""What a sweep's passes say about the weights' posterior, and the record of a finished fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import GLOBAL, Block
from fastr_spark.train.levels.global_system import GlobalPrior, crossed_information
from fastr_spark.train.levels.passes import LevelMoments, Pass
from fastr_spark.train.likelihood import Corrections
from fastr_spark.train.parallel.weights import Weights
from fastr_spark.train.priors.correlated import CorrelatedPrior
from fastr_spark.train.priors.means import PriorMeans
from fastr_spark.train.priors.smoothing import SideMoments, Smoother, effective_degrees
from fastr_spark.train.solver import Problem


class Posterior:
    """After each pass has taken its step under `prior`."""

    def __init__(
        self,
        problem: Problem,
        passes: Sequence[Pass],
        prior: GlobalPrior,
        prior_means: Mapping[str, PriorMeans],
    ) -> None:
        state, last = problem.state, passes[-1]
        self.prior, self._priors = prior, problem.priors
        self.information = crossed_information(last.conditional, [p.reduced for p in passes])
        self.covariance = prior.posterior(self.information)
        """Both of the replicated weights, with the sharded ones integrated out."""
        self.edf = dict.fromkeys(state.spec.sides, 0.0)
        self.moments: dict[str, SideMoments] = {}
        for block in state.replicated_blocks:
            rows, covariance = state.replicated_rows(block), self._priors[block.name].covariance()
            posterior = level_blocks(state, self.covariance, block).sum(axis=0)
            moments = LevelMoments(posterior, block.levels * covariance, np.zeros((0, 3)))
            if last.replicated_for_update and block.name != GLOBAL:
                given, shift = last.replicated_for_update
                moved = rows.T @ shift[state.spans[block.name]].reshape(rows.shape)
                squares = rows.T @ rows + moved + moved.T
                moments.for_update = level_blocks(state, given, block).sum(axis=0), squares
            self._add(block, moments, rows.T @ rows)
        for name, local in (pair for each in passes for pair in each.moments.items()):
            table = state.tables[name]
            posterior, of_prior, products, squares, *own = state.group.sum_all(
                local.posterior,
                local.prior,
                local.products,
                table.deviation_squares(),
                *(local.for_update or ()),
            )
            if name in prior_means:
                for each in (posterior, *own[:1]):
                    each += np.diag(prior_means[name].added_variance)
            sums = LevelMoments(posterior, of_prior, products, (own[0], own[1]) if own else None)
            self._add(table.block, sums, squares)

    def _add(self, block: Block, sums: LevelMoments, squares: Array) -> None:
        products, priors = iter(sums.products), self._priors[block.name]
        used = (sums.posterior * priors.matrix()).sum(axis=1)
        for each in priors.correlated:
            used[each.columns] = each.shares_of_trace(sums.posterior)

        def moments(part: Any) -> SideMoments:
            found = SideMoments(block.levels, sums.prior[part], sums.posterior[part], squares[part])
            if not sums.for_update:
                return found
            posterior, shifted = sums.for_update
            return replace(
                found, posterior=posterior[part], squares=shifted[part], least=0.2 * squares[part]
            )

        for prior in priors.sides:
            side = prior.side
            product = next(products) if side.term.product_penalty else None
            found = self.moments[side.name] = replace(moments((side.columns,) * 2), product=product)
            self.edf[side.term.label] += effective_degrees(prior, found, used[side.columns].sum())
        for each in priors.correlated:
            self.moments[each.name] = moments(np.ix_(each.columns, each.columns))


def level_blocks(state: Weights, matrix: Array, block: Block) -> Array:
    """(levels, width, width): the diagonal blocks of a replicated block's part of a matrix."""
    span = state.spans[block.name]
    part = matrix[span, span].reshape(block.levels, block.width, block.levels, block.width)
    return np.einsum("lilj->lij", part)


@dataclass(frozen=True)
class Fit:
    """A fit after its last sweep."""

    problem: Problem
    passes: Sequence[Pass]
    posterior: Posterior
    prior_means: Mapping[str, PriorMeans]
    tuners: Sequence[Smoother | CorrelatedPrior]
    """Of the estimated priors, without those of factors."""
    with_held_out: bool
    corrections: Corrections
    converged: bool
    variance_factor: float
    """The covariances are those of the scale before its last step, which grew them by this."""
    nesting: Sequence[tuple[str, str]]
    """The sharded keys that lie within another, each with that one."""

    def posterior_now(self, prior: GlobalPrior) -> Posterior:
        return Posterior(self.problem, self.passes, prior, self.prior_means)
