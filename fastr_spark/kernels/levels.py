"""Forming each level's Newton system, a tile of rows at a time."""

from typing import Any, NamedTuple

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, inner, u64
from fastr_spark.kernels.lanes import (
    HAS_WIDE_REGISTERS,
    LANES,
    aligned,
    borrowed,
    get,
    load,
    put,
    store,
    whole_vectors,
)
from fastr_spark.kernels.tiles import LevelRows, Tile, fill_tile, look_ahead, weigh_rows
from fastr_spark.model.arrays import Array

TILE_ROWS = 64
_LINES = 8 if HAS_WIDE_REGISTERS else 4


class LevelSums(NamedTuple):
    """The systems of a group of levels. A level has lines only for the global weights that its
    rows meet, so that many of those cost no more than few."""

    gram: Array
    """(levels, lines, stride): the lower triangle of `Z'WZ`, and below it `g'Z`."""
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
        stride = whole_vectors(width)
        return cls(
            aligned((levels, width + 1, stride)),
            np.zeros((levels, width)),
            aligned((levels, shared + 4, stride)),
            np.zeros((levels, shared + 4), np.uint32),
            np.zeros(levels, np.int64),
            np.zeros((levels, shared), np.int32),
        )


@compiled
def add_level_systems(
    rows: LevelRows, ends: Array, position: int, own: Array, tile: Tile, sums: LevelSums
) -> None:
    """Add each level's rows to its sums:

        gram += [Z'WZ; score'Z],  cross += X'WZ,  spread += sum_rows W var(Z)

    Level i has the weights `own[i]`, and the rows from `ends[i]` to `ends[i + 1]`, of which `rows`
    has those from `position` on.
    """
    rows, tile, sums = borrowed((rows, tile, sums))
    z, variances, weights, added, square, places = tile
    gram, spread, index, segments = sums.gram, sums.spread, rows.functions, rows.segments
    (_, gram_lines, gram_stride), stride, width = gram.shape, z.shape[1], spread.shape[1]
    length, packed = len(rows.root), rows.run_slot >= 0
    run_at = rows.run_slot * length
    for level in range(len(ends) - 1):
        first = max(get(ends, level) - position, 0)
        end = min(get(ends, level + 1) - position, length)
        own_at, spread_at, first_line = level * own.shape[1], level * width, level * gram_lines
        while first < end:
            stop, last = first + 1, min(first + TILE_ROWS, end)
            run = get(index, run_at + first) if packed else 0
            while stop < last and (not packed or get(index, run_at + stop) == run):
                stop += 1
            columns, count = 0, stop - first
            for number in range(len(segments)):
                each = segments[number]
                place = i64(each.start_a) + i64(get(index, each.slot * length + first) * each.dim)
                size: Any = i64(each.count)
                found = load(rows.shift, place, size) + load(own, own_at + place, size)
                store(weights, columns, size, found)
                for k in range(size):
                    put(places, columns + k, place + k)
                columns += size
            put(places, columns, width)
            fill_tile(rows, u64(first), u64(stop), z, variances, packed)
            weigh_rows(rows, first, count, 0, columns, tile)
            ahead = rows.base, rows.weights, rows.reach, first + TILE_ROWS
            _multiply(z, count, columns, square, ahead)
            start = 0
            for number in range(len(segments)):
                size, place = i64(segments[number].count), get(places, start)
                at = spread_at + place
                store(spread, at, size, load(spread, at, size) + load(added, start, size))
                for line in range(start, columns + 1):
                    gram_at = (first_line + get(places, line)) * gram_stride + place
                    found_line = load(square, line * stride + start, size)
                    store(gram, gram_at, size, load(gram, gram_at, size) + found_line)
                if len(rows.columns):
                    _add_cross(rows, first, count, z, start, size, place, sums, level)
                start += size
            for row in range(count):
                for d in range(0, columns + 1, LANES):
                    store(z, row * stride + d, LANES, 0.0)
            first = stop


@inner
def _multiply(
    z: Array, rows: int, width: int, square: Array, ahead: tuple[Array, Array, Array, int]
) -> None:
    """`square = z'z`, a few lines of one vector at a time. Skipping a triangle beats BLAS."""
    stride, (base, weights, reach, fetched) = z.shape[1], ahead
    # Memory delivers later rows while these are multiplied.
    last, share = fetched + rows, rows // (width // _LINES + 1) + 1
    for line in range(0, width + 1, _LINES):
        look_ahead(base, weights, reach, fetched, min(fetched + share, last))
        fetched += share
        for d in range(0, min(line + 1, width), LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = load(z, 0, 0)
            for start in range(0, rows * stride, stride):
                part, at = load(z, start + d, LANES), start + line
                s0, s1 = part * get(z, at) + s0, part * get(z, at + 1) + s1
                s2, s3 = part * get(z, at + 2) + s2, part * get(z, at + 3) + s3
                if HAS_WIDE_REGISTERS:
                    s4, s5 = part * get(z, at + 4) + s4, part * get(z, at + 5) + s5
                    s6, s7 = part * get(z, at + 6) + s6, part * get(z, at + 7) + s7
            target = line * stride + d
            for found in (s0, s1, s2, s3):
                store(square, target, LANES, found)
                target += stride
            if HAS_WIDE_REGISTERS:
                for found in (s4, s5, s6, s7):
                    store(square, target, LANES, found)
                    target += stride


@inner
def _add_cross(
    rows: LevelRows,
    first: int,
    count: int,
    z: Array,
    start: int,
    size: int,
    place: int,
    sums: LevelSums,
    level: int,
) -> None:
    """`cross += X' sqrt(W) z`, for the tile's `size` columns from `start`. They are the level's
    from `place`. A global weight gets a line when a row first meets it."""
    columns, entries, root = rows.columns, rows.entries, rows.root
    cross, met, counts, places = sums[2:]
    first_line, stride, places_at = level * cross.shape[1], cross.shape[2], level * places.shape[1]
    for slot in range(len(columns)):
        for row in range(count):
            at = slot * len(root) + first + row
            column, entry = get(columns, at), np.float64(get(entries, at)) * get(root, first + row)
            if entry == 0:
                continue
            place_at = places_at + i64(column)
            if get(places, place_at) == 0:
                put(met, first_line + get(counts, level), column)
                put(counts, level, get(counts, level) + 1)
                put(places, place_at, get(counts, level))
            cross_at = (first_line + get(places, place_at) - 1) * stride + place
            part = load(cross, 0, 0) + load(z, row * z.shape[1] + start, size)
            store(cross, cross_at, size, part * entry + load(cross, cross_at, size))
