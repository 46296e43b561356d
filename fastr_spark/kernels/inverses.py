"""Inverting each level's Newton system."""

from typing import NamedTuple

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, inner, u64
from fastr_spark.kernels.lanes import LANES, aligned, borrowed, get, load, put, store, whole_vectors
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
    logs, (gram, diagonal, bench, out) = 0.0, borrowed((gram, diagonal, bench, out))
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
    for j in range(0, width - 1, _PIVOTS):
        below = min(j + _PIVOTS, width)
        for i in range(j + 1, below):
            for q in range(j, i):
                put(out, first + q * step + i, get(out, first + i * step + q))
        copy_fours(
            out,
            first + below * step + j,
            step,
            1,
            out,
            first + j * step + below,
            1,
            step,
            width - below,
        )
    return logs


@inner
def _sweep(work: Array, k: int, panel: Array, pivots: Array, scaled: Array) -> float:
    """On four pivots from `k`, whose product it returns. `panel` holds their columns, `pivots`
    each column as it was at its turn, and `scaled` the same over its diagonal element."""
    size, stride = work.shape
    for p in range(_PIVOTS):
        for j in range(0, k + 1, LANES):
            store(panel, p * stride + j, LANES, load(work, (k + p) * stride + j, LANES))
        for q in range(p + 1, _PIVOTS):
            put(panel, p * stride + k + q, get(work, (k + q) * stride + k + p))
    copy_fours(
        work,
        (k + _PIVOTS) * stride + k,
        stride,
        1,
        panel,
        k + _PIVOTS,
        1,
        stride,
        size - k - _PIVOTS,
    )
    determinant = 1.0
    for p in range(_PIVOTS):
        at = p * stride + k
        f0, f1, f2, f3 = (
            get(panel, k + p),
            get(panel, stride + k + p),
            get(panel, 2 * stride + k + p),
            get(panel, 3 * stride + k + p),
        )
        reciprocal, determinant = 1 / get(panel, at + p), determinant * get(panel, at + p)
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
        put(panel, at + p, -reciprocal)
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
    copy_fours(
        panel,
        k + _PIVOTS,
        1,
        stride,
        work,
        (k + _PIVOTS) * stride + k,
        stride,
        1,
        size - k - _PIVOTS,
    )
    return determinant


@inner
def copy_fours(
    source: Array,
    at: int,
    step: int,
    apart: int,
    target: Array,
    to: int,
    pace: int,
    spaced: int,
    count: int,
) -> None:
    """`count` times four numbers, which lie `apart` in the source and `spaced` in the target."""
    for _ in range(count):
        put(target, to, get(source, at))
        put(target, to + spaced, get(source, at + apart))
        put(target, to + 2 * spaced, get(source, at + 2 * apart))
        put(target, to + 3 * spaced, get(source, at + 3 * apart))
        at, to = at + step, to + pace
