"""Products with a sparse design matrix, in float64. A row has `entries` at `columns`, both
(slots, rows)."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, compiled_in_order, i64, inner, u64
from fastr_spark.kernels.lanes import LANES, load, store, total
from fastr_spark.model.arrays import Array

_TILE_ROWS = 64


@compiled
def add_normal_product(
    columns: Array, entries: Array, weight: Array, reads: Array, writes: Array, x: Array, out: Array
) -> None:
    """`out += A' W B x`, where B has the slots `reads`, and A the slots `writes`."""
    width = x.shape[1]
    for row in range(u64(len(weight))):
        for d in range(0, width, LANES):
            sums = load(x, 0, 0)
            for n in range(u64(len(reads))):
                at = i64(columns[reads[n], row]) * width + d
                sums = load(x, at, width - d) * entries[reads[n], row] + sums
            sums = sums * weight[row]
            for n in range(u64(len(writes))):
                at = i64(columns[writes[n], row]) * width + d
                store(out, at, width - d, sums * entries[writes[n], row] + load(out, at, width - d))


@inner
def _copy_tile(columns: Array, entries: Array, first: int, places: Array, values: Array) -> None:
    """Some rows, each with its slots side by side. In the matrix they lie so far apart that they
    drive each other out of the cache."""
    for slot in range(u64(len(columns))):
        for row in range(u64(min(len(places), columns.shape[1] - first))):
            places[row, slot] = columns[slot, u64(first) + row]
            values[row, slot] = entries[slot, u64(first) + row]


@compiled_in_order
def add_cross_product(
    columns: Array, entries: Array, others: Array, other_entries: Array, weight: Array, out: Array
) -> None:
    """`out += A' W B`, for two matrices with the same rows."""
    shape = _TILE_ROWS, len(others)
    places, values = np.empty(shape, np.uint32), np.empty(shape)
    for first in range(0, len(weight), _TILE_ROWS):
        _copy_tile(others, other_entries, first, places, values)
        for one in range(u64(len(columns))):
            for row in range(u64(min(_TILE_ROWS, len(weight) - first))):
                at = u64(first) + row
                line, entry = columns[one, at], np.float64(entries[one, at]) * weight[at]
                for other in range(u64(len(others))):
                    out[line, places[row, other]] += entry * values[row, other]


@compiled_in_order
def add_half_gram(columns: Array, entries: Array, weight: Array, out: Array) -> None:
    """`out + out' += A' W A`."""
    shape = _TILE_ROWS, len(columns)
    places, values = np.empty(shape, np.uint32), np.empty(shape)
    for first in range(0, len(weight), _TILE_ROWS):
        _copy_tile(columns, entries, first, places, values)
        for one in range(u64(len(columns))):
            for row in range(u64(min(_TILE_ROWS, len(weight) - first))):
                line, entry = places[row, one], values[row, one] * weight[u64(first) + row]
                out[line, line] += 0.5 * entry * values[row, one]
                for other in range(one):
                    out[line, places[row, other]] += entry * values[row, other]


@compiled_in_order
def add_transposed_product(columns: Array, entries: Array, values: Array, out: Array) -> None:
    """`out += A' values`, for `values` of (rows,)."""
    for slot in range(u64(len(columns))):
        for row in range(u64(len(values))):
            out[columns[slot, row]] += entries[slot, row] * values[row]


@compiled
def add_squared_products(columns: Array, entries: Array, x: Array, out: Array) -> None:
    """`out += diag(A x x' A')`, for `out` of (rows,)."""
    width = x.shape[1]
    for row in range(u64(len(out))):
        for d in range(0, width, LANES):
            sums = load(x, 0, 0)
            for slot in range(u64(len(columns))):
                at = i64(columns[slot, row]) * width + d
                sums = load(x, at, width - d) * entries[slot, row] + sums
            out[row] += total(sums * sums)


@compiled
def add_quadratic_forms(
    columns: Array, within: Array, entries: Array, blocks: Array, out: Array
) -> None:
    """`out += diag(A M A')`. M is block diagonal: `blocks` has its blocks one below the
    other, and `within` is a column's position in its block."""
    for row in range(u64(len(out))):
        for one in range(u64(len(columns))):
            for other in range(u64(len(columns))):
                product = np.float64(entries[one, row]) * entries[other, row]
                out[row] += product * blocks[columns[one, row], within[other, row]]
