"""Products with a sparse design matrix, in float64. A row has `entries` at `columns`, both
(slots, rows)."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, u64
from fastr_spark.kernels.lanes import LANES, load, store, total
from fastr_spark.model.arrays import Array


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


@compiled
def add_cross_product(
    columns: Array, entries: Array, others: Array, other_entries: Array, weight: Array, out: Array
) -> None:
    """`out += A' W B`, for two matrices with the same rows."""
    for row in range(u64(len(weight))):
        for one in range(u64(len(columns))):
            entry = np.float64(entries[one, row]) * weight[row]
            for other in range(u64(len(others))):
                out[columns[one, row], others[other, row]] += entry * other_entries[other, row]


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
