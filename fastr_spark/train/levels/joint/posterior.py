"""What is kept of the level weights' covariance: each level's pairs, and the sum over levels."""

from collections.abc import Sequence

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.levels.joint.chain import Link, transposed

_NUMBERS_AT_ONCE = 1 << 20


class KeyPosterior:
    """Starts as the covariance that a chain has by itself, from its (levels, path, path)."""

    def __init__(self, path: Sequence[Link], covariance: Array) -> None:
        link = path[0]
        self.table, self.pairs = link.table, link.table.block.pairs
        self.total = covariance[:, : link.width, : link.width].sum(axis=0)
        self.table.covariances[:, 1] = covariance[:, *self.pairs]
        self.table.covariances[:, 0] = covariance[:, *self.pairs] + self._with_outer(
            path, covariance
        )

    def _with_outer(self, path: Sequence[Link], covariance: Array) -> Array:
        """A row's error sums one variance a key. So an inner level also carries its covariance with
        the levels around it, for the terms whose basis they share."""
        (first, second), sides = self.pairs, self.table.block.sides
        added, before = np.zeros((len(covariance), len(first))), path[0].width
        own = {(side.term.parameter, side.effect.basis): side for side in sides}
        for link in path[1:]:
            outer_places = np.full(path[0].width, -1)
            for outer in link.table.block.sides:
                if side := own.get((outer.term.parameter, outer.effect.basis)):
                    outer_places[side.columns] = before + outer.start + np.arange(side.effect.width)
            for one, other in ((first, second), (second, first)):
                places = outer_places[other]
                added += np.where(places >= 0, covariance[:, one, places], 0)
            before += link.width
        return added

    def add(self, columns: Array, middle: Array | float, keeps: bool = True) -> Array:
        """Add `X middle X'` for X of (levels, width, columns). Returns its sum over the levels."""
        added, width = np.zeros(self.total.shape), columns.shape[1]
        step = max(_NUMBERS_AT_ONCE // (width * max(columns.shape[2], width)), 1)
        for levels in slices(len(columns), step):
            left = columns[levels]
            right = left * middle if np.ndim(middle) == 0 else np.tensordot(left, middle, 1)
            products = left @ transposed(right)
            added += products.sum(axis=0)
            if keeps:
                self.table.covariances[levels, 1] += products[:, *self.pairs]
        if keeps:
            self.total = self.total + added
        return added
