"""Families whose parameters are not orthogonal: what the rows say of one depends on the others."""

from abc import abstractmethod
from itertools import combinations_with_replacement
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import SCALE, TRIALS, ZERO, Ancillary, Family, Values
from fastr_spark.model.families.counts import (
    Binomial,
    NegativeBinomial,
    Poisson,
    count_chances,
    count_quantile,
)

Information: TypeAlias = dict[tuple[str, str], Array]
"""By each pair of parameters once, in the family's order."""
_CELLS_AT_ONCE = 1 << 20


class Coupled(Family):
    """Its expected information is an infinite sum, so a few typical labels stand for all. That
    steers the steps. Standard errors take the observed information."""

    discrete = True

    @abstractmethod
    def scores(self, y: Array, at: Values) -> dict[str, Array]:
        """The log density's derivative by each parameter."""

    def typical_labels(self, at: Values) -> list[tuple[Array, Array]]:
        """Labels with their chances: zero, and three that have the moments of the others."""
        mean = self.expected(at)
        log_zero = np.minimum(self.log_density(0 * mean, at), -1e-100)
        rest = -np.expm1(log_zero)
        first, second = mean / rest, (self.variance(at) + mean**2) / rest
        others = _gamma_nodes(first - 1, second - first**2)
        return [(0 * mean, 1 - rest), *((1 + each, rest * share) for each, share in others)]

    def information(self, at: Values) -> Information:
        typical = [(self.scores(y, at), chance) for y, chance in self.typical_labels(at)]
        return {
            (one, other): np.sum([chance * s[one] * s[other] for s, chance in typical], axis=0)
            for one, other in combinations_with_replacement(typical[0][0], 2)
        }

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        return self.scores(y, at)[parameter], self.information(at)[parameter, parameter]


def _gamma_nodes(mean: Array, variance: Array) -> list[tuple[Array, Array]]:
    """Gauss's three nodes and weights for a gamma distribution with these moments."""
    mean = np.maximum(mean, 1e-9)
    shape = np.clip(mean * mean / np.maximum(variance, 1e-9), 1e-9, 1e9)
    root, found = np.sqrt(shape + 2), []
    for turn in range(3):
        away = 2 + 2 * root * np.cos((np.arccos(1 / root) + 2 * np.pi * turn) / 3)
        quadratic = ((away - 2) * away - shape) ** 2 / (2 * shape * (shape + 1))
        found.append(
            (np.maximum(1 + away / shape, 0) * mean, 1 / (1 + away**2 / shape + quadratic))
        )
    return found


_QUADRATIC = NegativeBinomial()


class LinearNegativeBinomial(Coupled):
    """The variance is `mean * (1 + scale)`."""

    name, links, support = "nbinom1", Poisson.links, Poisson.support
    ancillaries = (Ancillary(SCALE, "log", 1e-6, 1e9),)
    may_inflate = True

    def _as_quadratic(self, at: Values) -> Values:
        return {MEAN: at[MEAN], SCALE: at[SCALE] / at[MEAN]}

    def log_density(self, y: Array, at: Values) -> Array:
        return _QUADRATIC.log_density(y, self._as_quadratic(at))

    def variance(self, at: Values) -> Array:
        return at[MEAN] * (1 + at[SCALE])

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return _QUADRATIC.chances(y, self._as_quadratic(at))

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return _QUADRATIC.quantile(probability, self._as_quadratic(at))

    def scores(self, y: Array, at: Values) -> dict[str, Array]:
        mean, scale, size = at[MEAN], at[SCALE], at[MEAN] / at[SCALE]
        by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(scale)
        return {MEAN: by_size / scale, SCALE: ((y - mean) / (1 + scale) - size * by_size) / scale}

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: max((variance / mean - 1) / 2, 0.2)}


class BetaBinomial(Coupled):
    """A row's chance is itself a beta share, whose `scale` is one over glmmTMB's phi. As for the
    binomial, the density is that of one trial, without the number of orders."""

    name, links, support = "betabinomial", Binomial.links[:4], Binomial.support
    ancillaries = (Ancillary(SCALE, "log", 1e-7, 1e3),)
    takes_trials, needs_trials = True, True

    def _parts(self, at: Values) -> tuple[Array, Array, Array]:
        """The trials, and the beta's two shapes."""
        trials = np.maximum(at.get(TRIALS, np.ones(())), 1)
        return trials, at[MEAN] / at[SCALE], (1 - at[MEAN]) / at[SCALE]

    def log_density(self, y: Array, at: Values) -> Array:
        trials, a, b = self._parts(at)
        both = special.betaln(a + y * trials, b + (1 - y) * trials)
        return (both - special.betaln(a, b)) / trials

    def variance(self, at: Values) -> Array:
        correlation = at[SCALE] / (1 + at[SCALE])
        return at[MEAN] * (1 - at[MEAN]) * (1 + (self._parts(at)[0] - 1) * correlation)

    def scores(self, y: Array, at: Values) -> dict[str, Array]:
        trials, a, b = self._parts(at)
        by_a, by_b, by_both = (
            (special.digamma(shape + share * trials) - special.digamma(shape)) / trials
            for shape, share in ((a, y), (b, 1 - y), (a + b, 1))
        )
        by_scale = (a + b) * by_both - a * by_a - b * by_b
        return {MEAN: (by_a - by_b) / at[SCALE], SCALE: by_scale / at[SCALE]}

    def typical_labels(self, at: Values) -> list[tuple[Array, Array]]:
        """Both ends, and three between them. The chances count the trials, as scores do not."""
        trials, is_high = self._parts(at)[0], at[MEAN] > 0.5
        low = {**at, MEAN: np.minimum(at[MEAN], 1 - at[MEAN])}
        mean, ends = trials * low[MEAN], [np.zeros(is_high.shape), np.ones(is_high.shape)]
        none, every = (np.exp(trials * self.log_density(each, low)) for each in ends)
        rest = np.maximum(1 - none - every, 1e-100)
        first = np.clip((mean - every * trials) / rest, 1, trials)
        second = (trials * self.variance(low) + mean**2 - every * trials**2) / rest
        between = _gamma_nodes(first - 1, np.minimum(second - first**2, trials**2))
        labels = [(ends[0], none), (ends[1], every)]
        labels += [(np.minimum(1 + n, trials - 1) / trials, rest * share) for n, share in between]
        return [(np.where(is_high, 1 - y, y), trials * chance) for y, chance in labels]

    def _up_to(self, count: Array, at: Values) -> Array:
        count, trials, a, b = np.broadcast_arrays(np.atleast_1d(count), *self._parts(at))
        total, step = np.zeros(count.shape), max(_CELLS_AT_ONCE // max(count.size, 1), 1)
        most = int(np.nan_to_num(np.minimum(count, trials)).max(initial=0))
        for start in range(0, most + 1, step):
            k = np.minimum(np.arange(start, min(start + step, most + 1))[:, None], trials + 1)
            left = np.maximum(trials - k, 0)
            logs = special.betaln(a + k, b + left) - special.betaln(k + 1, left + 1)
            logs -= special.betaln(a, b) + np.log1p(trials)
            total += np.where(k <= np.minimum(count, trials), np.exp(logs), 0).sum(axis=0)
        return total

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return count_chances(lambda count: self._up_to(count, at), y * self._parts(at)[0])

    def quantile(self, probability: float | Array, at: Values) -> Array:
        trials = np.round(self._parts(at)[0]) + 0 * np.atleast_1d(at[MEAN])
        return count_quantile(lambda count: self._up_to(count, at), probability, trials) / trials

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: 0.1}


class ZeroInflated(Coupled):
    """With chance `zero` the label is 0, and otherwise a count whose mean is `mean`."""

    links, support = Poisson.links, Poisson.support
    counts: ClassVar[Family]

    @classmethod
    def of(cls, counts: Family) -> "ZeroInflated":
        """It keeps the counts' name, under which a model is stored."""
        ancillaries = (*counts.ancillaries, Ancillary(ZERO, "logit", 1e-8, 1 - 1e-6))
        found = cls()
        vars(found).update(name=counts.name, counts=counts, ancillaries=ancillaries)
        return found

    def log_density(self, y: Array, at: Values) -> Array:
        counted = np.log1p(-at[ZERO]) + self.counts.log_density(y, at)
        return np.where(y == 0, np.logaddexp(np.log(at[ZERO]), counted), counted)

    def expected(self, at: Values) -> Array:
        return (1 - at[ZERO]) * at[MEAN]

    def variance(self, at: Values) -> Array:
        return (1 - at[ZERO]) * (self.counts.variance(at) + at[ZERO] * at[MEAN] ** 2)

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        below, through = (at[ZERO] + (1 - at[ZERO]) * each for each in self.counts.chances(y, at))
        return below * (np.round(y) > 0), through

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return self.counts.quantile(np.maximum(probability - at[ZERO], 0) / (1 - at[ZERO]), at)

    def scores(self, y: Array, at: Values) -> dict[str, Array]:
        zero, counts = at[ZERO], self.counts
        counted = (1 - zero) * np.exp(counts.log_density(0 * y, at))
        is_extra = (y == 0) * zero / (zero + counted)
        names = [MEAN, *(each.name for each in counts.ancillaries)]
        own = (
            counts.scores(y, at)
            if isinstance(counts, Coupled)
            else {name: counts.score(name, y, at)[0] for name in names}
        )
        found = {name: (1 - is_extra) * each for name, each in own.items()}
        return found | {ZERO: (is_extra - zero) / (zero * (1 - zero))}

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return self.counts.start(mean, variance) | {ZERO: 0.2}
