"""Inverting each level's Newton system."""

from typing import NamedTuple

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
from fastr_spark.model.arrays import Array

_PIVOTS = 4
# So many numbers of each of the four pivots' lines stay in registers.
_SPAN = LANES if HAS_WIDE_REGISTERS else LANES // 2


class Workbench(NamedTuple):
    """What `invert` works on. The first two are (size, stride), and `prior` is padded."""

    prior: Array
    work: Array
    panel: Array
    pivots: Array
    scaled: Array

    @classmethod
    def under(cls, bordered: Array) -> "Workbench":
        size = -(-len(bordered) // _PIVOTS) * _PIVOTS
        bench = cls(*(aligned((n, whole_vectors(size))) for n in (size, size, *[_PIVOTS] * 3)))
        np.fill_diagonal(bench.prior, 1)
        bench.prior[: len(bordered), : len(bordered)] = bordered
        return bench


def invert_levels(gram: Array, diagonal: Array, bordered: Array, out: Array) -> float:
    """`out[i]` is the leading (width, width) of `inverse(bordered + gram[i] + diag(diagonal[i]))`.

    `gram` (levels, width or more, width or more) is read in its lower triangle alone. Past `width`,
    the square matrix `bordered` may hold constraints. Returns the log determinant of `bordered`
    less that of the whole, summed over the levels.
    """
    logs = _invert_each(gram, diagonal, Workbench.under(bordered), out)
    return float(len(gram) * np.linalg.slogdet(bordered)[1] - logs)


@compiled
def _invert_each(gram: Array, diagonal: Array, bench: Workbench, out: Array) -> float:
    """`out[i] = H_i^-1` as `invert` has it. Returns the sum of `log |H_i|`."""
    logs, (gram, diagonal, bench, out) = 0.0, borrowed((gram, diagonal, bench, out))
    for level in range(len(gram)):
        logs += invert(gram, diagonal, level, bench, out, level)
    return logs


@inner
def invert(
    gram: Array, diagonal: Array, level: int, bench: Workbench, out: Array, at: int
) -> float:
    """`out[at] = H^-1` for `H = prior + gram[level] + diag(diagonal[level])`. Returns `log |H|`.

    By Goodnight's sweep operator on the lower triangle, which stays in the L1 cache, and beats
    LAPACK at these sizes.
    """
    prior, work, panel, pivots, scaled = bench
    (size, stride), (_, gram_lines, gram_stride), width = prior.shape, gram.shape, diagonal.shape[1]
    for i in range(size):
        gram_at, work_at = (level * gram_lines + i) * gram_stride, i * stride
        for j in range(0, i + 1, LANES):
            data = load(gram, gram_at + j, width - j if i < width else 0)
            store(work, work_at + j, LANES, data + load(prior, work_at + j, LANES))
    for i in range(width):
        diagonal_at = i * stride + i
        put(work, diagonal_at, get(work, diagonal_at) + get(diagonal, level * width + i))
    logs = 0.0
    for k in range(0, size, _PIVOTS):
        logs += np.log(abs(_sweep(work, k, panel, pivots, scaled)))
    out_at, out_stride = at * out.shape[1] * out.shape[2], out.shape[2]
    for i in range(width):
        for j in range(0, i + 1, LANES):
            found = load(work, i * stride + j, LANES) * -1.0
            store(out, out_at + i * out_stride + j, i + 1 - j, found)
    # The upper triangle, four lines at a time.
    for j in range(0, width - 1, _PIVOTS):
        below = min(j + _PIVOTS, width)
        for i in range(j + 1, below):
            for q in range(j, i):
                put(out, out_at + q * out_stride + i, get(out, out_at + i * out_stride + q))
        lower_at, upper_at = out_at + below * out_stride + j, out_at + j * out_stride + below
        copy_fours(out, lower_at, out_stride, 1, out, upper_at, 1, out_stride, width - below)
    return logs


@inner
def _sweep(work: Array, k: int, panel: Array, pivots: Array, scaled: Array) -> float:
    """For each of four pivots p from `k`, whose product it returns:

        A[i, j] -= A[i, p] A[p, j] / A[p, p],  A[i, p] /= A[p, p],  A[p, p] = -1 / A[p, p]

    `panel` holds their columns, `pivots` each column as it was at its turn, and `scaled` the same
    over its diagonal element.
    """
    size, stride = work.shape
    below, below_at = k + _PIVOTS, (k + _PIVOTS) * stride + k
    for p in range(_PIVOTS):
        for j in range(0, k + 1, LANES):
            store(panel, p * stride + j, LANES, load(work, (k + p) * stride + j, LANES))
        for q in range(p + 1, _PIVOTS):
            put(panel, p * stride + k + q, get(work, (k + q) * stride + k + p))
    copy_fours(work, below_at, stride, 1, panel, below, 1, stride, size - below)
    determinant = 1.0
    for p in range(_PIVOTS):
        pivot_at = p * stride + k + p
        f0, f1, f2, f3 = (
            get(panel, k + p),
            get(panel, stride + k + p),
            get(panel, 2 * stride + k + p),
            get(panel, 3 * stride + k + p),
        )
        reciprocal, determinant = 1 / get(panel, pivot_at), determinant * get(panel, pivot_at)
        for j in range(0, stride, LANES):
            column = load(panel, p * stride + j, LANES)
            ratios, j1, j2, j3 = column * reciprocal, j + stride, j + 2 * stride, j + 3 * stride
            store(panel, j, LANES, load(panel, j, LANES) - ratios * f0)
            store(panel, j1, LANES, load(panel, j1, LANES) - ratios * f1)
            store(panel, j2, LANES, load(panel, j2, LANES) - ratios * f2)
            store(panel, j3, LANES, load(panel, j3, LANES) - ratios * f3)
            store(pivots, p * stride + j, LANES, column)
            store(scaled, p * stride + j, LANES, ratios)
            store(panel, p * stride + j, LANES, ratios)
        for q, factor in enumerate((f0, f1, f2, f3)):
            put(panel, q * stride + k + p, factor * reciprocal)
        put(panel, pivot_at, -reciprocal)
    for j in range(0, size, _SPAN):
        s0, s1 = load(scaled, j, _SPAN), load(scaled, stride + j, _SPAN)
        s2, s3 = load(scaled, 2 * stride + j, _SPAN), load(scaled, 3 * stride + j, _SPAN)
        for i in range(u64(j), u64(size)):
            place = i64(i) * stride + j
            rest = load(work, place, _SPAN) - s0 * pivots[0, i] - s1 * pivots[1, i]
            store(work, place, _SPAN, rest - s2 * pivots[2, i] - s3 * pivots[3, i])
    for p in range(_PIVOTS):
        for j in range(0, k + 1, LANES):
            store(work, (k + p) * stride + j, LANES, load(panel, p * stride + j, LANES))
    copy_fours(panel, below, 1, stride, work, below_at, stride, 1, size - below)
    return determinant


@inner
def copy_fours(
    source: Array,
    source_at: int,
    source_step: int,
    source_gap: int,
    target: Array,
    target_at: int,
    target_step: int,
    target_gap: int,
    count: int,
) -> None:
    """`target[n, i] = source[n, i]`, for n below `count` and i below 4. In each, `[n, i]` is at
    `at + n * step + i * gap`."""
    for _ in range(count):
        put(target, target_at, get(source, source_at))
        put(target, target_at + target_gap, get(source, source_at + source_gap))
        put(target, target_at + 2 * target_gap, get(source, source_at + 2 * source_gap))
        put(target, target_at + 3 * target_gap, get(source, source_at + 3 * source_gap))
        source_at, target_at = source_at + source_step, target_at + target_step
