"""The predictor of some rows, and its gradient."""

from fastr_spark.kernels.compiler import compiled, inner, u64
from fastr_spark.kernels.lanes import borrowed, get, load, prefetch, repeated, store, total
from fastr_spark.model.arrays import Array

_ROWS_IN_CACHE = 64


@compiled
def predict(
    pieces: Array, index: Array, value: Array, base: Array, weights: Array, eta: Array
) -> None:
    """`eta += sum_pieces sum_l B_l(x) sum_d prod_k T_k[level_k, l, d]`, for `eta` of (rows,)."""
    pieces, index, value, base, weights, eta = borrowed((pieces, index, value, base, weights, eta))
    for first in range(0, len(eta), _ROWS_IN_CACHE):
        stop = min(first + _ROWS_IN_CACHE, len(eta))
        add_pieces(pieces, index, value, base, weights, u64(first), u64(stop), eta)


@inner
def add_pieces(
    pieces: Array,
    index: Array,
    value: Array,
    base: Array,
    weights: Array,
    start: u64,
    stop: u64,
    eta: Array,
) -> None:
    """`predict`, for the rows from `start` to `stop`."""
    for number in range(len(pieces)):
        piece = pieces[number]
        slot, last, dim, count, sides = piece.slot, piece.last, piece.dim, piece.count, piece.sides
        a, start_a, b, start_b = piece.block_a, piece.start_a, piece.block_b, piece.start_b
        if count == sides == 1:
            for row in range(start, stop):
                eta[row] += value[slot, row] * weights[base[a, row] + start_a + index[slot, row]]
        elif sides == dim == 1 and count == 4:  # A spline's, which are too few for a vector.
            for row in range(start, stop):
                at = base[a, row] + start_a + index[slot, row]
                eta[row] += (
                    value[slot, row] * get(weights, at)
                    + value[slot + u64(1), row] * get(weights, at + u64(1))
                    + value[slot + u64(2), row] * get(weights, at + u64(2))
                    + value[last, row] * get(weights, at + u64(3))
                )
        else:
            for row in range(start, stop):
                at = index[slot, row] * dim
                product = repeated(value, slot, last, row, dim)
                product = product * load(weights, base[a, row] + start_a + at, count)
                if sides > 1:
                    product = product * load(weights, base[b, row] + start_b + at, count)
                    if sides > 2:
                        at_c = base[piece.block_c, row] + piece.start_c + at
                        product = product * load(weights, at_c, count)
                    if number == len(pieces) - 1:
                        ahead = min(row + u64(_ROWS_IN_CACHE), u64(len(eta) - 1))
                        prefetch(weights, base[a, ahead], start_a + piece.width)
                        prefetch(weights, base[b, ahead], start_b + piece.width)
                eta[row] += total(product)


@compiled
def backpropagate(
    pieces: Array, index: Array, value: Array, base: Array, weights: Array, slope: Array, out: Array
) -> None:
    """`out += d sum(slope * eta) / d weights`, for the `eta` of `predict`."""
    for first in range(0, len(slope), _ROWS_IN_CACHE):
        rows = u64(first), u64(min(first + _ROWS_IN_CACHE, len(slope)))
        for number in range(len(pieces)):
            piece = pieces[number]
            slot, last, dim, count, sides = (
                piece.slot,
                piece.last,
                piece.dim,
                piece.count,
                piece.sides,
            )
            a, start_a, b, start_b = piece.block_a, piece.start_a, piece.block_b, piece.start_b
            if count == sides == 1:
                for row in range(*rows):
                    out[base[a, row] + start_a + index[slot, row]] += value[slot, row] * slope[row]
                continue
            for row in range(*rows):
                at = index[slot, row] * dim
                at_a = base[a, row] + start_a + at
                gradient = repeated(value, slot, last, row, dim) * slope[row]
                if sides > 1:
                    at_b = base[b, row] + start_b + at
                    one, other = load(weights, at_a, count), load(weights, at_b, count)
                    if sides > 2:
                        at_c = base[piece.block_c, row] + piece.start_c + at
                        store(out, at_c, count, gradient * one * other + load(out, at_c, count))
                        gradient = gradient * load(weights, at_c, count)
                    store(out, at_b, count, gradient * one + load(out, at_b, count))
                    gradient = gradient * other
                    if number == len(pieces) - 1:
                        ahead = min(row + u64(_ROWS_IN_CACHE), u64(len(slope) - 1))
                        prefetch(out, base[a, ahead], start_a + piece.width)
                        prefetch(out, base[b, ahead], start_b + piece.width)
                store(out, at_a, count, gradient + load(out, at_a, count))
