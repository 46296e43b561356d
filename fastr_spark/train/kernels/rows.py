"""The predictor, its gradient, and the global Newton system of some rows."""

import numpy as np

from fastr_spark.spec.arrays import Array
from fastr_spark.train.kernels.compiler import compiled, i64, u64
from fastr_spark.train.kernels.lanes import LANES, load, prefetch, store, total

_ROWS_IN_CACHE = 64


@compiled
def predict(
    terms: Array, index: Array, value: Array, base: Array, weights: Array, eta: Array
) -> None:
    """Add the terms to `eta` (rows,)."""
    for first in range(0, len(eta), _ROWS_IN_CACHE):
        rows = u64(first), u64(min(first + _ROWS_IN_CACHE, len(eta)))
        for term in range(len(terms)):
            dim, sides = terms[term, 2], terms[term, 3]
            block_a, block_b, block_c = terms[term, 4], terms[term, 7], terms[term, 10]
            start_a, start_b, start_c = terms[term, 5], terms[term, 8], terms[term, 11]
            slots = terms[term, 0], terms[term, 1]
            if sides == 1:
                for slot in range(*slots):
                    for row in range(*rows):
                        at = base[block_a, row] + start_a + index[slot, row]
                        eta[row] += value[slot, row] * weights[at]
                continue
            for d in range(0, i64(dim), LANES):
                count = i64(dim) - d
                for row in range(*rows):
                    if term == len(terms) - 1:
                        ahead = min(row + u64(_ROWS_IN_CACHE), u64(len(eta) - 1))
                        prefetch(weights, base[block_a, ahead], start_a + terms[term, 13])
                        prefetch(weights, base[block_b, ahead], start_b + terms[term, 13])
                    a, b = base[block_a, row] + start_a, base[block_b, row] + start_b
                    sums = load(weights, 0, 0)
                    for slot in range(*slots):
                        at = index[slot, row] * dim + u64(d)
                        product = load(weights, a + at, count) * load(weights, b + at, count)
                        if sides == 3:
                            c = base[block_c, row] + start_c
                            product = product * load(weights, c + at, count)
                        sums = product * value[slot, row] + sums
                    eta[row] += total(sums)


@compiled
def backpropagate(
    terms: Array, index: Array, value: Array, base: Array, weights: Array, slope: Array, out: Array
) -> None:
    """Add the derivative of `sum(slope * eta)` by `weights` to `out`."""
    for first in range(0, len(slope), _ROWS_IN_CACHE):
        rows = u64(first), u64(min(first + _ROWS_IN_CACHE, len(slope)))
        for term in range(len(terms)):
            dim, sides = terms[term, 2], terms[term, 3]
            block_a, block_b, block_c = terms[term, 4], terms[term, 7], terms[term, 10]
            start_a, start_b, start_c = terms[term, 5], terms[term, 8], terms[term, 11]
            for slot in range(terms[term, 0], terms[term, 1]):
                if sides == 1:
                    for row in range(*rows):
                        at = base[block_a, row] + start_a + index[slot, row]
                        out[at] += value[slot, row] * slope[row]
                    continue
                for d in range(0, i64(dim), LANES):
                    count = i64(dim) - d
                    for row in range(*rows):
                        at, pull = index[slot, row] * dim + u64(d), value[slot, row] * slope[row]
                        at_a, at_b = (
                            base[block_a, row] + start_a + at,
                            base[block_b, row] + start_b + at,
                        )
                        a, b = load(weights, at_a, count), load(weights, at_b, count)
                        if sides == 3:
                            at_c = base[block_c, row] + start_c + at
                            store(out, at_c, count, a * b * pull + load(out, at_c, count))
                            c = load(weights, at_c, count)
                            a, b = a * c, b * c
                        store(out, at_a, count, b * pull + load(out, at_a, count))
                        store(out, at_b, count, a * pull + load(out, at_b, count))


@compiled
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
