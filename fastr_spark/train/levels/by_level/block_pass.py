"""The pass for at most one sharded key, whose levels stream by."""

from collections.abc import Mapping

import numpy as np

from fastr_spark import kernels, switches
from fastr_spark.formula.terms import MEAN
from fastr_spark.kernels.pieces import plain_segments
from fastr_spark.kernels.tiles import LevelRows
from fastr_spark.model.arrays import Array
from fastr_spark.model.common_trend import Move
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.levels.by_level.level_system import LevelSystem
from fastr_spark.train.levels.global_system import GlobalColumns
from fastr_spark.train.levels.passes import Pass
from fastr_spark.train.likelihood import Corrections, Tally, scored
from fastr_spark.train.parallel.design import Chunk, Design, pass_chunks, row_weights

# Rounding must stay far below the prior's part in a level's matrix, and below the noise.
_MOST_INFORMATION_OVER_PRIOR, _MOST_ROW_INFORMATION = 2e4, 1e4


class BlockPass(Pass):
    def __init__(self, design: Design, feed: Feed, levels: LevelSystem | None) -> None:
        tables = {levels.table.block.name: levels.table} if levels else {}
        # On a quadratic, no step is ever taken back.
        super().__init__(design, feed, tables, keeps_steps=not design.spec.is_quadratic)
        self.levels, self.key = levels, next(iter(self.tables), None)
        matched = levels.matched.sides if levels else {}
        self.every_column = {name: GlobalColumns(design, [name]) for name in design.pieces}
        self.columns = {name: GlobalColumns(design, [name], matched) for name in design.pieces}
        self.pieces, rest = {}, []
        for name in design.pieces:
            terms = design.sides_of(name)
            own = [each for each in terms if any(side.block == self.key for side in each)]
            ordered = [sorted(sides, key=lambda side: side.block != self.key) for sides in own]
            self.pieces[name] = design.table(sorted(ordered, key=lambda sides: sides[0].start))
            rest += [each for each in terms if each not in own and each[0] not in matched]
        self.rest, tables = design.table(rest), design.state.tables
        others = [name for name in design.state.sharded if name != self.key]
        reach = [(design.blocks.index(name), tables[name].rows.shape[1]) for name in others]
        self.reach = np.array(reach, np.int64).reshape(-1, 2)
        self.segments = dict.fromkeys(
            self.pieces, plain_segments(levels.table.block.width if levels else 0)
        )
        self.run_slot = -1
        if levels and levels.run_basis:
            self.segments, self.run_slot = self.pieces, design.slots[levels.run_basis].start
        self.predicts = bool(levels) and self.quadratic
        """Whether the level kernels find the residuals themselves."""
        self.row_information = 1.0

    def _complete(
        self, replicated_step: Array, covariance: Array, longest: float, share: float
    ) -> Array:
        if not (self.levels and self.key):
            return np.zeros(2)
        self.log_ratio = self.levels.log_ratio
        self.moments, self.learnt = {self.key: self.levels.moments}, {self.key: self.levels.learnt}
        out = self.levels.table.rows
        if self.steps:
            out, share = self.steps[self.key], 1.0
            out.fill(0)
        return self.levels.complete(replicated_step, covariance, longest, out, share)

    def coupling_of(self, name: str) -> Array:
        assert self.levels is not None
        return self.levels.coupling()

    def report_as(self, moves: Mapping[str, Move]) -> None:
        if self.levels and self.key and self.key in moves:
            self.levels.mixing = moves[self.key].mixing[:, : self.levels.table.block.linear_width]

    def close(self) -> None:
        if self.levels:
            self.levels.close()

    def _suits_float32(self, levels: LevelSystem) -> bool:
        """Whether float32 matrices leave the fit as it is."""
        block, rows = levels.table.block, self.feed.total_rows
        if not block.factor_width or rows <= switches.SINGLE_PRECISION_ROWS:
            return False
        widest = float(np.diag(levels.prior.covariance()).max())
        over_prior = self.row_information * rows / block.levels * widest
        return (
            over_prior < _MOST_INFORMATION_OVER_PRIOR
            and self.row_information < _MOST_ROW_INFORMATION
        )

    def gather(self, with_held_out: bool, corrections: Corrections) -> Tally:
        state, levels = self.design.state, self.levels
        size = len(state.replicated)
        gram, gradient, curvature = np.zeros((size, size)), np.zeros(size), 0.0
        tally = Tally(state, with_held_out, corrections)
        self.shift = np.zeros(levels.table.block.width if levels else 0)
        if levels:
            levels.keeps_covariances = self.may_be_last
            levels.begin(self._suits_float32(levels))
            self.shift[levels.matched.own] = state.replicated[levels.matched.shared]
        without = self.key if self.predicts else None
        for chunk in pass_chunks(self.design, self.feed, without):
            problems, information = (self._add_normal if self.predicts else self._add_scored)(
                chunk, tally
            )
            curvature += information
            for rows in problems:
                if len(rows.columns):
                    matrix, root = (rows.columns, rows.entries), rows.root.astype(np.float64)
                    kernels.add_half_gram(*matrix, root * root, gram)
                    kernels.add_transposed_product(*matrix, root * rows.residual, gradient)
        gram, reduction = gram + gram.T, np.zeros((size + 1, size + 1))
        if levels:
            levels.finish()
            (half, sums, _), matched = levels.totals, levels.matched.shared
            reduction, of_matched = half + half.T, np.zeros(gram.shape)
            of_matched[matched], of_matched[:, matched] = sums[:-1].T, sums[:-1]
            gram += of_matched
            gradient[matched] += sums[-1]
        self._reduce(gram, gradient, reduction, curvature)
        self.row_information = self.curvature / self.feed.total_rows
        return tally.finish()

    def _rows(self, chunk: Chunk, name: str, root: Array, residual: Array) -> LevelRows:
        # Small levels have no matrix from which the matched terms' sums could be read.
        is_small = self.levels and self.levels.has_small_rows_next
        columns = (self.every_column if is_small else self.columns)[name].of(chunk)
        given = (
            self.pieces[name],
            *chunk.arrays,
            root.astype(np.float32, copy=False),
            residual,
            *columns,
        )
        layout = self.reach, self.segments[name], self.run_slot
        return LevelRows(*given, self.predicts, self.rest, self.shift, *layout)

    def _add_scored(self, chunk: Chunk, tally: Tally) -> tuple[list[LevelRows], float]:
        """Returns the chunk's problems, and their summed information."""
        distribution, label = self.design.distribution(chunk), chunk.label
        weights, problems = tally.add(chunk.columns, distribution, label), []
        for name in self.columns:
            score, information = scored(distribution, name, label, tally.corrections)
            root = np.sqrt(np.maximum(information, 1e-20) * weights)
            problems.append(self._rows(chunk, name, root, score * weights / (root + 1e-300)))
        if self.levels:
            self.levels.add(chunk, problems, weights)
        return problems, sum(np.square(each.root).sum(dtype=np.float64) for each in problems)

    def _add_normal(self, chunk: Chunk, tally: Tally) -> tuple[list[LevelRows], float]:
        assert self.levels is not None
        unit, before = self.design.spec.response.mean.unit, tally.weight
        weights, precision = (
            row_weights(chunk.columns, tally.with_held_out),
            (unit / tally.scale) ** 2,
        )
        errors = chunk.label
        errors *= -1 / unit
        rows = self._rows(chunk, MEAN, np.sqrt(weights.astype(np.float32) * precision), errors)
        self.levels.add(chunk, [rows], weights)
        tally.add_normal(chunk.columns, errors, precision, weights)
        if len(rows.columns):
            errors *= -rows.root
        return [rows], precision * (tally.weight - before)
