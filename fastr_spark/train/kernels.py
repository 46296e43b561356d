"""The compiled inner loops.

Rows of a minibatch are described by four arrays:

- `index`, `value` (slots, rows): the non-zero basis functions of every term;
- `weights` (flat): the replicated weights, then the table rows that the minibatch looked up;
- `base` (blocks, rows): where in `weights` each row's level starts.

`terms` has one line a term: first slot, end slot, rank, number of sides, and for each of up to
three sides its block, where its weights start, and where their variances start.
Positions are unsigned, which spares numba its checks for negative indices.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from fastr_spark.spec.arrays import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ROWS_IN_CACHE = 256
i64 = np.int64


def _compiled(function: _Function) -> _Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        kernel = numba.njit(cache=".zip" not in __file__, **options)(function)
    except RuntimeError:  # No folder can hold the cache.
        kernel = numba.njit(**options)(function)
    return cast(_Function, kernel)


@_compiled
def deduplicate(codes: Array, table: Array, distinct: Array, inverse: Array) -> int:
    """Fill `distinct` and `inverse`, and count the distinct codes. `table` is a hash table of
    zeros, whose length is a power of two above that count."""
    mask = len(table) - 1
    found = 0
    for row in range(len(codes)):
        code = codes[row]
        place = (i64(code) * 2654435761) & mask
        while table[place] != 0 and distinct[table[place] - 1] != code:
            place = (place + 1) & mask
        if table[place] == 0:
            distinct[found] = code
            found += 1
            table[place] = found
        inverse[row] = table[place] - 1
    return found


@_compiled
def claim_positions(groups: Array, cursors: Array, positions: Array) -> None:
    """The step of a counting sort: each item takes the next position of its group."""
    for item in range(len(groups)):
        positions[item] = cursors[groups[item]]
        cursors[groups[item]] += 1


@_compiled
def predict(
    terms: Array, index: Array, value: Array, base: Array, weights: Array, eta: Array
) -> None:
    """Add the terms to `eta` (rows,)."""
    for first in range(0, len(eta), _ROWS_IN_CACHE):
        rows = np.uint32(first), np.uint32(min(first + _ROWS_IN_CACHE, len(eta)))
        for term in terms:
            dim, sides = i64(term[2]), term[3]
            base_a, base_b, base_c = base[term[4]], base[term[7]], base[term[10]]
            start_a, start_b, start_c = i64(term[5]), i64(term[8]), i64(term[11])
            for slot in range(term[0], term[1]):
                functions, values = index[slot], value[slot]
                if sides == 1:
                    for row in range(*rows):
                        eta[row] += values[row] * weights[i64(base_a[row]) + start_a + functions[row]]
                    continue
                for row in range(*rows):
                    at = np.uint64(functions[row] * dim)
                    a = np.uint64(base_a[row] + start_a) + at
                    b = np.uint64(base_b[row] + start_b) + at
                    total = np.float32(0)
                    if sides == 2:
                        for d in range(np.uint64(dim)):
                            total += weights[a + d] * weights[b + d]
                    else:
                        c = np.uint64(base_c[row] + start_c) + at
                        for d in range(np.uint64(dim)):
                            total += weights[a + d] * weights[b + d] * weights[c + d]
                    eta[row] += values[row] * total


@_compiled
def backpropagate(
    terms: Array, index: Array, value: Array, base: Array, weights: Array, slope: Array, out: Array
) -> None:
    """Add the derivative of `sum(slope * eta)` by `weights` to `out`."""
    for first in range(0, len(slope), _ROWS_IN_CACHE):
        rows = np.uint32(first), np.uint32(min(first + _ROWS_IN_CACHE, len(slope)))
        for term in terms:
            dim, sides = i64(term[2]), term[3]
            base_a, base_b, base_c = base[term[4]], base[term[7]], base[term[10]]
            start_a, start_b, start_c = i64(term[5]), i64(term[8]), i64(term[11])
            for slot in range(term[0], term[1]):
                functions, values = index[slot], value[slot]
                if sides == 1:
                    for row in range(*rows):
                        out[i64(base_a[row]) + start_a + functions[row]] += values[row] * slope[row]
                    continue
                for row in range(*rows):
                    at, pull = np.uint64(functions[row] * dim), values[row] * slope[row]
                    a = np.uint64(base_a[row] + start_a) + at
                    b = np.uint64(base_b[row] + start_b) + at
                    if sides == 2:
                        for d in range(np.uint64(dim)):
                            out[a + d] += pull * weights[b + d]
                            out[b + d] += pull * weights[a + d]
                    else:
                        c = np.uint64(base_c[row] + start_c) + at
                        for d in range(np.uint64(dim)):
                            out[a + d] += pull * weights[b + d] * weights[c + d]
                            out[b + d] += pull * weights[a + d] * weights[c + d]
                            out[c + d] += pull * weights[a + d] * weights[b + d]


@_compiled
def add_global_system(
    columns: Array, entries: Array, root: Array, pull: Array, gram: Array, gradient: Array
) -> None:
    """Add `X'WX` and `X'g`. X has `entries` at `columns`, both (slots, rows); `root` is the
    square root of W and `pull` is `g / root`."""
    slots = len(columns)
    for row in range(len(root)):
        for one in range(slots):
            column = columns[one, row]
            entry = np.float64(entries[one, row]) * root[row]
            gradient[column] += entry * pull[row]
            entry *= root[row]
            # Half of the diagonal and one triangle: the caller adds the transpose.
            gram[column, column] += 0.5 * entry * entries[one, row]
            for other in range(one):
                gram[column, columns[other, row]] += entry * entries[other, row]


@_compiled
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
    buffer: Array,
    product: Array,
    gram: Array,
    cross: Array,
    spread: Array,
) -> None:
    """Add each level's Newton system. Level i has the rows `bounds[i]` to `bounds[i + 1]`, and
    the first side of each term is its own.

    `gram` (levels, width, width) gets `Z'WZ`; `cross` (global + 1, levels, width) gets `X'WZ`
    and last `g'Z`; `spread` (levels, width) gets what the other sides' variances add to the
    diagonal. `buffer` (some rows, width) and `product` (width, width) are scratch space.
    """
    width = buffer.shape[1]
    flat, flat_product = buffer.reshape(-1), product.reshape(-1)
    for level in range(len(bounds) - 1):
        added, flat_gram = spread[level], gram[level].reshape(-1)
        for first in range(bounds[level], bounds[level + 1], len(buffer)):
            count = min(len(buffer), bounds[level + 1] - first)
            rows = np.uint32(first), np.uint32(first + count)
            for position in range(count * width):
                flat[position] = 0
            for term in terms:
                dim, sides = i64(term[2]), term[3]
                base_b, base_c = base[term[7]], base[term[10]]
                for slot in range(term[0], term[1]):
                    functions, values = index[slot], value[slot]
                    for row in range(*rows):
                        entry, at = values[row] * root[row], functions[row] * dim
                        own = np.uint64(term[5] + at)
                        z = np.uint64((i64(row) - first) * width) + own
                        if sides == 1:
                            flat[z] = entry
                            continue
                        mean_b = np.uint64(base_b[row] + at + term[8])
                        variance_b = np.uint64(base_b[row] + at + term[9])
                        if sides == 2:
                            for d in range(np.uint64(dim)):
                                flat[z + d] = entry * weights[mean_b + d]
                                added[own + d] += entry * entry * weights[variance_b + d]
                            continue
                        mean_c = np.uint64(base_c[row] + at + term[11])
                        variance_c = np.uint64(base_c[row] + at + term[12])
                        for d in range(np.uint64(dim)):
                            b, c = weights[mean_b + d], weights[mean_c + d]
                            v, w = weights[variance_b + d], weights[variance_c + d]
                            flat[z + d] = entry * b * c
                            added[own + d] += entry * entry * (b * b * w + c * c * v + v * w)
            filled = buffer[:count]
            np.dot(filled.T, filled, product)
            for position in range(width * width):
                flat_gram[position] += flat_product[position]
            for line in range(count):
                row = first + line
                for slot in range(len(columns) + 1):
                    column, factor = len(cross) - 1, np.float64(pull[row])
                    if slot < len(columns):
                        column, factor = columns[slot, row], np.float64(entries[slot, row]) * root[row]
                    for position in range(width):
                        cross[column, level, position] += factor * buffer[line, position]


@_compiled
def invert_levels(gram: Array, diagonal: Array, prior: Array, work: Array, out: Array) -> None:
    """`out[i]` (width, width) is the leading block of `inverse(prior + gram[i] + diag(diagonal[i]))`.

    `prior` and `work` are square, with a side that four divides; past `width`, `prior` holds
    constraints and padding. Gauss-Jordan, four pivots at a time, stays within the L1 cache and
    beats LAPACK on matrices this small.
    """
    size, width = len(prior), gram.shape[1]
    for level in range(len(gram)):
        for i in range(size):
            for j in range(size):
                work[i, j] = prior[i, j]
        for i in range(width):
            for j in range(width):
                work[i, j] += gram[level, i, j]
            work[i, i] += diagonal[level, i]
        for k in range(0, size, 4):
            for pivot in range(k, k + 4):
                reciprocal = 1 / work[pivot, pivot]
                work[pivot, pivot] = 1
                for j in range(size):
                    work[pivot, j] *= reciprocal
                for i in range(k, k + 4):
                    if i != pivot:
                        factor = work[i, pivot]
                        work[i, pivot] = 0
                        for j in range(size):
                            work[i, j] -= factor * work[pivot, j]
            p0, p1, p2, p3 = work[k], work[k + 1], work[k + 2], work[k + 3]
            for i in range(size):
                if i < k or i >= k + 4:
                    f0, f1, f2, f3 = work[i, k], work[i, k + 1], work[i, k + 2], work[i, k + 3]
                    work[i, k] = work[i, k + 1] = work[i, k + 2] = work[i, k + 3] = 0
                    for j in range(size):
                        work[i, j] -= f0 * p0[j] + f1 * p1[j] + f2 * p2[j] + f3 * p3[j]
        for i in range(width):
            for j in range(width):
                out[level, i, j] = work[i, j]


@_compiled
def add_rows(target: Array, positions: Array, rows: Array) -> None:
    """`target[positions] += rows`, where positions may repeat."""
    for row in range(len(positions)):
        position = np.uint32(positions[row])
        for column in range(rows.shape[1]):
            target[position, column] += rows[row, column]


@_compiled
def adam_rows(
    weights: Array,
    moments: Array,
    powers: Array,
    slots: Array,
    slope: Array,
    pressure: Array,
    shares: Array,
    centred: Array,
    means: Array,
    step_size: float,
) -> None:
    """One Adam step on the rows `slots` alone, with the gradient `slope + shares * pressure`.

    `moments` is (levels, 2, width), and `powers` (levels, 2) holds each level's own powers of
    the two decay rates. `centred` lists the (start, stop) of curves that keep a zero product
    with `means` (width,). `pressure` is used up.
    """
    one, keep_first, keep_second = np.float32(1), np.float32(0.9), np.float32(0.99)
    width = pressure.shape[1]
    for row in range(len(slots)):
        slot = np.uint32(slots[row])
        for column in range(width):
            pressure[row, column] = slope[row, column] + shares[row] * pressure[row, column]
        for curve in range(len(centred)):
            total = np.float32(0)
            for column in range(centred[curve, 0], centred[curve, 1]):
                total += pressure[row, column]
            for column in range(centred[curve, 0], centred[curve, 1]):
                pressure[row, column] -= total * means[column]
        # The floor keeps the powers clear of denormal numbers, which are slow.
        powers[slot, 0] = max(powers[slot, 0] * keep_first, np.float32(1e-9))
        powers[slot, 1] = max(powers[slot, 1] * keep_second, np.float32(1e-9))
        rate = np.float32(step_size) * np.sqrt(one - powers[slot, 1]) / (one - powers[slot, 0])
        for column in range(width):
            gradient = pressure[row, column]
            first = keep_first * moments[slot, 0, column] + (one - keep_first) * gradient
            second = keep_second * moments[slot, 1, column] + (one - keep_second) * gradient**2
            moments[slot, 0, column], moments[slot, 1, column] = first, second
            weights[slot, column] -= rate * first / (np.sqrt(second) + np.float32(1e-6))
        for curve in range(len(centred)):
            total = np.float32(0)
            for column in range(centred[curve, 0], centred[curve, 1]):
                total += weights[slot, column] * means[column]
            for column in range(centred[curve, 0], centred[curve, 1]):
                weights[slot, column] -= total
