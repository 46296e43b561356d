"""The levels with far fewer rows than weights, as most users of a catalogue are."""

import numpy as np

from fastr_spark import switches
from fastr_spark.kernels.elimination import Eliminated
from fastr_spark.kernels.lanes import LANES
from fastr_spark.kernels.tiles import LevelRows, Tile
from fastr_spark.kernels.woodbury import MOST_ROWS, BlockedPrior, Cells, eliminate_small_levels
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.levels.by_level.elimination import Elimination
from fastr_spark.train.parallel.tables import Table

_WEIGHTS_A_ROW, _MOST_WIDTH = 3, 256
_CHUNK_LEVELS = 2048


def small_rows(spec: ModelSpec, table: Table) -> Array:
    """(levels,): the rows of each small level, and 0 for the others."""
    block, rows = table.block, table.staged_rows
    is_small = rows <= min(block.width // _WEIGHTS_A_ROW, MOST_ROWS)
    # Product penalties and prior means need each level's whole inverse.
    needs_inverses = table.features.size or any(s.term.product_penalty for s in block.sides)
    suits = len(spec.modelled) == 1 and block.width <= _MOST_WIDTH and not needs_inverses
    if not suits or is_small.sum() < switches.WOODBURY_LEVELS:
        return np.zeros(len(rows), np.uint8)
    return np.where(is_small, rows, 0).astype(np.uint8)


class Woodbury:
    def __init__(self, system: Elimination, slots: Array, runs: Array) -> None:
        """`runs[n]` of the levels have n rows, and `slots` lists them from n = 1 on."""
        self.system, self.slots, self.runs, block = system, slots, runs[1:], system.table.block
        self.run_ends, self.cells = self.runs.cumsum(), Cells.of(block.width)
        self.firsts = np.zeros(block.width, np.int64)
        for side in block.sides:
            self.firsts[side.columns] = side.start if side.term.factorized else 0

    def cuts(self, start: int, size: int) -> list[Array]:
        found = []
        for rows, levels in enumerate(self.runs.tolist(), 1):
            step = rows * max(min(size // rows, _CHUNK_LEVELS), 1)
            found.append(np.arange(start, start := start + rows * levels, step))
        return found

    def begin(self) -> None:
        system, block = self.system, self.system.table.block
        covariance = np.ascontiguousarray(system.prior.covariance())
        self.prior = BlockedPrior.of(system.matrix, covariance, self.firsts, block.linear_width)
        self.tile, self.done = Tile.of(LANES * len(self.runs), block.width, system.dtype), 0
        self.cells.posterior.fill(0)
        if system.mixes:  # So few rows leave the factors about as unsure as their prior.
            mixed = system.mixing.T @ covariance @ system.mixing
            self.borrowed = (mixed[*system.pairs] - covariance[*system.pairs])[:, None]

    def add(self, rows: LevelRows) -> None:
        system, (global_slots, lines) = self.system, rows.columns.shape
        each = 1 + int(np.searchsorted(self.run_ends, self.done, "right"))
        slots = self.slots[self.done : self.done + lines // each]
        shape = len(slots), system.table.block.width
        out = Eliminated(
            np.empty(shape, np.float32),
            np.arange(0, lines + 1, each),
            np.empty((lines, shape[1]), np.float32),
            np.empty((lines, global_slots), np.uint32),
            np.empty((lines, global_slots), np.float32),
        )
        spread = np.empty(shape, np.float32)
        prior_gradient = np.empty((len(slots) if system.finds_change else 0, shape[1]), np.float32)
        covariances = np.empty((system.pairs.shape[1], len(slots)), np.float32)
        determinants = np.empty(len(slots))
        eliminate_small_levels(
            rows,
            system.table.rows,
            slots,
            system.spread_share,
            self.prior,
            self.tile,
            self.cells,
            system.totals.reduction,
            spread,
            prior_gradient,
            system.pairs,
            covariances,
            determinants,
            out,
        )
        if system.mixes:
            covariances += self.borrowed
        system.log_ratio -= np.log(determinants).sum()
        prior_parts = [prior_gradient, spread] if system.finds_change else []
        system.spill.append([slots, covariances.T, *out, *prior_parts])
        self.done += len(slots)

    def posterior(self) -> Array:
        """The lower triangle of their summed `H^-1`."""
        return self.cells.posterior.sum(axis=1).reshape(len(self.firsts), -1)
