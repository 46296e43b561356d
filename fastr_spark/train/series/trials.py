"""Fits before each of the last stretches of time, and how they forecast those stretches."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.holdout.calibration import HeldOutForecasts
from fastr_spark.holdout.rivals import naive_forecast, naive_name
from fastr_spark.holdout.splits import last_stretches
from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands
from fastr_spark.model.estimates import Baseline
from fastr_spark.train.series.covariates.closures import CLOSED
from fastr_spark.train.series.decomposition import Decomposition
from fastr_spark.train.series.design import Block, Design
from fastr_spark.train.series.pool import Pool, typical

# The naive forecast's share is a weighted mean of these. It starts with hardly any.
_LEANS = np.linspace(0, 1, 5)
# Tuned on the 14 panels of `benchmarks/forecasting` that are not set aside.
_DOUBT, _EVIDENCE, _TRUST = 8.0, 0.7, 15.0
_LEAST_ORIGINS, _MOST_ORIGINS, _CHECKED_CELLS = 4, 12, 400_000


def trial_origins(block: Block, design: Design) -> Array:
    """How many times each trial knows, the latest first. They lie half a horizon apart.

    Under waves they lie where the waves were, since the quiet months say nothing of those.
    """
    times, horizon = block.labels.shape[1], design.horizon
    gap = max(min(-(-horizon // 2), times // 8), 1)
    count = int(np.clip(_CHECKED_CELLS // block.labels.size, _LEAST_ORIGINS, _MOST_ORIGINS))
    if design.wave is not None:
        first = times // 2
        shares = np.cumsum(
            design.wave[first + horizon // 2 :][: max(times - first - horizon, 1)] ** 0.5
        )
        places = np.searchsorted(shares, shares[-1] * (np.arange(count) + 0.5) / count)
        return np.unique(first + places)[::-1]
    splits = last_stretches(np.arange(times), steps=horizon, count=count, gap=gap)
    known = np.array([np.count_nonzero(each.trains_on(np.arange(times))) for each in splits])
    return known[known >= max(times / 2, 2)]


@dataclass(frozen=True)
class TrialForecasts:
    """Each (origins, series, steps), with NaN for a label that is not known."""

    labels: Array
    means: Array
    variances: Array

    @property
    def scores(self) -> Array:
        return (self.labels - self.means) / np.sqrt(self.variances + 1e-300)

    @property
    def series(self) -> Array:
        """That of each of the forecasts in `known`."""
        return np.nonzero(~np.isnan(self.labels))[1]

    def known(self, multiples: Array) -> HeldOutForecasts:
        """Those that have a label, with each series's standard deviations times its multiple."""
        cells = origins, series, steps = np.nonzero(~np.isnan(self.labels))
        variances = self.variances[cells] * multiples[series] ** 2
        return HeldOutForecasts(
            self.labels[cells], self.means[cells], variances, origins, steps + 1
        )


@dataclass(frozen=True)
class Trials:
    block: Block
    design: Design
    fits: Mapping[int, Decomposition]
    """By origin, the latest first."""
    labels: Array
    """(origins, series, steps): what each fit should have forecast, or NaN."""

    @classmethod
    def of(cls, block: Block, design: Design, fits: Mapping[int, Decomposition]) -> "Trials":
        count, times = block.labels.shape
        labels = np.full((len(fits), count, design.horizon), np.nan)
        for held_out, (origin, fit) in zip(labels, fits.items(), strict=True):
            has_past = np.count_nonzero(~np.isnan(fit.plain), axis=1) >= min(4, times // 2)
            later = block.labels[has_past, origin : origin + design.horizon]
            held_out[has_past, : later.shape[1]] = later
            # A closed day is no test of a forecast.
            times_ahead = slice(origin, origin + later.shape[1])
            effect = fit.responses.effect(design, block.covariates[:, :, times_ahead], times_ahead)
            is_closed = design.multiplies & (effect < np.exp(CLOSED / 2))
            held_out[:, : later.shape[1]][is_closed] = np.nan
        return cls(block, design, fits, labels)

    def best_period(self) -> float:
        """The steps that the naive forecast repeats."""
        periods = [round(self.design.cycles[each].steps) for each in self.design.exact_cycles]
        never_squared = np.zeros(len(self.block.labels), bool)

        def loss(period: int) -> float:
            return float(np.log(self._errors(self._naive(period), never_squared) + 1e-3).sum())

        return min(periods, key=loss, default=1)

    def leans(self, period: int, squared: Array, pool: Pool) -> Array:
        """(series,): the naive forecast's share. Where `squared`, the mean is what counts."""
        own = self._means(1, 0)
        naive = self._means(period, 1)
        mixtures = [own + share * (naive - own) for share in _LEANS]
        errors = np.column_stack([self._errors(means, squared) for means in mixtures])
        evidence = _EVIDENCE * np.sqrt(self._counts)
        return pool.weights("leans", errors, evidence, _TRUST, -_DOUBT * _LEANS) @ _LEANS

    def forecasts(self, period: int, leans: Array, bands: Bands) -> TrialForecasts:
        means = self._means(period, leans)
        variances = np.zeros(self.labels.shape)
        steps = np.arange(1, self.design.horizon + 1)
        for variance, mean, fit in zip(variances, means, self.fits.values(), strict=True):
            spreads = (fit.levels.errors * fit.size)[:, None]
            variance[:] = bands.variance(spreads, np.nan_to_num(mean) / fit.size, steps)
        return TrialForecasts(self.labels, means, variances)

    def baselines(self, squared: Array) -> list[Baseline]:
        """The errors from the later origins, with the naive share as earlier labels chose it."""
        if not self.fits:
            return []
        earlier, later = self._split()
        period = int(earlier.best_period())
        methods = {
            "model": later._means(period, earlier.leans(period, squared, Pool())),
            "model without the naive share": later._means(1, 0),
            naive_name(period): later._naive(period),
        }
        rows = int(later._counts.sum())
        return [
            Baseline(method, "last stretches", metric, score, rows)
            for method, means in methods.items()
            for metric, score in (later._metrics(means) if rows else {}).items()
        ]

    def _split(self) -> tuple["Trials", "Trials"]:
        """Into the earlier and the later origins. No label is in both."""
        fits = list(self.fits.items())
        later_count = (len(fits) + 1) // 2
        border = fits[later_count - 1][0]
        earlier_fits = dict(fits[later_count:])
        earlier_labels = self.labels[later_count:].copy()
        for labels, origin in zip(earlier_labels, earlier_fits, strict=True):
            labels[:, border - origin :] = np.nan
        return (
            replace(self, fits=earlier_fits, labels=earlier_labels),
            replace(self, fits=dict(fits[:later_count]), labels=self.labels[:later_count]),
        )

    @property
    def _counts(self) -> Array:
        """(series,): of the held-out labels."""
        return np.count_nonzero(~np.isnan(self.labels), axis=(0, 2))

    def _means(self, period: int, leans: Array | float) -> Array:
        shares = np.broadcast_to(leans, len(self.block.labels))
        means = np.full(self.labels.shape, np.nan)
        for line, (origin, fit) in zip(means, self.fits.items(), strict=True):
            covariates = self.block.covariates[:, :, origin : origin + self.design.horizon]
            leaning = fit.leaning(period, shares) if shares.any() else fit
            line[:, : covariates.shape[2]] = leaning.forecast(covariates)
        return means

    def _naive(self, period: int) -> Array:
        means = np.empty(self.labels.shape)
        for line, origin in zip(means, self.fits, strict=True):
            past = self.block.labels[:, :origin]
            line[:] = naive_forecast(past, period=period, steps=self.design.horizon)
        return means

    def _errors(self, means: Array, squared: Array) -> Array:
        """(series,), in units of each one's size."""
        sizes = np.nanmean(np.abs(self.block.labels), axis=1, keepdims=True) + 1e-300
        losses = (np.abs(means - self.labels) / sizes) ** (1 + squared[:, None])
        return typical(np.nansum(losses, axis=(0, 2)), self._counts, squared)

    def _metrics(self, means: Array) -> dict[str, float]:
        errors = means - self.labels
        total = np.nansum(np.abs(self.labels))
        wape = {"wape": float(np.nansum(np.abs(errors)) / total)} if total else {}
        return wape | {"rmse": float(np.sqrt(np.nanmean(errors**2)))}
