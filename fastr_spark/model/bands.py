"""How far a series's label may lie from its forecast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastr_spark.model.arrays import Array
from fastr_spark.model.families.counts import count_quantile

SIZE, LEAN, MULTIPLE, SPREADS = 1, 2, 3, slice(4, None)
"""The places in a series's weights, after its last time. See `docs/model-format.md`."""
WILD = 4.0
"""A label so many standard deviations off is an outlier."""
_LEAST_MEAN, _MOST_COUNT = 0.05, 200.0
# Of the variance one step ahead, this share is taken as the label's noise, and the rest as doubt
# about its mean.
_NOISE_SHARE = 0.8


def anchors_of(horizon: int) -> tuple[int, ...]:
    """The steps ahead at which bands are measured."""
    middle = min(round(1.2 * horizon**0.5), horizon)
    return tuple(sorted({1, middle, horizon}))


def between_anchors(anchors: Sequence[int], steps: Array) -> Array:
    """(anchors, steps): the weights that interpolate. Past the last anchor, that one holds."""
    logs = np.log(np.maximum(steps, 1))
    return np.array([np.interp(logs, np.log(anchors), unit) for unit in np.eye(len(anchors))])


@dataclass(frozen=True)
class Bands:
    anchors: tuple[int, ...]
    """The steps ahead at which a series has its standard deviation stored."""
    power: float
    """Of the mean, with which the variance grows."""
    is_positive: bool
    are_counts: bool
    tail: float = 200.0
    """The degrees of freedom of Student's t, which gives the other bands beside the 90% one."""

    def variance(self, spreads: Array, relative: Array, ahead: Array) -> Array:
        """`spreads` is (..., anchors), and the mean is `relative` times the series's size."""
        shares = between_anchors(self.anchors, ahead)
        spread = sum(spreads[..., anchor] * share for anchor, share in enumerate(shares))
        unit = np.maximum(relative, _LEAST_MEAN) ** self.power
        past_the_last = np.maximum(ahead / self.anchors[-1], 1)
        return np.asarray(spread**2 * unit * past_the_last)

    def error_of_mean(self, spreads: Array, relative: Array, ahead: Array) -> Array:
        whole, first = (self.variance(spreads, relative, each) for each in (ahead, 0 * ahead))
        return np.sqrt(np.maximum(whole - _NOISE_SHARE * first, 0))

    def _is_count(self, mean: Array, variance: Array) -> Array:
        """Larger counts, and those that vary less than Poisson's, are rounded gamma amounts."""
        return self.are_counts & (variance > mean) & (mean < _MOST_COUNT)

    def chance(self, label: Array, mean: Array, variance: Array) -> Array:
        """Of a smaller label, plus half that of an equal one. It takes no account of `tail`."""
        if not self.is_positive:
            return np.asarray(special.ndtr((label - mean) / np.sqrt(variance + 1e-300)))
        if self.are_counts:
            return (self._up_to(label, mean, variance) + self._up_to(label - 1, mean, variance)) / 2
        return _gamma_chance(label, mean, variance)

    def _up_to(self, count: Array, mean: Array, variance: Array) -> Array:
        found, own = _gamma_chance(count + 0.5, mean, variance), self._is_count(mean, variance)
        count, mean, variance = count[own], mean[own], variance[own]
        size, ratio = np.maximum(mean * mean / (variance - mean), 1e-300), mean / variance
        found[own] = (count >= 0) * special.betainc(size, np.maximum(count, 0) + 1, ratio)
        return found

    def quantile(self, probability: float, mean: Array, variance: Array) -> Array:
        """Normal, gamma or negative binomial. A count's is the one whose tail is nearest to the
        probability, so that a band holds as often as it says rather than more often."""
        score = special.stdtrit(self.tail, probability) / special.stdtrit(self.tail, 0.95)
        score = float(np.clip(score * special.ndtri(0.95), -7, 7))
        if not self.is_positive:
            return mean + score * np.sqrt(variance)
        probability, known = float(special.ndtr(score)), np.isfinite(mean + variance)
        mean, variance = (np.where(known, np.maximum(each, 1e-100), 1) for each in (mean, variance))
        shape = np.minimum(mean * mean / variance, 1e12)
        found = special.gammaincinv(shape, probability) * mean / shape
        if self.are_counts:
            found, small = np.round(found), mean < _MOST_COUNT
            found[small] = self._of_counts(probability, mean[small], variance[small])
        return np.where(known, found, np.nan)

    def _of_counts(self, probability: float, mean: Array, variance: Array) -> Array:
        bound = mean + np.sqrt(variance / (1 - max(probability, 0.5))) + 2
        median = count_quantile(lambda count: self._up_to(count, mean, variance), 0.5, bound)
        if probability == 0.5:
            return median
        first = count_quantile(lambda count: self.chance(count, mean, variance), probability, bound)
        return np.minimum(first, median) if probability < 0.5 else np.maximum(first - 1, median)


def _gamma_chance(amount: Array, mean: Array, variance: Array) -> Array:
    mean = np.maximum(mean, 1e-100)
    shape = np.minimum(mean * mean / np.maximum(variance, 1e-300), 1e12)
    return np.asarray(special.gammainc(shape, np.maximum(amount, 0) * shape / mean))
