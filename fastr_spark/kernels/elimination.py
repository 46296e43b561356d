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
    twins: Array
    """(global + 1, twins): the twins' columns of `[X'WX; g'X]`."""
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
    a: Array, at: int, down: int, along: int, count: int, b: Array, start: int, step: int
) -> Any:
    """Four lines and one vector of a product. `a[i, k]` is at `at + i * down + k * along`, and
    `b[k]` at `start + k * step`."""
    s0 = s1 = s2 = s3 = load(b, 0, 0)
    for _ in range(count):
        part = load(b, start, LANES)
        s0, s1 = part * get(a, at) + s0, part * get(a, at + down) + s1
        s2, s3 = part * get(a, at + 2 * down) + s2, part * get(a, at + 3 * down) + s3
        at, start = at + along, start + step
    return s0, s1, s2, s3


@compiled
def eliminate_levels(
    sums: LevelSums,
    prior_gradient: Array,
    damping: float,
    twins: Array,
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
    """Append the levels of `sums` to the `done` ones of `out`, and leave `sums` as zeros.

    `twins` (2, twins) has global weights and the own ones with the same basis. `inverses` keeps
    each level's if it is long enough. `covariances` gets their elements at `pairs` (2, pairs).
    Returns the sum of the log determinants.
    """
    sums, bench, room, inverses, out = borrowed((sums, bench, room, inverses, out))
    gram, spread, cross, met, counts, places = sums
    (levels, width), (_, lines, step), shared = prior_gradient.shape, gram.shape, places.shape[1]
    reduction, twin_sums, posterior = totals
    solved, turned, strip = room

    logs, twin_count = 0.0, twins.shape[1]
    for level in range(levels):
        matrix, kept = level * lines * step, min(level, len(inverses) - 1)
        for i in range(width):
            at = level * width + i
            put(spread, at, get(spread, at) + damping * get(gram, matrix + i * step + i))
        logs += invert(gram, spread, level, bench, inverses, kept)
        inverse = kept * width * step
        for i in range(width):
            for at in range(i * step, i * step + i + 1, LANES):
                found = load(posterior, at, LANES) + load(inverses, inverse + at, LANES)
                store(posterior, at, LANES, found)
            put(variances, level * width + i, get(inverses, inverse + i * step + i))
        for pair in range(pairs.shape[1]):
            at = get(pairs, pair) * step + get(pairs, pairs.shape[1] + pair)
            put(covariances, level * pairs.shape[1] + pair, get(inverses, inverse + at))

        names, count = level * cross.shape[1], get(counts, level)
        for line in range(count):
            put(places, level * shared + i64(get(met, names + line)), 0)
        for twin in range(twin_count):
            own = get(twins, twin_count + twin)
            start, column = (names + count) * step, matrix + own
            for d in range(0, own, LANES):
                store(cross, start + d, own - d, load(gram, matrix + own * step + d, LANES))
            for k in range(own, width):
                put(cross, start + k, get(gram, column + k * step))
            put(met, names + count, get(twins, twin))
            count += 1
        put(met, names + count, shared)
        gradient = (names + count) * step
        for d in range(0, step, LANES):
            store(cross, gradient + d, LANES, load(gram, matrix + width * step + d, LANES))
        for line in range(count + 1):
            for twin in range(twin_count):
                at = i64(get(met, names + line)) * twin_count + twin
                found = get(cross, (names + line) * step + get(twins, twin_count + twin))
                put(twin_sums, at, get(twin_sums, at) + found)
        for k in range(width):
            put(
                cross,
                gradient + k,
                get(cross, gradient + k) - get(prior_gradient, level * width + k),
            )

        long = (count + LANES) // LANES * LANES
        for line in range(0, count + 1, _STRIP):
            copy_fours(cross, (names + line) * step, 1, step, turned, line, long, 1, width)
            for d in range(0, step, LANES):
                at = line * step + d
                for part in _strip(
                    cross,
                    (names + line) * step,
                    step,
                    1,
                    width,
                    inverses,
                    inverse + d,
                    step,
                ):
                    store(solved, at, LANES, part)
                    at += step
            for d in range(0, min(line + _STRIP, count + 1), LANES):
                at = d
                for part in _strip(solved, line * step, step, 1, width, turned, d, long):
                    store(strip, at, LANES, part)
                    at += long
            for one in range(line, min(line + _STRIP, count + 1)):
                target, source = i64(get(met, names + one)) * (shared + 1), (one - line) * long
                put(strip, source + one, 0.5 * get(strip, source + one))
                for other in range(one + 1):
                    at = target + i64(get(met, names + other))
                    put(reduction, at, get(reduction, at) + get(strip, source + other))

        _append(solved, step, met, names, count, out, done + level)
        for at in range(names * step, (names + count + 1) * step, LANES):
            store(cross, at, LANES, 0.0)
        for i in range(lines):
            for d in range(0, min(i + 1, width), LANES):
                store(gram, matrix + i * step + d, LANES, 0.0)
        put(counts, level, 0)
    return logs


@inner
def _append(
    lines: Array, step: int, met: Array, names: int, count: int, out: Eliminated, level: int
) -> None:
    alone, ends, solved, columns, _ = out
    width, first = alone.shape[1], get(ends, level)
    for d in range(0, width, LANES):
        store(alone, level * width + d, width - d, load(lines, count * step + d, LANES))
    for line in range(count):
        put(columns, first + line, get(met, names + line))
        for d in range(0, width, LANES):
            store(
                solved, (first + line) * width + d, width - d, load(lines, line * step + d, LANES)
            )
    put(ends, level + 1, first + count)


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
    """Fill `steps` (levels, width). What the global weights' `covariance` adds to the linear
    weights' own goes to the sum `posterior` (linear + 4, stride), and at `pairs` to `added`."""
    alone, ends, solved, columns, entries = eliminated
    linear_part, spread_out, strip = borrowed(room)
    width, slots, shared = alone.shape[1], columns.shape[1], len(global_step)
    linear, step, pair_count = len(posterior) - _STRIP, posterior.shape[1], pairs.shape[1]
    for level in range(len(alone)):
        first = get(ends, level)
        count = get(ends, level + 1) - first
        for line in range(count):
            moved = 0.0
            for at in range((first + line) * slots, (first + line + 1) * slots):
                moved += get(entries, at) * get(global_step, get(columns, at))
            put(strip, line, moved)
            for d in range(0, step, LANES):
                part = load(solved, (first + line) * width + d, linear - d)
                store(linear_part, line * step + d, LANES, part)
        for d in range(0, width, LANES):
            found = load(strip, 0, 0) + load(alone, level * width + d, width - d)
            for line in range(count):
                part = load(strip, 0, 0) + load(solved, (first + line) * width + d, width - d)
                found = found - part * get(strip, line)
            store(steps, level * width + d, width - d, found)

        for line in range(0, count if linear else 0, _STRIP):
            for one in range(line, min(line + _STRIP, count)):
                if slots == 1:
                    start, entry = (
                        i64(get(columns, first + one)) * shared,
                        get(entries, first + one),
                    )
                    for to in range(first, first + count):
                        between = get(covariance, start + i64(get(columns, to))) * get(entries, to)
                        put(strip, (one - line) * count + to - first, between * entry)
                    continue
                for other in range(count):
                    between = 0.0
                    for at in range((first + one) * slots, (first + one + 1) * slots):
                        start, inner_sum = i64(get(columns, at)) * shared, 0.0
                        for to in range((first + other) * slots, (first + other + 1) * slots):
                            inner_sum += get(entries, to) * get(
                                covariance, start + i64(get(columns, to))
                            )
                        between += get(entries, at) * inner_sum
                    put(strip, (one - line) * count + other, between)
            for d in range(0, step, LANES):
                at = line * step + d
                for part in _strip(strip, 0, count, 1, count, linear_part, d, step):
                    store(spread_out, at, LANES, part)
                    at += step
        for line in range(0, linear, _STRIP):
            for d in range(0, step, LANES):
                at = line * step + d
                for part in _strip(linear_part, line, 1, step, count, spread_out, d, step):
                    store(posterior, at, LANES, load(posterior, at, LANES) + part)
                    at += step
        for pair in range(pair_count):
            one, other, between = get(pairs, pair), get(pairs, pair_count + pair), 0.0
            for at in range(0, count * step, step):
                between += get(linear_part, at + one) * get(spread_out, at + other)
            put(added, level * pair_count + pair, between)
