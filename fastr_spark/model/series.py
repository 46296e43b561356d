"""Rows that follow each other in time: their step, their correlated errors, and how sure a
forecast of them is."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastr_spark.formula.terms import Key, Serial
from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands, between_anchors
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.families import Family

SERIES = "series"
"""The name of their table. Its weights are a series's last staged time, its last standardised
residual, and its noise as a multiple of the model's."""
LAST_TIME, LAST_RESIDUAL, NOISE_MULTIPLE = range(3)
_NEW_SERIES = np.array([-1e30, 0.0, 1.0])
HISTORY, OUTLIERS = "history", "outliers"
"""Further columns of that table under the filters, whose weights the module `bands` lays out."""
NEW_SERIES_ARRAY, TIMETABLE, POOL = "series/prior_mean", "timetable", "pool/"
"""The filters' arrays."""
GAP = "gap"
"""A staged column: the steps since the row before, or 0 for a series's first row."""
_ROUNDS_WITHIN = 0.15
_SKEWED_SHAPES = np.geomspace(1e-4, 4, 120)


def before(column: str) -> str:
    """The staged column that holds the value of the row before."""
    return f"before_{column}"


@dataclass(frozen=True)
class Horizon:
    steps: int
    variance_factor: float = 1.0
    growth: float = 1.0
    """Before format 4, these two calibrated a formula's bands. Below 1, `growth` multiplies the
    part that the model's terms add, and above 1 the noise at the last step."""
    times: tuple[float, ...] = ()
    """Those to forecast. A model of format 2 has none, and goes on by even steps."""
    correlations: tuple[float, ...] = ()
    """Of errors: between any two series, and then between those that share each part of the key."""
    bands: Bands | None = None
    """Those of the filters."""
    anchors: tuple[int, ...] = (1,)
    widths: tuple[float, ...] = (1.0,)
    """A formula's factor on its standard deviations, at each of those steps ahead."""


@dataclass(frozen=True)
class Series:
    time: Input
    """From 0 to 1 over the training rows."""
    key: Key
    kinds: tuple[str, ...]
    step: float
    """In the time's units. Months count at their mean length."""
    months: int = 0
    """Those of one step, if it is a number of calendar months."""
    serial: bool = False
    horizon: Horizon | None = None

    @property
    def term(self) -> str:
        return str(Serial(self.time.variable, self.key))

    def steps(self, span: Array) -> Array:
        """In a span of staged time."""
        return whole_steps(span * (self.time.scale / self.step))


def new_series(arrays: Mapping[str, Array]) -> Array:
    """The weights of a series that the fit has not seen."""
    return arrays.get(NEW_SERIES_ARRAY, _NEW_SERIES)


def packed_history(values: Array) -> bytes:
    """From a series's (1 + covariates, times), without the times before its first label."""
    return values[:, np.argmax(~np.isnan(values[0])) :].astype("<f4").tobytes()


def unpacked_history(cell: bytes, lines: int) -> Array:
    return np.frombuffer(cell, "<f4").reshape(lines, -1)


def whole_steps(steps: Array) -> Array:
    """Months and daylight saving make equal steps differ a little."""
    nearest = np.round(steps)
    return np.where((np.abs(steps - nearest) < _ROUNDS_WITHIN) & (nearest > 0), nearest, steps)


def carried(correlation: float, steps: Array) -> Array:
    """The correlation of errors so many steps apart, and 0 unless that is ahead."""
    ahead = (steps > 1e-2) & (steps < 1e6)
    steps = np.where(ahead, steps, 1.0)
    return ahead * abs(correlation) ** steps * (np.cos(np.pi * steps) if correlation < 0 else 1)


def forecast_variance(horizon: Horizon, noise: Array, unknown: Array, ahead: Array) -> Array:
    """`unknown` is the variance of the mean, and `ahead` the steps past the training rows."""
    share = np.maximum(ahead - 1, 0) / max(horizon.steps - 1, 1)
    grown = noise * (1 + max(horizon.growth - 1, 0) * share) + min(horizon.growth, 1) * unknown
    width = np.array(horizon.widths) @ between_anchors(horizon.anchors, ahead)
    return np.asarray(horizon.variance_factor * grown * width**2)


def quantile_by_moments(family: Family, probability: float, mean: Array, variance: Array) -> Array:
    """Normal, or gamma by Wilson and Hilferty's cube for amounts that cannot be negative."""
    z, support = special.ndtri(probability), family.support
    if (support.low, support.high) != (0, np.inf):
        return np.clip(mean + z * np.sqrt(variance), support.low, support.high)
    spread = variance / np.maximum(9 * mean * mean, 1e-300)
    # The cube fails for very skewed amounts, whose quantiles come from a table instead.
    exact = special.gammaincinv(_SKEWED_SHAPES, probability) / _SKEWED_SHAPES
    skewed = np.interp(-np.log(9 * spread + 1e-300), np.log(_SKEWED_SHAPES), exact)
    cube = np.maximum(1 - np.minimum(spread, 1) + z * np.sqrt(np.minimum(spread, 1)), 0) ** 3
    found = mean * np.where(9 * spread * _SKEWED_SHAPES[-1] > 1, skewed, cube)
    return np.round(found) if family.discrete and family.has_likelihood else found
