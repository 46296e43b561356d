"""The form of a number's effect, from a sample of the series."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.forms import Curve, Slope

_LEAST_KNOTS, _MOST_KNOTS, _KNOTS_A_REACH = 16, 40, 4
# A positive number that varies more than so many times within a series, such as the degrees
# Celsius of a mild place, has no meaningful percentage.
_MOST_RATIO = 8.0
_NOTHING_SOLD, _FAR_FROM_ZERO = 0.9, 3.0


def form_of_number(column: int, values: Array, labels: Array, ends: Array) -> Slope | Curve:
    """`values` and `labels` are (series, times), with NaN for gaps.

    `ends` has the least, the least positive and the greatest value of all series.
    """
    least, least_positive, greatest = ends
    values = np.where(np.isnan(labels), np.nan, values)
    is_flag = np.isin(ends[[0, 2]], (0, 1)).all() and not np.nansum(values % 1)
    if is_flag or least == greatest:
        return Slope(column)
    has_zero_apart = bool(least == 0 < least_positive < greatest) and _is_zero_apart(values, labels)
    if has_zero_apart:
        values, least = np.where(values > 0, values, np.nan), least_positive
    values = values[~np.isnan(values).all(axis=1)]
    ranges = np.nanmin(values, axis=1), np.nanmax(values, axis=1)
    is_logged = bool(least > 0 and np.median(ranges[1] / ranges[0]) < _MOST_RATIO)
    is_logged |= has_zero_apart
    axis = np.log if is_logged else np.asarray
    lengths = axis(ranges[1]) - axis(ranges[0])
    whole = axis(np.array([least, greatest]))
    reach = float(np.median(lengths[lengths > 0]) if lengths.any() else np.ptp(whole))
    inner = _inner_knots(np.append(axis(values[~np.isnan(values)]), whole), reach)
    outer = reach * np.arange(1, Curve.OUTER_KNOTS + 1) / Curve.OUTER_KNOTS
    knots = np.concatenate([inner[0] - outer[::-1], inner, inner[-1] + outer])
    knots = np.exp(knots) if is_logged else knots
    if has_zero_apart:
        knots = np.concatenate([[0, knots[0] / 1000], knots])
    return Curve(column, tuple(knots.tolist()), is_logged, has_zero_apart, reach)


def _is_zero_apart(values: Array, labels: Array) -> bool:
    """Exports give a price of 0 where nothing was sold, or where it is not known."""
    positive, at_zero = values[values > 0], labels[values == 0]
    if not len(positive) or not len(at_zero):
        return False
    is_far = positive.min() > _FAR_FROM_ZERO * np.ptp(positive)
    is_unsold = np.mean(at_zero == 0) > max(
        _NOTHING_SOLD, (1 + np.mean(labels[values > 0] == 0)) / 2
    )
    return bool(is_far or is_unsold)


def _inner_knots(places: Array, reach: float) -> Array:
    """Halfway between even steps and quantiles. With few distinct values, each has one."""
    distinct, counts = np.unique(places, return_counts=True)
    count = int(np.clip(_KNOTS_A_REACH * np.ptp(distinct) / reach, _LEAST_KNOTS, _MOST_KNOTS))
    if len(distinct) <= count // 2:
        return distinct
    # A value that most rows have, such as no rain, needs no more knots than any other.
    ranks = np.minimum(counts, counts.sum() / count).cumsum()
    shares = (ranks - ranks[0]) / np.ptp(ranks) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.interp(np.linspace(0, 2, count), shares, distinct)
