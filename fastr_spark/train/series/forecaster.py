"""The whole forecast, checked on held-out stretches beside the naive one."""

from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands
from fastr_spark.model.estimates import Baseline
from fastr_spark.train.series import calibration
from fastr_spark.train.series.calibration import Errors
from fastr_spark.train.series.decomposition import Decomposition, decompose, last_turn
from fastr_spark.train.series.design import Block, Design
from fastr_spark.train.series.pool import Pool, typical

# The naive forecast's share is a weighted mean of these. It starts with hardly any.
_LEANS = np.linspace(0, 1, 5)
_DOUBT, _EVIDENCE, _TRUST = 8.0, 0.7, 15.0
_LEAST_ORIGINS, _MOST_ORIGINS, _CHECKED_CELLS = 4, 12, 400_000
_PRIOR_HORIZONS = 3.0


@dataclass(frozen=True)
class Forecast:
    parts: Decomposition
    leans: Array
    """(series,): the naive forecast's share."""
    multiples: Array
    """(series,): of its bands' usual width, as its own held-out errors ask."""
    spreads: Array
    """(series, anchors): standard deviations in the label's units, at a mean of its size."""


class Forecaster:
    """The first block that it is given must be a fair sample, since it learns from that one."""

    def __init__(self, design: Design, are_counts: bool, pool: Pool | None = None) -> None:
        self.design, self.pool = design, pool or Pool()
        self.bands = Bands(tuple(design.anchors.tolist()), 0.0, design.multiplies, are_counts)
        self.trial_pools: dict[int, Pool] = {}
        self.baselines: list[Baseline] = []
        self.correlations: list[float] = []
        """Of errors: between all series, and then within the levels of each group."""
        self.checked_steps = 0

    def fit(self, block: Block) -> Forecast:
        is_first, parts = not self.pool.arrays, decompose(block, self.design, self.pool)
        self.bands = replace(self.bands, power=parts.levels.power)
        check = _Check(self, block)
        period = int(self.pool.learnt("period", check.best_period))
        leans = check.leans(period, parts.is_intermittent)
        errors = check.errors(period, leans)
        multiples = self._multiples(errors)
        errors = replace(errors, variances=errors.variances * multiples[:, None] ** 2)
        stretches = self.pool.learnt(
            "stretches", lambda: calibration.stretches(errors, self.bands, self.design)
        )
        if is_first:
            stretch = stretches @ self.design.between_anchors(check.steps)
            self._report(check, replace(errors, variances=errors.variances * stretch**2), period)
        return self._finished(parts, leans, multiples)

    def refit(self, block: Block, leans: Array, multiples: Array) -> Forecast:
        """With what an earlier check found for each series. NaN stands for a new one."""
        parts = decompose(block, self.design, self.pool)
        leans = np.where(np.isnan(leans), self.pool.arrays["lean"], leans)
        return self._finished(parts, leans, np.where(np.isnan(multiples), 1, multiples))

    def _finished(self, parts: Decomposition, leans: Array, multiples: Array) -> Forecast:
        period, stretches = int(self.pool.arrays["period"]), self.pool.arrays["stretches"]
        self.pool.learnt("lean", lambda: np.median(leans))
        spreads = parts.levels.errors * parts.size * multiples[:, None] * stretches
        leaning = parts.leaning(period, leans)
        return Forecast(leaning, leans, multiples, np.maximum.accumulate(spreads, axis=1))

    def _multiples(self, errors: Errors) -> Array:
        sizes = np.minimum(np.abs(errors.scores), 8)
        sums, counts = np.nansum(sizes, axis=(0, 2)), np.sum(~np.isnan(sizes), axis=(0, 2))
        usual = self.pool.learnt("score", lambda: (sums.sum() + 1) / (counts.sum() + 1))
        prior = _PRIOR_HORIZONS * max(self.design.horizon, 6)
        return np.asarray((sums / usual + prior) / (counts + prior))

    def _report(self, check: "_Check", errors: Errors, period: int) -> None:
        groups = [np.zeros(len(check.block.labels), int), *check.block.groups]
        self.bands = calibration.with_tail(errors, self.bands)
        known = ~np.isnan(errors.labels)
        origin, series, step = np.nonzero(known)
        given = errors.scores[known], np.sqrt(errors.variances[known])
        times = origin * len(check.steps) + step
        self.correlations = [
            calibration.correlation(*given, times * (each.max() + 2) + each[series] + 1)
            for each in groups
        ]
        self.checked_steps = int(check.steps[known.any(axis=(0, 1))].max(initial=0))
        if known.any():
            methods = {"model": errors.means, "model without the naive share": check.means(1, 0)}
            methods |= {"naive" if period == 1 else "seasonal naive": check.naive(period)}
            self.baselines = check.baselines(methods)


class _Check:
    """Fits before each of the last stretches, which overlap by half a horizon."""

    def __init__(self, forecaster: Forecaster, block: Block) -> None:
        self.forecaster, self.block, design = forecaster, block, forecaster.design
        self.design, self.steps = design, np.arange(1, design.horizon + 1)
        count, times = block.labels.shape
        self.origins = forecaster.pool.learnt("origins", self._origins).astype(int).tolist()
        self.fits = [
            decompose(block.before(each), design, forecaster.trial_pools.setdefault(each, Pool()))
            for each in self.origins
        ]
        self.labels = np.full((len(self.origins), count, design.horizon), np.nan)
        for labels, origin, fit in zip(self.labels, self.origins, self.fits, strict=True):
            has_past = np.count_nonzero(~np.isnan(fit.plain), axis=1) >= min(4, times // 2)
            labels[has_past, : times - origin] = block.labels[has_past, origin:][
                :, : design.horizon
            ]

    def _origins(self) -> Array:
        times, gap = self.block.labels.shape[1], -(-self.design.horizon // 2)
        count = np.clip(_CHECKED_CELLS // self.block.labels.size, _LEAST_ORIGINS, _MOST_ORIGINS)
        found = times - max(min(gap, times // 8), 1) * np.arange(1, count + 1)
        return np.asarray(found[found >= max(times / 2, 2)])

    def _padded(self, forecasts: list[Array]) -> Array:
        found = np.full(self.labels.shape, np.nan)
        for line, each in zip(found, forecasts, strict=True):
            line[:, : each.shape[1]] = each
        return found

    def means(self, period: int, leans: Array | float) -> Array:
        found, shares = [], np.broadcast_to(leans, len(self.block.labels))
        for origin, fit in zip(self.origins, self.fits, strict=True):
            covariates = self.block.covariates[:, :, origin:][:, :, : self.design.horizon]
            found.append(
                (fit.leaning(period, shares) if shares.any() else fit).forecast(covariates)
            )
        return self._padded(found)

    def naive(self, period: int) -> Array:
        found = []
        for origin in self.origins:
            found.append(
                last_turn(self.block.labels[:, :origin], period)[:, (self.steps - 1) % period]
            )
        return self._padded(found)

    def _errors(self, means: Array, squared: Array) -> Array:
        """(series,), in units of each one's size."""
        sizes = np.nanmean(np.abs(self.block.labels), axis=1, keepdims=True) + 1e-300
        losses = (np.abs(means - self.labels) / sizes) ** (1 + squared[:, None])
        counts = np.count_nonzero(~np.isnan(self.labels), axis=(0, 2))
        return typical(np.nansum(losses, axis=(0, 2)), counts, squared)

    def best_period(self) -> float:
        """The steps that the naive forecast repeats."""
        periods = [round(self.design.cycles[each].steps) for each in self.design.exact_cycles]
        plain = np.zeros(len(self.block.labels), bool)
        scores = {n: np.log(self._errors(self.naive(n), plain) + 1e-3).sum() for n in periods}
        return min(scores, key=scores.__getitem__, default=1)

    def leans(self, period: int, squared: Array) -> Array:
        own, naive = self.means(1, 0), self.means(period, 1)
        errors = np.column_stack([self._errors(own + e * (naive - own), squared) for e in _LEANS])
        evidence = _EVIDENCE * np.sqrt(np.count_nonzero(~np.isnan(self.labels), axis=(0, 2)))
        pool = self.forecaster.pool
        return pool.weights("leans", errors, evidence, _TRUST, -_DOUBT * _LEANS) @ _LEANS

    def errors(self, period: int, leans: Array) -> Errors:
        means, variances = self.means(period, leans), np.zeros(self.labels.shape)
        for variance, mean, fit in zip(variances, means, self.fits, strict=True):
            spreads, relative = (
                (fit.levels.errors * fit.size)[:, None],
                np.nan_to_num(mean) / fit.size,
            )
            variance[:] = self.forecaster.bands.variance(spreads, relative, self.steps)
        return Errors(self.labels, means, variances)

    def baselines(self, methods: dict[str, Array]) -> list[Baseline]:
        found, rows = [], int(np.count_nonzero(~np.isnan(self.labels)))
        total = np.nansum(np.abs(self.labels))
        for name, means in methods.items():
            errors = means - self.labels
            scores = {"wape": np.nansum(np.abs(errors)) / total} if total else {}
            scores["rmse"] = np.sqrt(np.nanmean(errors**2))
            found += [
                Baseline(name, "last stretches", m, float(s), rows) for m, s in scores.items()
            ]
        return found
