"""The levels whose whole matrix is formed and inverted."""

from collections.abc import Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.kernels.elimination import Eliminated, eliminate_levels
from fastr_spark.kernels.inverses import Workbench
from fastr_spark.kernels.lanes import aligned, whole_vectors
from fastr_spark.kernels.levels import TILE_ROWS, LevelSums, add_level_systems
from fastr_spark.kernels.tiles import LevelRows, Tile
from fastr_spark.model.arrays import Array
from fastr_spark.train.factors.product_penalty import ProductPenalty
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.levels.by_level.elimination import Elimination
from fastr_spark.train.parallel.design import Chunk

# A group's matrices stay in the cache, and a record's lines are written at once.
_GROUP_NUMBERS, _MOST_CROSS_NUMBERS, _RECORD_NUMBERS = 1 << 17, 1 << 22, 1 << 18


class FullInverse:
    def __init__(self, system: Elimination, slots: Array, *, first_row: int = 0) -> None:
        self.system, self.slots, table = system, slots, system.table
        self.ends = first_row + np.append(0, table.staged_rows[slots].cumsum())
        sides = [each for each in system.prior.sides if each.side.term.product_penalty]
        self.products = [ProductPenalty(system.design, each) for each in sides]
        width, shared = table.block.width, system.shared
        stride = whole_vectors(width)
        size = min(
            _GROUP_NUMBERS // (stride * (width + 8)), _MOST_CROSS_NUMBERS // (stride * (shared + 4))
        )
        size = max(min(size, len(slots)), 1)
        self.groups = slices(len(slots), size)
        self.sums, *self.product_sums = self.every_sum = self.new_sums(size)
        self.every_inverse = aligned((size, width, stride))
        self.matched = np.array([system.matched.shared, system.matched.own])
        self.record_lines = _RECORD_NUMBERS // width
        lines, levels = self.record_lines + size * shared, self.record_lines + size
        self.record = Eliminated(
            np.empty((levels, width), np.float32),
            np.zeros(levels + 1, np.int64),
            np.empty((lines, width), np.float32),
            np.empty((lines, 1), np.uint32),
            np.ones((lines, 1), np.float32),
        )
        self.prior_parts = np.empty((2 if system.finds_change else 0, levels, width), np.float32)
        self.variances = np.empty((levels, width), np.float32)

    def new_sums(self, levels: int) -> list[LevelSums]:
        """Those of the likelihood, and then those of each product penalty."""
        width, shared = self.system.table.block.width, self.system.shared
        of_products = (LevelSums.of(levels, width, 0) for _ in self.products)
        return [LevelSums.of(levels, width, shared), *of_products]

    def paired(
        self, chunk: Chunk, problems: Sequence[LevelRows], weights: Array, sums: Sequence[LevelSums]
    ) -> list[tuple[LevelRows, LevelSums]]:
        """A chunk's problems, each with the one of `new_sums` that it adds to."""
        work = [(each, sums[0]) for each in problems if len(each.pieces)]
        for product, own in zip(self.products, sums[1:], strict=True):
            work.append((product.rows(chunk, weights, problems[0]), own))
        return work

    def begin(self) -> None:
        system, bordered = self.system, self.system.prior.bordered()
        self.group = self.waiting = 0
        keeps_each = self.products or system.described.any() or system.mixes
        self.inverses = self.every_inverse if keeps_each else self.every_inverse[:1]
        self.bordered, self.bench = bordered, Workbench.under(bordered)
        self.tile = Tile.of(TILE_ROWS, system.table.block.width, system.dtype)
        self.covariances = np.empty((len(self.variances), system.pairs.shape[1]), np.float32)
        system.log_ratio += len(self.slots) * np.linalg.slogdet(bordered)[1]

    def add(
        self, chunk: Chunk, problems: Sequence[LevelRows], weights: Array, position: int
    ) -> None:
        work = self.paired(chunk, problems, weights, self.every_sum)
        while self.group < len(self.groups):
            levels = self.groups[self.group]
            ends = self.ends[levels.start : levels.stop + 1]
            own = self.system.table.rows.take(self.slots[levels], 0)
            for rows, sums in work:
                add_level_systems(rows, ends, position, own, self.tile, sums)
            if ends[-1] > position + len(chunk):
                break
            self.eliminate(levels, own)
            self.group += 1

    def eliminate(self, levels: slice, own: Array) -> None:
        """The next of `groups`, whose sums are complete. `own` has its rows of the table."""
        system, table, slots = self.system, self.system.table, self.slots[levels]
        weights = own[:, : table.block.width]
        count, width = weights.shape
        spread, here = self.sums.spread[:count], slice(self.waiting, self.waiting + count)
        spread *= system.spread_share
        deviations = table.deviations(slots) if table.features.size else weights
        prior_gradient = deviations @ system.matrix + spread * weights
        roughness = self._product_matrices(count)
        for product, matrix in zip(self.products, roughness, strict=True):
            prior_gradient += product.weight * np.einsum("lij,lj->li", matrix, weights)
            self.sums.gram[:count, :width, :width] += product.weight * np.tril(matrix)
        if system.finds_change:
            self.prior_parts[:, here] = prior_gradient, spread
        system.log_ratio -= eliminate_levels(
            self.sums,
            prior_gradient,
            # Rounding must never leave a matrix, or what it takes from the global one, too small.
            4 * float(np.finfo(system.dtype).eps),
            self.matched,
            self.bench,
            system.room,
            self.inverses,
            system.totals,
            self.variances[here],
            system.pairs,
            self.covariances[here],
            self.record,
            self.waiting,
        )
        spread.fill(0)
        inverse = self.inverses[:count, :, :width]
        if system.mixes:
            mixed = system.mixing.T @ (inverse @ system.mixing)
            self.covariances[here] = mixed[:, *system.pairs]
        if system.learnt.size:
            roots = np.sqrt(np.diag(system.matrix)[system.described])
            kept = inverse[:, system.described][:, :, system.described] * np.outer(roots, roots)
            # Absolute row sums bound the matrix from above, so that no step overshoots.
            system.learnt[slots] = np.minimum(np.abs(np.eye(len(roots)) - kept).sum(axis=2), 1)
        if self.products:
            self._add_product_moments(roughness, inverse, weights)
        self.waiting += count
        is_full = max(self.record.ends[self.waiting], self.waiting) >= self.record_lines
        if is_full or levels.stop == len(self.slots):
            self._spill(self.slots[levels.stop - self.waiting : levels.stop])

    def _spill(self, slots: Array) -> None:
        (alone, ends, *by_line), count = self.record, len(slots)
        table = self.system.table
        table.factor_variances[slots] = self.variances[:count, table.block.linear_width :]
        lines = (each[: ends[count]] for each in by_line)
        self.system.spill.append(
            [
                slots,
                self.covariances[:count],
                alone[:count],
                ends[: count + 1],
                *lines,
                *self.prior_parts[:, :count],
            ]
        )
        self.waiting = 0

    def _product_matrices(self, count: int) -> list[Array]:
        """(levels, width, width) for each product penalty: its matrix, given the other side."""
        matrices, width = [], self.system.table.block.width
        for product, sums in zip(self.products, self.product_sums, strict=True):
            side, pattern = product.prior.side, np.zeros((width, width))
            ones = np.ones((side.term.dim, side.term.dim))
            pattern[side.columns, side.columns] = np.kron(product.roughness, ones)
            lower = np.tril(sums.gram[:count, :width, :width])
            matrices.append((lower + np.tril(lower, -1).transpose(0, 2, 1)) * pattern)
            sums.gram.fill(0)
        return matrices

    def _add_product_moments(self, roughness: list[Array], inverse: Array, weights: Array) -> None:
        total = np.tensordot([product.weight for product in self.products], roughness, 1)
        prior, moments = np.empty(inverse.shape), self.system.moments
        kernels.invert_levels(total, np.zeros(weights.shape), self.bordered, prior)
        moments.prior += prior.sum(axis=0)
        for sums, matrix in zip(moments.products, roughness, strict=True):
            value = np.einsum("li,lij,lj->", weights, matrix, weights)
            sums += np.sum(prior * matrix), np.sum(inverse * matrix), value
