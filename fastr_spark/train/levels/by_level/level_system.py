"""The Newton systems of one key's levels, a few levels at a time.

A level's step is `H^-1 (g - C' d)`, where C couples it to the global weights and d is their step.
As d is only known after the last level, `H^-1 C'` waits in a spill; no matrix H outlives its group.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.kernels.elimination import Eliminated, complete_levels
from fastr_spark.kernels.lanes import LANES, aligned, whole_vectors
from fastr_spark.kernels.tiles import LevelRows
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import CHUNK_ROWS
from fastr_spark.train.feed.placement import Placement
from fastr_spark.train.feed.sorting import run_basis
from fastr_spark.train.levels.by_level.elimination import Elimination, LevelPrior
from fastr_spark.train.levels.by_level.full_inverse import FullInverse
from fastr_spark.train.levels.by_level.lent_levels import LentLevels
from fastr_spark.train.levels.by_level.woodbury import Woodbury, small_rows
from fastr_spark.train.parallel.design import Chunk, Design
from fastr_spark.train.parallel.tables import Table


class LevelSystem(Elimination):
    """The slots come in `order`: the pieces of lent levels, the large levels, and then the small
    ones by their rows."""

    def __init__(
        self, design: Design, table: Table, prior: LevelPrior, placement: Placement, scratch: str
    ) -> None:
        super().__init__(design, table, prior, scratch)
        self.run_basis = run_basis(design.spec, table.block) if table.block.width > LANES else None
        self.rows = int(placement.rows.sum())
        rows = small_rows(design.spec, table)
        own = np.argsort(rows, kind="stable").astype(np.int32)
        self.order = np.append(np.arange(len(own), len(placement.rows), dtype=np.int32), own)
        runs = np.bincount(rows, minlength=1)
        large, small = np.split(own, runs[:1])
        large = large[~np.isin(large, placement.lent_slots)]
        self.lent = LentLevels(self, placement) if len(placement.lent) else None
        self.large = FullInverse(self, large, first_row=int(placement.piece_rows.sum()))
        self.small = Woodbury(self, small, runs) if len(small) else None

    def cuts(self, batch_rows: int) -> Array:
        """Where chunks may end. A chunk has only large levels, or whole small ones of one size."""
        size, end = min(batch_rows, CHUNK_ROWS), int(self.large.ends[-1])
        own = self.small.cuts(end, size) if self.small else []
        return np.concatenate([np.arange(0, end, size), *own, [self.rows]])

    @property
    def has_small_rows_next(self) -> bool:
        return bool(self.position >= self.large.ends[-1])

    def close(self) -> None:
        self.spill.close()

    def begin(self, single: bool) -> None:
        super().begin(single)
        self.position = 0
        for each in filter(None, [self.lent, self.large, self.small]):
            each.begin()

    def add(self, chunk: Chunk, problems: Sequence[LevelRows], weights: Array) -> None:
        """Take the next rows, and eliminate the levels that they complete."""
        if self.lent:
            self.lent.add(chunk, problems, weights, self.position)
        if self.small and self.has_small_rows_next:
            self.small.add(*problems)
        else:
            self.large.add(chunk, problems, weights, self.position)
        self.position += len(chunk)

    def finish(self) -> None:
        if self.lent:
            self.lent.eliminate()
        posterior = self.moments.posterior
        lower = np.tril(posterior + (self.small.posterior() if self.small else 0))
        posterior[:] = lower + np.tril(lower, -1).T

    def _waiting(self) -> Iterator[tuple[Array, Array, Eliminated, list[Array]]]:
        """The levels, their `H^-1` at `pairs`, what they left, and with `finds_change` their
        prior's gradient and spread."""
        for slots, covariances, *arrays in self.spill:
            yield slots, covariances, Eliminated(*arrays[:5]), arrays[5:]

    def coupling(self) -> Array:
        """(levels, width, global)."""
        found = np.zeros((len(self.table.codes), self.shared, self.table.block.width))
        for slots, _, each, _ in self._waiting():
            places = np.repeat(slots, np.diff(each.ends))[:, None], each.columns
            np.add.at(found, places, each.entries[:, :, None] * each.solved[:, None])
        return found.transpose(0, 2, 1)

    def complete(
        self, global_step: Array, covariance: Array, longest: float, out: Array, share: float
    ) -> Array:
        """Add `share` of the step to `out`, and the global weights' `covariance` to the levels'.

        Returns (a, b): a share s of the step changes the penalties by `a s + b s^2`.
        """
        table, change, linear = self.table, np.zeros(2), self.table.block.linear_width
        posterior, covariance = (
            aligned((linear + 4, whole_vectors(linear))),
            np.ascontiguousarray(covariance),
        )
        for slots, given, eliminated, prior_parts in self._waiting():
            step = np.empty(eliminated.alone.shape, np.float32)
            added = np.empty((len(slots), self.pairs.shape[1]), np.float32)
            complete_levels(
                eliminated, global_step, covariance, self.room, posterior, self.pairs, added, step
            )
            if longest < np.inf:
                step *= np.minimum(1, longest / np.maximum(np.abs(step).max(axis=1), 1e-30))[
                    :, None
                ]
            if prior_parts:
                (prior_gradient, spread), exact = prior_parts, step.astype(np.float64)
                curvature = exact @ self.matrix + spread * exact
                change += np.sum(prior_gradient * exact), 0.5 * np.sum(curvature * exact)
            step *= share
            kernels.add_rows(out, slots, step)
            if self.pairs.size:
                table.covariances[slots] = np.stack([given, given + added], axis=1)
                table.spare_memory()
        self.moments.posterior[:linear, :linear] += posterior[:linear, :linear]
        return change
