"""Eliminating levels from the joint Newton system, and their steps once the global one is known.

With H a level's matrix, C its `X'WZ` and g its gradient, the step is `H^-1 g - H^-1 C' d` for the
global step d.
"""

from typing import Any, NamedTuple

from fastr_spark.kernels.compiler import compiled, compiled_in_order, i64, inner
from fastr_spark.kernels.inverses import Workbench, copy_fours, invert
from fastr_spark.kernels.lanes import LANES, aligned, borrowed, get, load, put, store, whole_vectors
from fastr_spark.kernels.levels import LevelSums
from fastr_spark.model.arrays import Array

_STRIP = 4


class Eliminated(NamedTuple):
    """What some levels leave for their step. `H^-1 C'` is the sum over a level's lines of
    `solved` times a sparse vector of the global weights."""

    alone: Array
    """(levels, width): `H^-1 g`."""
    ends: Array
    """(levels + 1,): of their lines."""
    solved: Array
    """(lines, width)."""
    columns: Array
    entries: Array
    """Both (lines, slots)."""


class Totals(NamedTuple):
    """Sums over the levels."""

    reduction: Array
    """With its transpose added: `[C; g] H^-1 [C; g]'`."""
    matched: Array
    """(global + 1, matched): the columns of `[X'WX; g'X]` for the matched global weights."""
    posterior: Array
    """(width, stride): the lower triangle of `H^-1`."""


class Products(NamedTuple):
    """Room for a level's matrix products."""

    first: Array
    second: Array
    third: Array

    @classmethod
    def of(cls, width: int, lines: int) -> "Products":
        wide, long = whole_vectors(width + _STRIP), whole_vectors(lines + _STRIP)
        return cls(aligned((long * wide,)), aligned((long * wide,)), aligned((_STRIP * long,)))


@inner
def _strip(
    a: Array, a_at: int, a_line: int, a_step: int, count: int, b: Array, b_at: int, b_line: int
) -> Any:
    """Four lines and one vector of the product `sum_k a[i, k] b[k]`, for k below `count`.

    `a[i, k]` is at `a_at + i * a_line + k * a_step`, and `b[k]` at `b_at + k * b_line`.
    """
    s0 = s1 = s2 = s3 = load(b, 0, 0)
    for _ in range(count):
        part = load(b, b_at, LANES)
        s0, s1 = part * get(a, a_at) + s0, part * get(a, a_at + a_line) + s1
        s2, s3 = part * get(a, a_at + 2 * a_line) + s2, part * get(a, a_at + 3 * a_line) + s3
        a_at, b_at = a_at + a_step, b_at + b_line
    return s0, s1, s2, s3


@compiled
def eliminate_levels(
    sums: LevelSums,
    prior_gradient: Array,
    damping: float,
    matched: Array,
    bench: Workbench,
    room: Products,
    inverses: Array,
    totals: Totals,
    variances: Array,
    pairs: Array,
    covariances: Array,
    out: Eliminated,
    done: int,
) -> float:
    """For each level of `sums`, with its prior precision P and `g = Z'score - prior_gradient`:

        H = Z'WZ + diag(spread) + P
        out gets H^-1 [C; g]',  and totals.reduction += [C; g] H^-1 [C; g]' / 2

    The levels follow the `done` ones of `out`, and `sums` is left as zeros. `matched` (2, matched)
    has global weights and the own ones with the same basis. `inverses` keeps each level's `H^-1` if
    it is long enough. `variances` gets its diagonal, and `covariances` its elements at `pairs`
    (2, pairs). Returns the sum of `log |H|`.
    """
    sums, bench, room, inverses, out, totals = borrowed((sums, bench, room, inverses, out, totals))
    gram, spread, posterior = sums.gram, sums.spread, totals.posterior
    (levels, width), (_, gram_lines, stride) = prior_gradient.shape, gram.shape
    logs, pair_count = 0.0, pairs.shape[1]
    for level in range(levels):
        kept = min(level, len(inverses) - 1)
        gram_at, inverse_at = level * gram_lines * stride, kept * width * stride
        vector_at = level * width
        for i in range(width):
            diagonal = get(gram, gram_at + i * stride + i)
            put(spread, vector_at + i, get(spread, vector_at + i) + damping * diagonal)
        logs += invert(gram, spread, level, bench, inverses, kept)
        for i in range(width):
            line_at = i * stride
            for at in range(line_at, line_at + i + 1, LANES):
                found = load(posterior, at, LANES) + load(inverses, inverse_at + at, LANES)
                store(posterior, at, LANES, found)
            put(variances, vector_at + i, get(inverses, inverse_at + line_at + i))
        for pair in range(pair_count):
            element_at = inverse_at + get(pairs, pair) * stride + get(pairs, pair_count + pair)
            put(covariances, level * pair_count + pair, get(inverses, element_at))
        count = _complete_cross(sums, level, matched, totals.matched)
        gradient_at = (level * sums.cross.shape[1] + count) * stride
        for k in range(width):
            gradient = get(sums.cross, gradient_at + k) - get(prior_gradient, vector_at + k)
            put(sums.cross, gradient_at + k, gradient)
        _solve_lines(sums, level, count + 1, inverses, inverse_at, room, totals.reduction)
        _append(room.first, stride, sums.met, level * sums.met.shape[1], count, out, done + level)
        _clear(sums, level, count + 1)
    return logs


@inner
def _complete_cross(sums: LevelSums, level: int, matched: Array, matched_sums: Array) -> int:
    """Append to a level's lines of `C = X'WZ` those of the matched weights, which are lines of
    `Z'WZ`, and then `score'Z`. Returns the number of lines before that last one."""
    gram, spread, cross, met, counts, places = sums
    width, stride, shared = spread.shape[1], gram.shape[2], places.shape[1]
    gram_at, first_line = level * gram.shape[1] * stride, level * cross.shape[1]
    count, matched_count = get(counts, level), matched.shape[1]
    for line in range(count):
        put(places, level * shared + i64(get(met, first_line + line)), 0)
    for number in range(matched_count):
        own, line_at = get(matched, matched_count + number), (first_line + count) * stride
        # Only the lower triangle is there: first along a line, then down a column.
        for d in range(0, own, LANES):
            store(cross, line_at + d, own - d, load(gram, gram_at + own * stride + d, LANES))
        for k in range(own, width):
            put(cross, line_at + k, get(gram, gram_at + k * stride + own))
        put(met, first_line + count, get(matched, number))
        count += 1
    put(met, first_line + count, shared)
    score_at, line_at = gram_at + width * stride, (first_line + count) * stride
    for d in range(0, stride, LANES):
        store(cross, line_at + d, LANES, load(gram, score_at + d, LANES))
    for line in range(first_line, first_line + count + 1):
        sums_at = i64(get(met, line)) * matched_count
        for number in range(matched_count):
            found = get(cross, line * stride + get(matched, matched_count + number))
            put(matched_sums, sums_at + number, get(matched_sums, sums_at + number) + found)
    return count


@inner
def _solve_lines(
    sums: LevelSums,
    level: int,
    lines: int,
    inverses: Array,
    inverse_at: int,
    room: Products,
    reduction: Array,
) -> None:
    """For a level's lines B of `[C; g]`: `room.first = B H^-1`, and `reduction` gets the lower
    triangle of `B H^-1 B'` with half of its diagonal."""
    cross, met, (solved, transposed, strip) = sums.cross, sums.met, room
    width, stride, first_line = sums.spread.shape[1], cross.shape[2], level * cross.shape[1]
    padded = (lines + LANES - 1) // LANES * LANES
    for line in range(0, lines, _STRIP):
        cross_at, solved_at = (first_line + line) * stride, line * stride
        end = min(line + _STRIP, lines)
        copy_fours(cross, cross_at, 1, stride, transposed, line, padded, 1, width)
        for d in range(0, stride, LANES):
            at = solved_at + d
            for part in _strip(cross, cross_at, stride, 1, width, inverses, inverse_at + d, stride):
                store(solved, at, LANES, part)
                at += stride
        for d in range(0, end, LANES):
            at = d
            for part in _strip(solved, solved_at, stride, 1, width, transposed, d, padded):
                store(strip, at, LANES, part)
                at += padded
        for one in range(line, end):
            strip_at = (one - line) * padded
            reduction_at = i64(get(met, first_line + one)) * len(reduction)
            put(strip, strip_at + one, 0.5 * get(strip, strip_at + one))
            for other in range(one + 1):
                at = reduction_at + i64(get(met, first_line + other))
                put(reduction, at, get(reduction, at) + get(strip, strip_at + other))


@inner
def _append(
    lines: Array, stride: int, met: Array, met_at: int, count: int, out: Eliminated, level: int
) -> None:
    """`count` lines of `C H^-1` with their global weights, and after them `g H^-1`."""
    alone, ends, solved, columns, _ = out
    width, first = alone.shape[1], get(ends, level)
    for d in range(0, width, LANES):
        store(alone, level * width + d, width - d, load(lines, count * stride + d, LANES))
    for line in range(count):
        source_at, target_at = line * stride, (first + line) * width
        put(columns, first + line, get(met, met_at + line))
        for d in range(0, width, LANES):
            store(solved, target_at + d, width - d, load(lines, source_at + d, LANES))
    put(ends, level + 1, first + count)


@inner
def _clear(sums: LevelSums, level: int, lines: int) -> None:
    gram, cross, width = sums.gram, sums.cross, sums.spread.shape[1]
    _, gram_lines, stride = gram.shape
    gram_at, cross_at = level * gram_lines * stride, level * cross.shape[1] * stride
    for at in range(cross_at, cross_at + lines * stride, LANES):
        store(cross, at, LANES, 0.0)
    for i in range(gram_lines):
        for d in range(0, min(i + 1, width), LANES):
            store(gram, gram_at + i * stride + d, LANES, 0.0)
    put(sums.counts, level, 0)


@compiled_in_order
def complete_levels(
    eliminated: Eliminated,
    global_step: Array,
    covariance: Array,
    room: Products,
    posterior: Array,
    pairs: Array,
    added: Array,
    steps: Array,
) -> None:
    """For each level, with `H^-1 C' = S'E` for its `solved` lines S and their sparse vectors E:

        steps = H^-1 g - S'E global_step
        posterior += S'E covariance E'S,  over the linear weights

    `steps` is (levels, width), and `posterior` (linear + 4, stride). `added` (levels, pairs) gets
    the elements of each level's own part at `pairs`.
    """
    alone, ends, solved, columns, entries = eliminated
    linear_lines, weighted_lines, strip = borrowed(room)
    width, slots, shared = alone.shape[1], columns.shape[1], len(global_step)
    linear, stride, pair_count = len(posterior) - _STRIP, posterior.shape[1], pairs.shape[1]
    for level in range(len(alone)):
        first, vector_at = get(ends, level), level * width
        count = get(ends, level + 1) - first
        for line in range(count):
            moved, entries_at, solved_at = 0.0, (first + line) * slots, (first + line) * width
            for at in range(entries_at, entries_at + slots):
                moved += get(entries, at) * get(global_step, get(columns, at))
            put(strip, line, moved)
            for d in range(0, stride, LANES):
                store(
                    linear_lines, line * stride + d, LANES, load(solved, solved_at + d, linear - d)
                )
        doubles = load(strip, 0, 0)  # Zeros, which make a sum float64.
        for d in range(0, width, LANES):
            found = doubles + load(alone, vector_at + d, width - d)
            for line in range(count):
                solved_at = (first + line) * width
                found = found - (doubles + load(solved, solved_at + d, width - d)) * get(
                    strip, line
                )
            store(steps, vector_at + d, width - d, found)
        if not linear:
            continue
        # Four lines of `E covariance E'` at a time, and then their product with S.
        for line in range(0, count, _STRIP):
            for one in range(line, min(line + _STRIP, count)):
                strip_at, one_at = (one - line) * count, (first + one) * slots
                if slots == 1:
                    covariance_at, entry = i64(get(columns, one_at)) * shared, get(entries, one_at)
                    for other in range(count):
                        column = i64(get(columns, first + other))
                        between = get(covariance, covariance_at + column) * get(
                            entries, first + other
                        )
                        put(strip, strip_at + other, between * entry)
                    continue
                for other in range(count):
                    between, other_at = 0.0, (first + other) * slots
                    for at in range(one_at, one_at + slots):
                        covariance_at, product = i64(get(columns, at)) * shared, 0.0
                        for to in range(other_at, other_at + slots):
                            column = i64(get(columns, to))
                            product += get(entries, to) * get(covariance, covariance_at + column)
                        between += get(entries, at) * product
                    put(strip, strip_at + other, between)
            for d in range(0, stride, LANES):
                at = line * stride + d
                for part in _strip(strip, 0, count, 1, count, linear_lines, d, stride):
                    store(weighted_lines, at, LANES, part)
                    at += stride
        for line in range(0, linear, _STRIP):
            for d in range(0, stride, LANES):
                at = line * stride + d
                for part in _strip(linear_lines, line, 1, stride, count, weighted_lines, d, stride):
                    store(posterior, at, LANES, load(posterior, at, LANES) + part)
                    at += stride
        for pair in range(pair_count):
            one, other, between = get(pairs, pair), get(pairs, pair_count + pair), 0.0
            for line_at in range(0, count * stride, stride):
                between += get(linear_lines, line_at + one) * get(weighted_lines, line_at + other)
            put(added, level * pair_count + pair, between)
