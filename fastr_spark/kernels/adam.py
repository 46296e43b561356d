"""Adam's update of the rows that a minibatch touched."""

import numpy as np

from fastr_spark.kernels.compiler import compiled, i64, inner
from fastr_spark.kernels.lanes import (
    LANES,
    aligned,
    load,
    prefetch,
    square_root,
    store,
    total,
    whole_vectors,
)
from fastr_spark.model.arrays import Array

_ROWS_AHEAD = 6


def row_room(width: int) -> Array:
    return aligned((1, whole_vectors(width)), np.float32)


@compiled
def adam_rows(
    weights: Array,
    moments: Array,
    powers: Array,
    slots: Array,
    slope: Array,
    prior_gradient: Array,
    shares: Array,
    constraints: Array,
    directions: Array,
    step_size: float,
    room: Array,
) -> None:
    """One Adam step on the rows `slots` alone, with `g = slope + shares * prior_gradient`:

        m = 0.9 m + 0.1 g,  v = 0.99 v + 0.01 g^2
        weights -= step_size * sqrt(1 - 0.99^t) / (1 - 0.9^t) * m / (sqrt(v) + 1e-6)

    `moments` is (levels, 2, width), and `powers` (levels, 2) holds each level's own powers of
    the two decay rates. The weights keep a zero product with `constraints` (curves, width), by
    moving along `directions`. `room` comes from `row_room`.
    """
    one, keep_first, keep_second = np.float32(1), np.float32(0.9), np.float32(0.99)
    width = prior_gradient.shape[1]
    for row in range(len(slots)):
        ahead = i64(slots[min(row + _ROWS_AHEAD, len(slots) - 1)])
        prefetch(weights, ahead * width, width)
        prefetch(moments, 2 * ahead * width, 2 * width)
        prefetch(powers, 2 * ahead, 1)
        slot, prior_at, slope_at = i64(slots[row]), row * width, row * slope.shape[1]
        weights_at, first_at, second_at = slot * width, 2 * slot * width, (2 * slot + 1) * width
        # The floor keeps the powers clear of denormal numbers, which are slow.
        powers[slot, 0] = max(powers[slot, 0] * keep_first, np.float32(1e-9))
        powers[slot, 1] = max(powers[slot, 1] * keep_second, np.float32(1e-9))
        rate = np.float32(step_size) * np.sqrt(one - powers[slot, 1]) / (one - powers[slot, 0])
        for d in range(0, width, LANES):
            shrinkage = load(prior_gradient, prior_at + d, width - d) * shares[row]
            store(room, d, LANES, shrinkage + load(slope, slope_at + d, width - d))
        for curve in range(len(constraints)):
            _project(room, width, directions, constraints, curve)
        for d in range(0, width, LANES):
            count, gradient = width - d, load(room, d, LANES)
            first = load(moments, first_at + d, count) * keep_first + gradient * (one - keep_first)
            second = load(moments, second_at + d, count) * keep_second
            second = second + gradient * gradient * (one - keep_second)
            store(moments, first_at + d, count, first)
            store(moments, second_at + d, count, second)
            change = first * rate / (square_root(second) + 1e-6)
            store(room, d, LANES, load(weights, weights_at + d, count) - change)
        for curve in range(len(constraints)):
            _project(room, width, constraints, directions, curve)
        for d in range(0, width, LANES):
            store(weights, weights_at + d, width - d, load(room, d, LANES))


@inner
def _project(vector: Array, width: int, measures: Array, moves: Array, curve: int) -> None:
    """`vector -= (measures[curve] @ vector) * moves[curve]`."""
    sums = load(vector, 0, 0)
    for d in range(0, width, LANES):
        sums = load(vector, d, LANES) * load(measures, curve * width + d, width - d) + sums
    amount = total(sums)
    for d in range(0, width, LANES):
        move = load(moves, curve * width + d, width - d) * amount
        store(vector, d, LANES, load(vector, d, LANES) - move)
