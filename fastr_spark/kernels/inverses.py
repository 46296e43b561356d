"""Inverting each level's Newton system."""

from typing import NamedTuple

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, inner, u64
from fastr_spark.kernels.lanes import LANES, aligned, get, load, put, store, whole_vectors
from fastr_spark.model.arrays import Array

_PIVOTS = 4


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
    logs = 0.0
    for level in range(len(gram)):
        logs += invert(gram, diagonal, level, bench, out, level)
    return logs


@inner
def invert(
    gram: Array, diagonal: Array, level: int, bench: Workbench, out: Array, at: int
) -> float:
    """One level's, into `out[at]`, by Goodnight's sweep operator on the lower triangle. That stays
    in the L1 cache, and beats LAPACK at these sizes. Returns the log determinant."""
    prior, work, panel, pivots, scaled = bench
    (size, stride), (_, lines, step), width = prior.shape, gram.shape, diagonal.shape[1]
    for i in range(size):
        for j in range(0, i + 1, LANES):
            data = load(gram, (level * lines + i) * step + j, width - j if i < width else 0)
            store(work, i * stride + j, LANES, data + load(prior, i * stride + j, LANES))
    for i in range(width):
        put(work, i * stride + i, get(work, i * stride + i) + get(diagonal, level * width + i))
    logs = 0.0
    for k in range(0, size, _PIVOTS):
        logs += np.log(abs(_sweep(work, k, panel, pivots, scaled)))
    first, step = at * out.shape[1] * out.shape[2], out.shape[2]
    for i in range(width):
        for j in range(0, i + 1, LANES):
            store(out, first + i * step + j, i + 1 - j, load(work, i * stride + j, LANES) * -1.0)
        for j in range(i):
            put(out, first + j * step + i, -get(work, i * stride + j))
    return logs


@inner
def _sweep(work: Array, k: int, panel: Array, pivots: Array, scaled: Array) -> float:
    """On four pivots from `k`, whose product it returns. `panel` holds their columns, `pivots`
    each column as it was at its turn, and `scaled` the same over its diagonal element."""
    size, stride = work.shape
    for p in range(_PIVOTS):
        for j in range(0, k + 1, LANES):
            store(panel, p * stride + j, LANES, load(work, (k + p) * stride + j, LANES))
        for i in range(u64(k + p), u64(size)):
            panel[p, i] = work[i, u64(k + p)]
    for p in range(_PIVOTS):
        at = u64(k + p)
        reciprocal = 1 / panel[p, at]
        factors = panel[0, at], panel[1, at], panel[2, at], panel[3, at]
        for j in range(0, stride, LANES):
            column = load(panel, p * stride + j, LANES)
            ratios = column * reciprocal
            for q in range(_PIVOTS):
                rest = load(panel, q * stride + j, LANES) - ratios * factors[q]
                store(panel, q * stride + j, LANES, rest)
            store(pivots, p * stride + j, LANES, column)
            store(scaled, p * stride + j, LANES, ratios)
            store(panel, p * stride + j, LANES, ratios)
        for q in range(_PIVOTS):
            panel[q, at] = factors[q] * reciprocal
        panel[p, at] = -reciprocal
    for j in range(0, size, LANES):
        s0, s1 = load(scaled, j, LANES), load(scaled, stride + j, LANES)
        s2, s3 = load(scaled, 2 * stride + j, LANES), load(scaled, 3 * stride + j, LANES)
        for i in range(u64(j), u64(size)):
            place = i64(i) * stride + j
            rest = load(work, place, LANES) - s0 * pivots[0, i] - s1 * pivots[1, i]
            store(work, place, LANES, rest - s2 * pivots[2, i] - s3 * pivots[3, i])
    for p in range(_PIVOTS):
        for j in range(0, k + 1, LANES):
            store(work, (k + p) * stride + j, LANES, load(panel, p * stride + j, LANES))
        for i in range(u64(k + _PIVOTS), u64(size)):
            work[i, u64(k + p)] = panel[p, i]
    return float(pivots[0, k] * pivots[1, k + 1] * pivots[2, k + 2] * pivots[3, k + 3])
