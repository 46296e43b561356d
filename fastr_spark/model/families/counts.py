"""Families for counts and yes-or-no labels."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import SCALE, TRIALS, Ancillary, Family, Support, Values


class Binomial(Family):
    """The label is the share of successes, and the trials multiply a row's weight."""

    name = "binomial"
    links = ("logit", "probit", "cloglog", "cauchit", "log")
    support = Support("a share from 0 to 1, or a count up to the value of trialsCol", 0, 1)
    discrete, canonical_link = True, "logit"
    takes_trials: ClassVar[bool] = True

    def log_density(self, y: Array, at: Values) -> Array:
        return y * np.log(at[MEAN]) + (1 - y) * np.log1p(-at[MEAN])

    def variance(self, at: Values) -> Array:
        return at[MEAN] * (1 - at[MEAN])

    def _trials(self, at: Values) -> Array:
        return np.maximum(np.round(at.get(TRIALS, np.ones(()))), 1)

    def _up_to(self, k: Array, at: Values) -> Array:
        return special.betainc(np.maximum(self._trials(at) - k, 1e-300), k + 1, 1 - at[MEAN])

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return count_chances(partial(self._up_to, at=at), y * self._trials(at))

    def quantile(self, probability: float | Array, at: Values) -> Array:
        trials = self._trials(at)
        return (
            count_quantile(partial(self._up_to, at=at), probability, trials + 0 * at[MEAN]) / trials
        )

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        precision = 1 / (at[MEAN] * (1 - at[MEAN]))
        return (y - at[MEAN]) * precision, precision


class Bernoulli(Binomial):
    name, takes_trials = "bernoulli", False
    support = Support("0 or 1 (family 'binomial' takes shares)", 0, 1, only_ends=True)


class Poisson(Family):
    name = "poisson"
    links = ("log", "sqrt", "identity")
    support = Support("a number of 0 or more", 0)
    discrete, may_inflate = True, True
    canonical_link: ClassVar[str | None] = "log"

    def log_density(self, y: Array, at: Values) -> Array:
        return y * np.log(at[MEAN]) - at[MEAN] - special.gammaln(y + 1)

    def variance(self, at: Values) -> Array:
        return at[MEAN]

    def _up_to(self, k: Array, at: Values) -> Array:
        return special.gammaincc(k + 1, at[MEAN])

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return count_chances(partial(self._up_to, at=at), y)

    def quantile(self, probability: float | Array, at: Values) -> Array:
        bound = at[MEAN] + np.sqrt(self.variance(at) / (1 - probability))
        return count_quantile(partial(self._up_to, at=at), probability, bound)

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        return y / at[MEAN] - 1, 1 / at[MEAN]


class NegativeBinomial(Poisson):
    """The variance is `mean + scale * mean ** 2`; mgcv's theta is `1 / scale`."""

    name = "negbin"
    canonical_link = None
    ancillaries = (Ancillary(SCALE, "log", 1e-6, 1e3),)

    def log_density(self, y: Array, at: Values) -> Array:
        size, excess = 1 / at[SCALE], at[SCALE] * at[MEAN]
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return ways + y * np.log(excess) - (y + size) * np.log1p(excess)

    def variance(self, at: Values) -> Array:
        return at[MEAN] * (1 + at[SCALE] * at[MEAN])

    def _up_to(self, k: Array, at: Values) -> Array:
        return special.betainc(1 / at[SCALE], k + 1, 1 / (1 + at[SCALE] * at[MEAN]))

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        mean, size, excess = at[MEAN], 1 / at[SCALE], at[SCALE] * at[MEAN]
        if parameter == MEAN:
            precision = 1 / (mean * (1 + excess))
            return (y - mean) * precision, precision
        by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(excess)
        by_size = by_size + (mean - y) / (size + mean)
        # The exact information is an infinite sum. This is its limit for a small scale.
        return -(size**2) * by_size, 0.5 * (size * excess / (1 + excess)) ** 2

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: min(max((variance - mean) / mean**2, 0.1), 2.0)}


def count_chances(cdf: Callable[[Array], Array], count: Array) -> tuple[Array, Array]:
    count = np.round(count)
    return np.where(count > 0, cdf(np.maximum(count - 1, 0)), 0), cdf(count)


def count_quantile(
    cdf: Callable[[Array], Array], probability: float | Array, bound: Array
) -> Array:
    """The least count up to `bound` whose distribution function reaches the probability."""
    low, high = np.full(np.shape(bound), -1.0), np.ceil(bound)
    for _ in range(64):
        undecided = high - low > 1
        if not undecided.any():
            break
        middle = np.where(undecided, np.floor((low + high) / 2), high)
        reached = ~undecided | (cdf(middle) >= probability)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
