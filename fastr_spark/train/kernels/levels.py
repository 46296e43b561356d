"""Forming and inverting each level's Newton system."""

import numpy as np

from fastr_spark.spec.arrays import Array
from fastr_spark.train.kernels.compiler import compiled, i64, u64
from fastr_spark.train.kernels.lanes import LANES, load, store


@compiled
def add_level_systems(
    terms: Array,
    index: Array,
    value: Array,
    base: Array,
    weights: Array,
    columns: Array,
    entries: Array,
    root: Array,
    pull: Array,
    bounds: Array,
    scratch: tuple[Array, Array, Array, Array],
    gram: Array,
    cross: Array,
    spread: Array,
) -> None:
    """Add each level's Newton system. Level i has the rows `bounds[i]` to `bounds[i + 1]`, and
    the first side of each term is its own.

    `gram` (levels, width, width) gets `Z'WZ`; `cross` (global + 1, levels, width) gets `X'WZ`
    and last `g'Z`; `spread` (levels, width) gets what the other sides' variances add to the
    diagonal. `scratch` comes from `level_scratch`, and is left as zeros.
    """
    z, product, crossed, added = scratch
    width, stride, last = z.shape[1], crossed.shape[1], len(cross) - 1
    for level in range(len(bounds) - 1):
        for first in range(bounds[level], bounds[level + 1], len(z)):
            lines = min(len(z), bounds[level + 1] - first)
            rows = u64(first), u64(first + lines)
            for term in range(len(terms)):
                dim, sides, start = terms[term, 2], terms[term, 3], terms[term, 5]
                block_b, means_b, variances_b = terms[term, 7], terms[term, 8], terms[term, 9]
                block_c, means_c, variances_c = terms[term, 10], terms[term, 11], terms[term, 12]
                for slot in range(terms[term, 0], terms[term, 1]):
                    if sides == 1:
                        for row in range(*rows):
                            z[row - rows[0], start + index[slot, row]] = (
                                value[slot, row] * root[row]
                            )
                        continue
                    for d in range(0, i64(dim), LANES):
                        count = i64(dim) - d
                        for row in range(*rows):
                            at, entry = (
                                index[slot, row] * dim + u64(d),
                                value[slot, row] * root[row],
                            )
                            mean = load(weights, base[block_b, row] + at + means_b, count)
                            variance = load(weights, base[block_b, row] + at + variances_b, count)
                            if sides == 3:
                                c = load(weights, base[block_c, row] + at + means_c, count)
                                c_variance = load(
                                    weights, base[block_c, row] + at + variances_c, count
                                )
                                variance = (
                                    variance * (c * c + c_variance) + mean * mean * c_variance
                                )
                                mean = mean * c
                            store(z, (row - rows[0]) * u64(width) + start + at, count, mean * entry)
                            own = (start + at) * u64(LANES)
                            store(
                                added,
                                own,
                                LANES,
                                variance * (entry * entry) + load(added, own, LANES),
                            )
            filled = z[:lines]
            np.dot(filled.T, filled, product)
            for at in range(0, width * width, LANES):
                count, target = width * width - at, level * width * width + at
                store(gram, target, count, load(gram, target, count) + load(product, at, count))
            for d in range(0, width, LANES):
                pulled = load(crossed, last * stride + d, LANES)
                for row in range(*rows):
                    line = load(z, i64(row - rows[0]) * width + d, width - d)
                    pulled = line * pull[row] + pulled
                    line = line * root[row]
                    for slot in range(u64(len(columns))):
                        at = i64(columns[slot, row]) * stride + d
                        store(
                            crossed, at, LANES, line * entries[slot, row] + load(crossed, at, LANES)
                        )
                store(crossed, last * stride + d, LANES, pulled)
                for column in range(len(cross)):
                    count, target = width - d, (column * cross.shape[1] + level) * width + d
                    found = load(crossed, column * stride + d, LANES)
                    store(cross, target, count, load(cross, target, count) + found)
                    store(crossed, column * stride + d, LANES, 0.0)
            for at in range(0, lines * width, LANES):
                store(z, at, lines * width - at, 0.0)
        if bounds[level] < bounds[level + 1]:
            for at in range(width):
                count, target = width - at, level * width + at
                store(
                    spread,
                    target,
                    count,
                    load(spread, target, count) + load(added, at * LANES, LANES),
                )
                store(added, at * LANES, LANES, 0.0)


def level_scratch(width: int, shared: int, dtype: type) -> tuple[Array, Array, Array, Array]:
    """Some rows of Z, their `Z'Z`, and sums whose lines never overlap in a vector."""
    shapes = (128, width), (width, width), (shared + 1, _whole_vectors(width))
    z, product, crossed = (_aligned(shape, dtype) for shape in shapes)
    return z, product, crossed, _aligned((width, LANES), np.float32)


def invert_levels(gram: Array, diagonal: Array, bordered: Array, out: Array) -> None:
    """`out[i]` is the leading (width, width) of `inverse(bordered + gram[i] + diag(diagonal[i]))`.

    Past `width`, the square matrix `bordered` may hold constraints.
    """
    size = -(-len(bordered) // 4) * 4
    padded, work = (_aligned((size, _whole_vectors(size)), np.float64) for _ in range(2))
    np.fill_diagonal(padded, 1)
    padded[: len(bordered), : len(bordered)] = bordered
    _gauss_jordan(gram, diagonal, padded, work, np.empty((size, 4)), out)


@compiled
def _gauss_jordan(
    gram: Array, diagonal: Array, prior: Array, work: Array, factors: Array, out: Array
) -> None:
    """Four pivots at a time. It stays in the L1 cache, and beats LAPACK at these sizes."""
    (size, stride), width = prior.shape, gram.shape[1]
    for level in range(len(gram)):
        for i in range(size):
            for j in range(0, stride, LANES):
                data = load(gram, (level * width + i) * width + j, width - j if i < width else 0)
                store(work, i * stride + j, LANES, data + load(prior, i * stride + j, LANES))
        for i in range(width):
            work[i, i] += diagonal[level, i]
        for k in range(0, size, 4):
            for i in range(size):
                store(factors, 4 * i, 4, load(work, i * stride + k, 4))
                store(work, i * stride + k, 4, 0.0)
            for pivot in range(4):
                work[k + pivot, k + pivot] = 1
            for pivot in range(4):
                own, reciprocal = (k + pivot) * stride, 1 / factors[k + pivot, pivot]
                for column in range(4):
                    factors[k + pivot, column] *= reciprocal
                for j in range(0, stride, LANES):
                    store(work, own + j, LANES, load(work, own + j, LANES) * reciprocal)
                for i in range(k, k + 4):
                    if i != k + pivot:
                        factor = factors[i, pivot]
                        for column in range(4):
                            factors[i, column] -= factor * factors[k + pivot, column]
                        for j in range(0, stride, LANES):
                            rest = (
                                load(work, i * stride + j, LANES)
                                - load(work, own + j, LANES) * factor
                            )
                            store(work, i * stride + j, LANES, rest)
            store(factors, 4 * k, 16, 0.0)
            for j in range(0, stride, LANES):
                p0, p1 = load(work, k * stride + j, LANES), load(work, (k + 1) * stride + j, LANES)
                p2, p3 = (
                    load(work, (k + 2) * stride + j, LANES),
                    load(work, (k + 3) * stride + j, LANES),
                )
                for row in range(u64(size)):
                    at = i64(row) * stride + j
                    rest = load(work, at, LANES) - p0 * factors[row, 0] - p1 * factors[row, 1]
                    store(work, at, LANES, rest - p2 * factors[row, 2] - p3 * factors[row, 3])
        for i in range(width):
            for j in range(0, width, LANES):
                store(
                    out,
                    (level * width + i) * width + j,
                    width - j,
                    load(work, i * stride + j, LANES),
                )


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def _aligned(shape: tuple[int, int], dtype: type) -> Array:
    """Zeros that start on a cache line."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
