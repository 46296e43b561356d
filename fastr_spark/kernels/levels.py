"""Forming each level's Newton system, a tile of rows at a time."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, inner, u64
from fastr_spark.kernels.lanes import (
    LANES,
    aligned,
    load,
    prefetch,
    repeated,
    store,
    whole_vectors,
)
from fastr_spark.model.arrays import Array

_TILE_ROWS = 96
_LINES = 4


def level_scratch(width: int, shared: int, dtype: type) -> tuple[Array, Array, Array]:
    """A tile of `sqrt(W) [Z g/W]`, its `X'WZ`, and sums of variances whose lines never overlap."""
    stride = whole_vectors(width + 1)
    tile, crossed = aligned((_TILE_ROWS, stride), dtype), aligned((shared, stride), dtype)
    return tile, crossed, aligned((width, LANES), np.float32)


def gram_lines(width: int) -> int:
    return -(-(width + 1) // _LINES) * _LINES


@compiled
def add_level_systems(
    pieces: Array,
    index: Array,
    value: Array,
    base: Array,
    weights: Array,
    root: Array,
    residual: Array,
    columns: Array,
    entries: Array,
    bounds: Array,
    whole_columns: int,
    scratch: tuple[Array, Array, Array],
    gram: Array,
    cross: Array,
    spread: Array,
) -> None:
    """Add each level's Newton system. Level i has the rows `bounds[i]` to `bounds[i + 1]`, and
    the first side of each piece is its own.

    `gram` (levels, `gram_lines`, width) gets `Z'WZ` and below it `g'Z`. Past its first
    `whole_columns`, only the lower triangle is formed. `cross` (global, levels, width) gets
    `X'WZ`; `spread` (levels, width) gets what the other sides' variances add to the diagonal.
    `scratch` comes from `level_scratch`, and is left as zeros.
    """
    z, crossed, added = scratch
    width, stride = gram.shape[2], z.shape[1]
    for level in range(len(bounds) - 1):
        for first in range(bounds[level], bounds[level + 1], _TILE_ROWS):
            count = min(_TILE_ROWS, bounds[level + 1] - first)
            start, stop = u64(first), u64(first + count)
            _fill_tile(pieces, index, value, base, weights, root, start, stop, z, added)
            for row in range(start, stop):
                z[row - start, u64(width)] = residual[row]
            _add_gram(z, count, whole_columns, gram, level)
            if len(columns):
                _add_cross(columns, entries, root, start, stop, z, crossed, cross, level)
            for at in range(0, count * stride, LANES):
                store(z, at, LANES, 0.0)
        if bounds[level] < bounds[level + 1]:
            for at in range(whole_columns, width):
                before = load(spread, level * width + at, width - at)
                store(
                    spread, level * width + at, width - at, before + load(added, at * LANES, LANES)
                )
                store(added, at * LANES, LANES, 0.0)


@inner
def _fill_tile(
    pieces: Array,
    index: Array,
    value: Array,
    base: Array,
    weights: Array,
    root: Array,
    start: u64,
    stop: u64,
    z: Array,
    added: Array,
) -> None:
    """Write the rows' non-zeros of `sqrt(W) Z`, and sum their variances into `added`."""
    stride = u64(z.shape[1])
    for number in range(len(pieces)):
        piece = pieces[number]
        slot, last, dim, count, sides = piece.slot, piece.last, piece.dim, piece.count, piece.sides
        own, b, means, variances = piece.start_a, piece.block_b, piece.start_b, piece.variances_b
        for row in range(start, stop):
            at = index[slot, row] * dim
            entry = repeated(value, slot, last, row, dim) * root[row]
            if sides > 1:
                ahead = base[b, min(row + u64(_TILE_ROWS), u64(len(root) - 1))]
                prefetch(weights, ahead + means, piece.width)
                prefetch(weights, ahead + variances, piece.width)
                mean = load(weights, base[b, row] + means + at, count)
                variance = load(weights, base[b, row] + variances + at, count)
                if sides > 2:
                    third = base[piece.block_c, row] + at
                    c = load(weights, third + piece.start_c, count)
                    c_variance = load(weights, third + piece.variances_c, count)
                    variance = variance * (c * c + c_variance) + mean * mean * c_variance
                    mean = mean * c
                line = (own + at) * u64(LANES)
                store(added, line, LANES, variance * (entry * entry) + load(added, line, LANES))
                entry = entry * mean
            store(z, (row - start) * stride + own + at, count, entry)


@inner
def _add_gram(z: Array, rows: int, whole_columns: int, gram: Array, level: int) -> None:
    """Four lines of one vector at a time. Skipping the upper triangle makes this beat BLAS."""
    stride, (_, lines, width) = z.shape[1], gram.shape
    for d in range(0, width, LANES):
        for line in range(0 if d < whole_columns else d, lines, _LINES):
            sum_0 = sum_1 = sum_2 = sum_3 = load(z, 0, 0)
            at = u64(line)
            for row in range(u64(rows)):
                part = load(z, i64(row) * stride + d, LANES)
                sum_0 = part * z[row, at] + sum_0
                sum_1 = part * z[row, at + u64(1)] + sum_1
                sum_2 = part * z[row, at + u64(2)] + sum_2
                sum_3 = part * z[row, at + u64(3)] + sum_3
            target = (level * lines + line) * width + d
            for found in (sum_0, sum_1, sum_2, sum_3):
                store(gram, target, width - d, load(gram, target, width - d) + found)
                target += width


@inner
def _add_cross(
    columns: Array,
    entries: Array,
    root: Array,
    start: u64,
    stop: u64,
    z: Array,
    crossed: Array,
    cross: Array,
    level: int,
) -> None:
    stride, (_, levels, width) = z.shape[1], cross.shape
    for d in range(0, width, LANES):
        for row in range(start, stop):
            line = load(z, i64(row - start) * stride + d, LANES) * root[row]
            for slot in range(u64(len(columns))):
                at = i64(columns[slot, row]) * stride + d
                store(crossed, at, LANES, line * entries[slot, row] + load(crossed, at, LANES))
        for column in range(len(crossed)):
            target, found = (column * levels + level) * width + d, column * stride + d
            before = load(cross, target, width - d)
            store(cross, target, width - d, before + load(crossed, found, LANES))
            store(crossed, found, LANES, 0.0)
