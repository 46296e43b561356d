"""Families for measurements and amounts."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import SCALE, Ancillary, Family, Support, Values, trigamma

# Staged labels are float32, so a smaller residual scale would be rounding alone.
_RESIDUAL_SCALE = Ancillary(SCALE, "log", 5e-8, 1e3, has_units=True)


class Gaussian(Family):
    """`scale` is the standard deviation."""

    name = "gaussian"
    links = ("identity", "log", "inverse")
    support = Support("any finite number")
    ancillaries: ClassVar[tuple[Ancillary, ...]] = (_RESIDUAL_SCALE,)
    shifts = True
    weight_power = 0.5

    def log_density(self, y: Array, at: Values) -> Array:
        z = (y - at[MEAN]) * (1 / at[SCALE])
        return -0.5 * z * z - np.log(at[SCALE] * np.sqrt(2 * np.pi))

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return at[MEAN] + at[SCALE] * special.ndtri(probability)

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        residual, precision = y - at[MEAN], 1 / at[SCALE] ** 2
        if parameter == MEAN:
            return residual * precision, precision
        return (residual * residual * precision - 1) * (1 / at[SCALE]), 2 * precision

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: variance**0.5}

    def dispersion(self, at: Values) -> Array:
        return at[SCALE] ** 2

    def variance(self, at: Values) -> Array:
        return at[SCALE] ** 2

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return (special.ndtr((y - at[MEAN]) / at[SCALE]),) * 2


class StudentT(Gaussian):
    """`mean + scale * t`, where t has `df` degrees of freedom."""

    name = "student_t"
    ancillaries = (_RESIDUAL_SCALE, Ancillary("df", "above_two", 2.01, 200, takes_formula=False))

    def log_density(self, y: Array, at: Values) -> Array:
        df, z = at["df"], (y - at[MEAN]) / at[SCALE]
        constant = special.betaln(df / 2, 0.5) + np.log(at[SCALE] * np.sqrt(df))
        return -(df + 1) / 2 * np.log1p(z * z / df) - constant

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return at[MEAN] + at[SCALE] * special.stdtrit(at["df"], probability)

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        if parameter == "df":
            return self.numeric_score(parameter, y, at)
        df, scale = at["df"], at[SCALE]
        z = (y - at[MEAN]) / scale
        influence = (df + 1) * z / (df + z * z)
        if parameter == MEAN:
            # On average this is the expected information, but a wild label has next to none. With
            # the same for every row, a level whose rows all lie far off would never reach them.
            return influence / scale, (df + 1) ** 2 / ((df + 3) * (df + z * z) * scale**2)
        return (influence * z - 1) / scale, 2 * df / (df + 3) / scale**2

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: variance**0.5, "df": 5.0}

    def variance(self, at: Values) -> Array:
        return at[SCALE] ** 2 * at["df"] / (at["df"] - 2)

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return (special.stdtr(at["df"], (y - at[MEAN]) / at[SCALE]),) * 2


class Gamma(Family):
    """The variance is `scale * mean ** 2`."""

    name = "gamma"
    links = ("log", "inverse", "identity")
    support = Support("a number above 0 (family 'tweedie' also takes 0)", 0, takes_ends=False)
    ancillaries = (Ancillary(SCALE, "log", 1e-8, 1e3),)
    weight_power, takes_pearson = 1.0, True

    def log_density(self, y: Array, at: Values) -> Array:
        shape, ratio = 1 / at[SCALE], y / at[MEAN]
        return shape * (np.log(shape * ratio) - ratio) - np.log(y) - special.gammaln(shape)

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return special.gammaincinv(1 / at[SCALE], probability) * at[MEAN] * at[SCALE]

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        shape, ratio = 1 / at[SCALE], y / at[MEAN]
        if parameter == MEAN:
            return shape * (ratio - 1) / at[MEAN], shape / at[MEAN] ** 2
        by_shape = np.log(shape * ratio) + 1 - ratio - special.digamma(shape)
        information = np.maximum(trigamma(shape) - 1 / shape, 0.5 / shape**2)
        return -(shape**2) * by_shape, shape**4 * information

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: variance / mean**2}

    def variance(self, at: Values) -> Array:
        return at[SCALE] * at[MEAN] ** 2

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return (special.gammainc(1 / at[SCALE], y / (at[MEAN] * at[SCALE])),) * 2

    def dispersion(self, at: Values) -> Array:
        return at[SCALE]


class Tweedie(Family):
    """A Poisson number of gamma amounts. The variance is `scale * mean ** power`."""

    name = "tweedie"
    links = ("log", "sqrt", "inverse", "identity")
    support = Support("a number of 0 or more", 0)
    ancillaries = (
        Ancillary(SCALE, "log", 1e-12, 1e12),
        Ancillary("power", "one_to_two", 1.05, 1.95, takes_formula=False),
    )
    weight_power, takes_pearson = 1.0, True

    def log_density(self, y: Array, at: Values) -> Array:
        return self._kernel(y, at) + self._series(y, at)[0]

    def _kernel(self, y: Array, at: Values) -> Array:
        mean, p = at[MEAN], at["power"]
        return mean ** (1 - p) * (y / (1 - p) - mean / (2 - p)) / at[SCALE]

    def _series(self, y: Array, at: Values) -> tuple[Array, Array]:
        """The log of the density's series, and the expected number of amounts given y."""
        p, positive = at["power"], y > 0
        amount, scale = y[positive], np.broadcast_to(at[SCALE], y.shape)[positive]
        shape = (2 - p) / (p - 1)
        log_z = shape * np.log(amount / (p - 1)) - (1 + shape) * np.log(scale) - np.log(2 - p)
        peak = amount ** (2 - p) / (scale * (2 - p))
        counts, stride = _counts_around(peak, np.sqrt(peak / (1 + shape)))
        logs = counts * log_z - special.gammaln(counts + 1) - special.gammaln(shape * counts)
        largest = logs.max(axis=0)
        shares = np.exp(logs - largest)
        total = shares.sum(axis=0)
        series, expected = np.zeros(y.shape), np.zeros(y.shape)
        series[positive] = largest + np.log(total * stride / amount)
        expected[positive] = (shares * counts).sum(axis=0) / total
        return series, expected

    def variance(self, at: Values) -> Array:
        return at[SCALE] * at[MEAN] ** at["power"]

    def _distribution_function(self, at: Values) -> Callable[[Array], Array]:
        mean, scale, p = np.broadcast_arrays(np.atleast_1d(at[MEAN]), at[SCALE], at["power"])
        rate = mean ** (2 - p) / (scale * (2 - p))
        size = scale * (p - 1) * mean ** (p - 1)
        counts, stride = _counts_around(rate, np.sqrt(rate))
        chances = stride * np.exp(counts * np.log(rate) - rate - special.gammaln(counts + 1))
        shapes = counts * (2 - p) / (p - 1)
        return lambda y: np.exp(-rate) + (chances * special.gammainc(shapes, y / size)).sum(axis=0)

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        through = self._distribution_function(at)(y)
        return through * (y > 0), through

    def quantile(self, probability: float | Array, at: Values) -> Array:
        high = np.atleast_1d(at[MEAN] + np.sqrt(self.variance(at) / (1 - probability)))
        low, chance = np.zeros(high.shape), self._distribution_function(at)
        for _ in range(30):
            middle = (low + high) / 2
            short = chance(middle) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        mean, scale, p = at[MEAN], at[SCALE], at["power"]
        if parameter == MEAN:
            precision = 1 / (scale * mean**p)
            return (y - mean) * precision, precision
        if parameter == "power":
            return self.numeric_score(parameter, y, at)
        score = -(self._kernel(y, at) + self._series(y, at)[1] / (p - 1)) / scale
        # Approximate: about 1/2 for many amounts a row, and the chance of any for very few.
        rate = mean ** (2 - p) / (scale * (2 - p))
        return score, (0.5 + 1 / (1 + rate)) * -np.expm1(-rate / (p - 1)) / scale**2

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: variance / mean**1.5, "power": 1.5}

    def dispersion(self, at: Values) -> Array:
        return at[SCALE]


def _counts_around(peak: Array, spread: Array) -> tuple[Array, Array]:
    """Whole numbers (24, rows) that cover a bell-shaped series, and the stride between them."""
    stride = np.maximum(np.ceil(0.6 * spread), 1)
    start = np.maximum(np.round(peak) - 10 * stride, 1)
    return start + stride * np.arange(24.0)[:, None], stride
