"""The widths at which a forecast's bands held on the held-out stretches of time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands, between_anchors

# All were tuned on the 14 panels of `benchmarks/forecasting` that are not set aside.
_MOST_ERRORS = 10_000
_PRIOR_EVIDENCE = 12.0
_MARGIN = 0.2
_WIDTHS = np.geomspace(0.5, 5, 13)
_TAILS = (3.0, 4.0, 6.0, 10.0, 30.0)
_USUAL_CORRELATION = 0.3
# The next shock that series share is often larger than the few that were held out.
_TOTAL_MARGIN = 1.6


@dataclass(frozen=True)
class HeldOutForecasts:
    """Each array has a value for each held-out label."""

    labels: Array
    means: Array
    variances: Array
    origins: Array
    """The number of the split that held it out."""
    steps: Array
    """How far it lay ahead, from 1."""

    @property
    def scores(self) -> Array:
        return (self.labels - self.means) / np.sqrt(self.variances + 1e-300)

    def widened(self, anchors: tuple[int, ...], widths: Array) -> "HeldOutForecasts":
        factors = widths @ between_anchors(anchors, self.steps)
        return replace(self, variances=self.variances * factors**2)


def band_widths(held: HeldOutForecasts, bands: Bands, *, usual: float) -> Array:
    """(anchors,): the factors on the standard deviations at which 90% bands held.

    With little evidence they stay near the `usual` one.
    """
    if not len(held.labels):
        return np.full(len(bands.anchors), usual)
    horizon = bands.anchors[-1]
    all_steps = np.arange(1, horizon + 1)
    between = between_anchors(bands.anchors, all_steps)
    series_seen = np.zeros((held.origins.max() + 1, horizon))
    np.add.at(series_seen, (held.origins, held.steps - 1), 1)
    # Series share their shocks, and so do the steps of one origin.
    evidence = between @ (np.sqrt(series_seen).sum(axis=0) / all_steps**0.4)
    trust = evidence / (evidence + _PRIOR_EVIDENCE)
    logs = trust * _log_widths_that_held(held, bands, between) + (1 - trust) * np.log(usual)
    # A width that was measured on few series is unsure, and a band must allow for that as t's does.
    # Series that err together are hardly more than one.
    together = correlation(held.widened(bands.anchors, np.exp(logs))) ** 2
    margin = 1 + _MARGIN * max(series_seen.max() ** -0.5, together)
    return np.asarray(margin * np.exp(logs))


def _log_widths_that_held(held: HeldOutForecasts, bands: Bands, between: Array) -> Array:
    sample = np.random.default_rng(0).permutation(len(held.labels))[:_MOST_ERRORS]
    label, mean = held.labels[sample], held.means[sample]
    # Each row is tried at one anchor, for which it is drawn by its weights.
    limits = between[:-1, held.steps[sample] - 1].cumsum(axis=0)
    anchor = (limits < np.linspace(0, 1, len(sample))).sum(axis=0)
    excess_misses = []
    for width in _WIDTHS:
        variance = held.variances[sample] * width**2
        chance = bands.chance(label, mean, variance)
        can_be_low = np.array(True)
        if bands.are_counts:  # A band that starts at 0 can only be missed above.
            can_be_low = bands.chance(0 * label, mean, variance) < 0.05
        excess = (chance > 0.95) - 0.05 + can_be_low * ((chance < 0.05) - 0.05)
        excess_misses.append(np.bincount(anchor, excess, len(between)))
    # Very skewed counts are missed more often again as their variance grows.
    falling = np.minimum.accumulate(excess_misses) - 1e-9 * np.arange(len(_WIDTHS))[:, None]
    return np.array(
        [np.interp(-max(each[-1] + 1e-6, 0), -each, np.log(_WIDTHS)) for each in falling.T]
    )


def with_tail(held: HeldOutForecasts, bands: Bands) -> Bands:
    """The t distribution whose 50% and 98% bands stand to its 90% band as the errors' do."""
    if len(held.labels) < 200 or (bands.are_counts and np.median(held.labels) < 5):
        return replace(bands, tail=30.0)
    shares = np.array([0.5, 0.9, 0.98])
    seen = np.log(np.quantile(np.abs(held.scores), shares) + 1e-9)

    def misfit(tail: float) -> float:
        return float(np.var(seen - np.log(special.stdtrit(tail, (1 + shares) / 2))))

    return replace(bands, tail=min(_TAILS, key=misfit))


def correlation(held: HeldOutForecasts, groups: Array | int = 0) -> float:
    """Between the errors that meet in a total: those of one origin, one step and one group.

    `groups` has a code from -1 on for each label.
    """
    times = held.origins * held.steps.max(initial=0) + held.steps - 1
    totals = times * (np.max(groups, initial=0) + 2) + groups + 1
    spreads = np.sqrt(held.variances)

    def over_pairs(values: Array) -> float:
        return float(np.sum(np.bincount(totals, values) ** 2) - values @ values)

    if_apart = float(spreads @ spreads)
    if_as_one = over_pairs(spreads)
    if if_as_one <= 1e-9 * if_apart:
        return _USUAL_CORRELATION
    # One wild label says nothing of the others, and its square would swamp their products.
    shared = max(over_pairs(np.clip(held.scores, -5, 5) * spreads), 0)
    seen = _TOTAL_MARGIN * (if_apart + shared)
    # For a shared shock that these labels did not have. Among many series, it doubles the variance.
    unseen = min(0.01, if_apart / if_as_one)
    return min((seen - if_apart) / if_as_one + unseen, 0.9)
