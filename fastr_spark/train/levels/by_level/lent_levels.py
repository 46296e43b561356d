"""The levels whose rows lie on several ranks.

A level's Newton system is a sum over its rows. So each rank sums its piece, and the owner adds the
pieces up and eliminates the level as it does any other.
"""

from collections.abc import Sequence

import numpy as np

from fastr_spark.kernels.levels import LevelSums, add_level_systems
from fastr_spark.kernels.tiles import LevelRows
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.placement import Placement
from fastr_spark.train.levels.by_level.elimination import Elimination
from fastr_spark.train.levels.by_level.full_inverse import FullInverse
from fastr_spark.train.parallel.design import Chunk
from fastr_spark.train.parallel.routes import Route, placed


class LentLevels:
    """Every rank must make one, and call `begin` and `eliminate` in step."""

    def __init__(self, system: Elimination, placement: Placement) -> None:
        self.table = system.table
        self.route = Route(placement.pieces, self.table.block.levels, placement.group)
        self.ends = np.append(0, placement.piece_rows.cumsum())
        self.owned = FullInverse(system, placement.lent_slots)

    def begin(self) -> None:
        self.owned.begin()
        self.piece_weights = self.route.fetch(self.table.rows)[self.route.inverse]
        self.piece_sums = self.owned.new_sums(max(self.route.count, 1))

    def add(
        self, chunk: Chunk, problems: Sequence[LevelRows], weights: Array, position: int
    ) -> None:
        if position >= self.ends[-1]:
            return
        for rows, sums in self.owned.paired(chunk, problems, weights, self.piece_sums):
            add_level_systems(rows, self.ends, position, self.piece_weights, self.owned.tile, sums)

    def eliminate(self) -> None:
        totals = [[*map(self._at_owners, _dense(each))] for each in self.piece_sums]
        for levels in self.owned.groups:
            for sums, parts in zip(self.owned.every_sum, totals, strict=True):
                _fill(sums, *(each[levels] for each in parts))
            self.owned.eliminate(levels, self.table.rows[self.owned.slots[levels]])

    def _at_owners(self, of_pieces: Array) -> Array:
        """From (pieces, ...) to the sums (this rank's lent levels, ...)."""
        route, slots = self.route, self.owned.slots
        totals = np.zeros((len(slots), *of_pieces.shape[1:]))
        if totals.shape[1]:
            received = route.send(placed(of_pieces[: route.count], route.inverse))
            np.add.at(totals, np.searchsorted(slots, route.slots), received)
        return totals


def _dense(sums: LevelSums) -> tuple[Array, Array, Array]:
    """`gram`, `spread`, and `cross` with a line for every global weight."""
    cross = np.zeros((*sums.places.shape, sums.cross.shape[2]))
    for level, count in enumerate(sums.counts):
        cross[level, sums.met[level, :count]] = sums.cross[level, :count]
    return sums.gram, sums.spread, cross


def _fill(sums: LevelSums, gram: Array, spread: Array, cross: Array) -> None:
    """The reverse of `_dense`, into the first levels of sums that are empty."""
    sums.gram[: len(gram)] = gram
    sums.spread[: len(spread)] = spread
    for level, lines in enumerate(cross):
        met = np.flatnonzero(lines.any(axis=1))
        sums.counts[level] = len(met)
        sums.met[level, : len(met)] = met
        sums.cross[level, : len(met)] = lines[met]
