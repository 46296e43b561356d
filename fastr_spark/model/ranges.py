"""The stretch of an axis on which a level has training rows. Beyond it, its curve is a guess."""

from collections.abc import Mapping, Sequence

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.columns.inputs import Input

_ROUNDING = 2e-7
"""Of a staged value in float32."""


def empty_ranges(levels: int, axes: Sequence[Input]) -> Array:
    """(levels, axes, 2), which any value widens."""
    return np.tile(np.array([np.inf, -np.inf], np.float32), (levels, len(axes), 1))


def widen(ranges: Array, slots: Array, lows: Sequence[Array], highs: Sequence[Array]) -> None:
    """`lows` and `highs` have an array for each axis, with a value for each of the `slots`."""
    for axis, (low, high) in enumerate(zip(lows, highs, strict=True)):
        np.minimum.at(ranges[:, axis, 0], slots, low.astype(np.float32, copy=False))
        np.maximum.at(ranges[:, axis, 1], slots, high.astype(np.float32, copy=False))


def ranges_of(levels: int, slots: Array, axes: Sequence[Input], columns: Columns) -> Array:
    """(levels, axes, 2), from rows that each have the slot of their level."""
    ranges, values = empty_ranges(levels, axes), [columns[axis.name] for axis in axes]
    widen(ranges, slots, values, values)
    return ranges


def in_range(ranges: Array, axes: Sequence[Input], points: Mapping[Input, Array]) -> Array:
    """(levels, points): 1 or 0, and NaN where a level's range is not known.

    `ranges` is (levels, 2 * axes). `points` has staged values of some of the axes.
    """
    inside = np.ones((len(ranges), 1))
    for axis, values in points.items():
        if axis in axes:
            low, high = (ranges[:, [2 * axes.index(axis) + end]] for end in (0, 1))
            is_between = (low - _ROUNDING <= values) & (values <= high + _ROUNDING)
            inside = inside * np.where(np.isnan(low), np.nan, is_between)
    return inside
