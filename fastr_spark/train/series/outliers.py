"""Wild labels, and bad stretches that have ended. Medians find both."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import WILD
from fastr_spark.train.series.parts import Parts, quantiles, running_medians
from fastr_spark.train.series.pool import LEAST_SERIES, Pool
from fastr_spark.train.series.seasons import by_turn, sparse_effects

# Half the windows of the medians: in turns, in steps, and in twelfths of the longest season.
_HALF_TURNS, _HALF_STEPS, _HALF_TWELFTHS = 3, 6, 12
_POWER, _QUIET = 1.4, 0.01
# Medians fit a short series too closely, so its limit is too tight to report by.
_BEYOND_DOUBT = 1.5


def start_seasons(parts: Parts, numbers: Sequence[int], pool: Pool) -> None:
    """From each knot's median over the turns around it, so that an outlier hides nowhere.

    A series with too few turns for that takes the median over the series. So a spike that most of
    them share is no outlier, even if it was seen once.
    """
    for number in numbers:
        cycle = parts.design.cycles[number]
        values, weights = parts.cells(number)
        if cycle.is_sparse:
            knots = np.arange(values.shape[1]) % cycle.knots
            parts.set_cells(number, sparse_effects(values, weights, cycle.knots)[:, knots])
            continue
        values[weights <= 0] = np.nan
        medians = np.nan_to_num(running_medians(values, _HALF_TURNS, cycle.knots, False))
        shared = pool.learnt(f"start{number}", partial(_over_series, values, cycle.knots))
        shared = shared[np.arange(values.shape[1]) % cycle.knots]
        has_turns = (parts.counts > 1.9 * cycle.steps)[:, None]
        parts.set_cells(number, np.where(has_turns, medians, shared))


def _over_series(values: Array, knots: int) -> Array:
    """(knots,), from `values` (series, cells) with NaN for gaps."""
    by_knot = by_turn(values, knots, np.nan).reshape(-1, knots).T
    has_series = (len(values) >= LEAST_SERIES) & (
        np.count_nonzero(~np.isnan(by_knot), axis=1) >= LEAST_SERIES
    )
    return quantiles(by_knot, 0.5)[:, 0] * has_series


def tame(parts: Parts) -> Array:
    """Pull wild labels in, the wildest furthest, and mark where a level jumps for good.

    Returns the labels that are outliers beyond doubt: (series, times).
    """
    design, effect = parts.design, parts.effect()
    plain = np.where(parts.known, design.remove(parts.labels, effect), np.nan)
    level = running_medians(plain, _HALF_STEPS)
    expected, power = design.combine(level, effect), _POWER * design.multiplies
    errors, unit = parts.labels - expected, parts.unit(expected, power)
    limit = _limit(errors / unit, 0.85, 1.3)
    excess = np.abs(errors) / unit / limit * ~parts.is_intermittent[:, None]
    moves = _pulled(errors, excess)
    # Half a year of days is no outlier among its neighbours, but it is among two years.
    stride = int(max((each.steps for each in design.cycles), default=0) / 12)
    if stride and parts.times > 2.5 * _HALF_TWELFTHS * stride:
        usual = running_medians(level[:, ::-stride], _HALF_TWELFTHS).repeat(stride, axis=1)
        usual = usual[:, parts.times - 1 :: -1]
        errors, unit = level - usual, parts.unit(usual, power)
        limit = np.maximum(_limit(errors / unit, 0.75, 0.7), limit)
        lasting = np.abs(errors) / unit / limit * ~parts.is_intermittent[:, None]
        pulled, excess = _pulled(errors, lasting), np.fmax(excess, lasting)
        moves, level = moves + pulled * (effect if design.multiplies else 1), level + pulled
    parts.jumps |= _jumps(plain, level, parts.unit(level, power)) & ~parts.is_intermittent[:, None]
    parts.labels = parts.labels + moves
    if design.multiplies:
        parts.labels = np.maximum(parts.labels, 0)
    return np.asarray(excess > _BEYOND_DOUBT)


def _limit(errors: Array, share: float, deviations: float) -> Array:
    """This `share` of the errors is taken to lie within so many standard `deviations`."""
    return np.maximum(WILD * quantiles(np.abs(errors), share) / deviations, _QUIET)


def _pulled(errors: Array, excess: Array) -> Array:
    return np.where(excess > 1, errors * (1 / np.maximum(excess, 1) ** 2 - 1), 0)


def _jumps(labels: Array, level: Array, unit: Array) -> Array:
    """Where a running median moves in one step by more than the labels usually do."""
    found = np.zeros(labels.shape, bool)
    if labels.shape[1] > 2 * _HALF_STEPS:
        changes, unit = np.diff(labels), np.maximum(unit[:, 1:], unit[:, :-1])
        drift = quantiles(changes / unit, 0.5)
        limit = _limit(changes / unit - drift, 0.85, 1.44)
        found[:, 1:] = np.abs(np.diff(level) / unit - drift) > limit
    return found
