"""The widths at which bands held on the held-out stretches."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands
from fastr_spark.train.series.design import Design

USUAL_STRETCH = 1.5
"""From a mean absolute error in the past to a standard deviation ahead, if nothing is held out."""
_MOST_ERRORS, _PRIOR_TIMES, _MARGIN = 10_000, 12.0, 0.2
_STRETCHES = np.geomspace(0.5, 5, 13)
# The next shock that series share is often larger than the few that were held out.
_TOTAL_MARGIN, _USUAL_CORRELATION = 1.6, 0.3
_TAILS = (3.0, 4.0, 6.0, 10.0, 30.0)


@dataclass(frozen=True)
class Errors:
    """Each (origins, series, steps), with NaN for a label that is not known."""

    labels: Array
    means: Array
    variances: Array

    @property
    def scores(self) -> Array:
        return (self.labels - self.means) / np.sqrt(self.variances + 1e-300)


def stretches(errors: Errors, bands: Bands, design: Design) -> Array:
    """(anchors,): the factors on the standard deviations at which 90% bands held."""
    known = np.flatnonzero(~np.isnan(errors.labels))
    if not len(known):
        return np.full(len(design.anchors), USUAL_STRETCH)
    known = np.random.default_rng(0).permutation(known)[:_MOST_ERRORS]
    label, mean, variance = (
        e.ravel()[known] for e in (errors.labels, errors.means, errors.variances)
    )
    between = design.between_anchors(np.arange(1, design.horizon + 1))
    # Each row is tried at one anchor, for which it is drawn by its weights.
    limits = between[:-1, known % design.horizon].cumsum(axis=0)
    anchors = (limits < np.linspace(0, 1, len(known))).sum(axis=0)
    misses = []
    for stretch in _STRETCHES:
        chance = bands.chance(label, mean, variance * stretch**2)
        can_be_low = np.array(True)
        if bands.are_counts:  # A band that starts at 0 can only be missed above.
            can_be_low = bands.chance(0 * label, mean, variance * stretch**2) < 0.05
        excess = (chance > 0.95) - 0.05 + can_be_low * ((chance < 0.05) - 0.05)
        misses.append(np.bincount(anchors, excess, len(between)))
    # Very skewed counts are missed more often again as their variance grows.
    falling = np.minimum.accumulate(misses) - 1e-9 * np.arange(len(misses))[:, None]
    found = [np.interp(-max(each[-1] + 1e-6, 0), -each, np.log(_STRETCHES)) for each in falling.T]
    # Series share their shocks, and so do the steps of one origin.
    lenders = np.count_nonzero(~np.isnan(errors.labels), axis=1)
    evidence = between @ (np.sqrt(lenders).sum(axis=0) / np.arange(1, design.horizon + 1) ** 0.4)
    share = evidence / (evidence + _PRIOR_TIMES)
    # A width that was measured on few series is unsure, and a band must allow for that as t's does.
    margin = 1 + _MARGIN / np.sqrt(lenders.max())
    return np.asarray(margin * np.exp(share * found + (1 - share) * np.log(USUAL_STRETCH)))


def with_tail(errors: Errors, bands: Bands) -> Bands:
    """The t distribution whose 50% and 98% bands stand to its 90% band as the errors' do."""
    sizes, shares = np.abs(errors.scores[~np.isnan(errors.labels)]), np.array([0.5, 0.9, 0.98])
    if len(sizes) < 200 or (bands.are_counts and np.nanmedian(errors.labels) < 5):
        return replace(bands, tail=30.0)
    seen = np.log(np.quantile(sizes, shares) + 1e-9)

    def misfit(tail: float) -> float:
        return float(np.var(seen - np.log(special.stdtrit(tail, (1 + shares) / 2))))

    return replace(bands, tail=min(_TAILS, key=misfit))


def correlation(scores: Array, spreads: Array, totals: Array) -> float:
    """Between errors that meet in one of the numbered `totals`. All are (rows,), and the errors are
    `scores` times their standard deviations, `spreads`."""

    def pairs(values: Array) -> float:
        return float(np.sum(np.bincount(totals, values) ** 2) - values @ values)

    if (whole := pairs(spreads)) <= 1e-9 * (own := float(spreads @ spreads)):
        return _USUAL_CORRELATION
    # One wild label says nothing of the others, and its square would swamp their products.
    total = _TOTAL_MARGIN * (own + max(pairs(np.clip(scores, -5, 5) * spreads), 0))
    return min((total - own) / whole + 0.01, 0.9)
