"""Adam's update of the rows that a minibatch touched."""

import numpy as np

from fastr_spark.spec.arrays import Array
from fastr_spark.train.kernels.compiler import compiled


@compiled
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
