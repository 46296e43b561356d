"""Forming each level's Newton system, a tile of rows at a time."""

from typing import NamedTuple

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, inner, u64
from fastr_spark.kernels.lanes import LANES, aligned, get, load, put, store, whole_vectors
from fastr_spark.kernels.tiles import LevelRows, Tile, fill_tile, look_ahead, weigh_rows
from fastr_spark.model.arrays import Array

TILE_ROWS = 64
_LINES = 8


class LevelSums(NamedTuple):
    """The systems of a group of levels. A level has lines only for the global weights that its
    rows meet, so that many of those cost no more than few."""

    gram: Array
    """(levels, lines, stride): `Z'WZ` and below it `g'Z`. Past the linear weights' columns, only
    the lower triangle is formed."""
    spread: Array
    """(levels, width): what the other sides' variances add to the diagonal."""
    cross: Array
    """(levels, global and more, stride): lines of `X'WZ`."""
    met: Array
    """(levels, global and more): the global weight of each line."""
    counts: Array
    """(levels,): the lines in use."""
    places: Array
    """(levels, global): each global weight's line, counted from 1."""

    @classmethod
    def of(cls, levels: int, width: int, shared: int) -> "LevelSums":
        stride, lines = whole_vectors(width), -(-(width + 1) // _LINES) * _LINES
        return cls(
            aligned((levels, lines, stride)),
            np.zeros((levels, width)),
            aligned((levels, shared + 4, stride)),
            np.zeros((levels, shared + 4), np.uint32),
            np.zeros(levels, np.int64),
            np.zeros((levels, shared), np.int32),
        )


@compiled
def add_level_systems(
    rows: LevelRows,
    ends: Array,
    position: int,
    own: Array,
    linear: int,
    tile: Tile,
    sums: LevelSums,
) -> None:
    """Level i has the weights `own[i]`, and the rows from `ends[i]` to `ends[i + 1]`, of which
    `rows` has those from `position` on. The first `linear` weights are no factors."""
    z, width = tile.z, sums.spread.shape[1]
    for level in range(len(ends) - 1):
        end = min(ends[level + 1] - position, len(rows.root))
        for first in range(max(ends[level] - position, 0), end, TILE_ROWS):
            count = min(TILE_ROWS, end - first)
            fill_tile(rows, u64(first), u64(first + count), z, tile.unsure)
            weigh_rows(rows, first, count, 0, tile, own, sums.spread, level)
            ahead = rows.base, rows.weights, rows.reach, first + TILE_ROWS
            _add_gram(z, count, width, linear, sums.gram, level, ahead)
            if len(rows.columns):
                _add_cross(rows.columns, rows.entries, rows.root, first, count, z, sums, level)
            for at in range(0, count * z.shape[1], LANES):
                store(z, at, LANES, 0.0)


@inner
def _add_gram(
    z: Array,
    rows: int,
    width: int,
    linear: int,
    gram: Array,
    level: int,
    ahead: tuple[Array, Array, Array, int],
) -> None:
    """Eight lines of one vector at a time. Skipping the upper triangle makes this beat BLAS."""
    stride, (_, lines, step), (base, weights, reach, fetched) = z.shape[1], gram.shape, ahead
    # Memory delivers the next tile's rows while this one is multiplied.
    last, share = fetched + rows, rows * _LINES // (lines * (width // (2 * LANES) + 1)) + 1
    for d in range(0, width, LANES):
        for line in range(0 if d < linear else d, lines, _LINES):
            look_ahead(base, weights, reach, fetched, min(fetched + share, last))
            fetched += share
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = load(z, 0, 0)
            for start in range(0, rows * stride, stride):
                part, at = load(z, start + d, LANES), start + line
                s0, s1 = part * get(z, at) + s0, part * get(z, at + 1) + s1
                s2, s3 = part * get(z, at + 2) + s2, part * get(z, at + 3) + s3
                s4, s5 = part * get(z, at + 4) + s4, part * get(z, at + 5) + s5
                s6, s7 = part * get(z, at + 6) + s6, part * get(z, at + 7) + s7
            target = (level * lines + line) * step + d
            for found in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(gram, target, LANES, load(gram, target, LANES) + found)
                target += step


@inner
def _add_cross(
    columns: Array,
    entries: Array,
    root: Array,
    first: int,
    count: int,
    z: Array,
    sums: LevelSums,
    level: int,
) -> None:
    cross, met, counts, places = sums[2:]
    _, lines, step = cross.shape
    for slot in range(len(columns)):
        for row in range(count):
            at = slot * len(root) + first + row
            column, entry = get(columns, at), np.float64(get(entries, at)) * get(root, first + row)
            if entry == 0:
                continue
            place = level * places.shape[1] + i64(column)
            if get(places, place) == 0:
                put(met, level * lines + get(counts, level), column)
                put(counts, level, get(counts, level) + 1)
                put(places, place, get(counts, level))
            target = (level * lines + get(places, place) - 1) * step
            for d in range(0, step, LANES):
                part = load(cross, 0, 0) + load(z, row * z.shape[1] + d, LANES)
                store(cross, target + d, LANES, part * entry + load(cross, target + d, LANES))
