"""Compiling the largest kernels before their first use."""

from collections.abc import Callable

import numpy as np

from fastr_spark.kernels import elimination, levels, rows
from fastr_spark.kernels.inverses import Workbench
from fastr_spark.kernels.pieces import PIECE
from fastr_spark.kernels.tiles import LevelRows, Tile
from fastr_spark.model.arrays import Array


def _none(dimensions: int, dtype: type = np.float32) -> Array:
    return np.zeros((0,) * dimensions, dtype)


def _chunk() -> tuple[Array, Array, Array, Array, Array]:
    return np.zeros(0, PIECE), _none(2, np.uint32), _none(2), _none(2, np.uint32), _none(1)


def _forming() -> None:
    pieces, index, value, *_ = chunk = _chunk()
    numbers, whole = _none(1, np.float64), _none(2, np.int64)
    given = LevelRows(
        *chunk, _none(1), numbers, index, value, True, pieces, numbers, whole, pieces, 0
    )
    tile, sums = Tile.of(1, 1, np.float32), levels.LevelSums.of(1, 1, 1)
    levels.add_level_systems(given, _none(1, np.int64), 0, value, tile, sums)
    rows.predict(*chunk, numbers)


def _solving() -> None:
    single, double, whole = _none(2), _none(2, np.float64), _none(2, np.int64)
    out = elimination.Eliminated(single, _none(1, np.int64), single, _none(2, np.uint32), single)
    room, totals = elimination.Products.of(1, 1), elimination.Totals(double, double, double)
    sums, bench = levels.LevelSums.of(1, 1, 1), Workbench.under(np.eye(1))
    elimination.eliminate_levels(
        sums,
        double,
        0.0,
        whole,
        bench,
        room,
        _none(3, np.float64),
        totals,
        single,
        whole,
        single,
        out,
        0,
    )
    elimination.complete_levels(
        out, _none(1, np.float64), double, room, double, whole, single, single
    )


def compile_share(rank: int) -> None:
    """Neighbouring ranks often share a disk. Each compiles half, and finds the rest there."""
    halves: tuple[Callable[[], None], ...] = _forming, _solving
    halves[rank % 2]()
