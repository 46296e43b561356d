"""The whole forecast, checked on held-out stretches beside the naive one."""

from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.holdout import calibration
from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import Bands
from fastr_spark.model.estimates import Baseline
from fastr_spark.train.series.covariates.readings import Readings, read_off
from fastr_spark.train.series.decomposition import Decomposition, decompose
from fastr_spark.train.series.design import Block, Design
from fastr_spark.train.series.pool import Pool
from fastr_spark.train.series.trials import TrialForecasts, Trials, trial_origins

_USUAL_WIDTH = 1.5
"""From a mean absolute error in the past to a standard deviation ahead, if nothing is held out."""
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
    readings: Readings


class Forecaster:
    """The first block that it is given must be a fair sample, since it learns from that one."""

    def __init__(self, design: Design, *, are_counts: bool, pool: Pool | None = None) -> None:
        self.design = design
        self.pool = pool or Pool()
        self.bands = Bands(tuple(design.anchors.tolist()), 0.0, design.multiplies, are_counts)
        self.trial_pools: dict[int, Pool] = {}
        self.baselines: list[Baseline] = []
        self.correlations: list[float] = []
        """Of errors: between all series, and then within the levels of each group."""
        self.checked_steps = 0

    def fit(self, block: Block) -> Forecast:
        is_first = not self.pool.arrays
        parts, readings = self._decomposed(block)
        self.bands = replace(self.bands, power=parts.levels.power)
        trials = self._trials(block)
        period = int(self.pool.learnt("period", trials.best_period))
        leans = trials.leans(period, parts.is_intermittent, self.pool)
        tried = trials.forecasts(period, leans, self.bands)
        multiples = self._multiples(tried)
        held = tried.known(multiples)
        widths = self.pool.learnt(
            "stretches", lambda: calibration.band_widths(held, self.bands, usual=_USUAL_WIDTH)
        )
        if is_first:
            self._shape_bands(held.widened(self.bands.anchors, widths), tried.series, block)
            self.baselines = trials.baselines(parts.is_intermittent)
        return self._finished(parts, readings, leans, multiples)

    def refit(self, block: Block, leans: Array, multiples: Array) -> Forecast:
        """With what an earlier check found for each series. NaN stands for a new one."""
        parts, readings = self._decomposed(block)
        leans = np.where(np.isnan(leans), self.pool.known("lean"), leans)
        multiples = np.where(np.isnan(multiples), 1, multiples)
        return self._finished(parts, readings, leans, multiples)

    def _decomposed(self, block: Block) -> tuple[Decomposition, Readings]:
        parts, covariates = decompose(block, self.design, self.pool)
        return parts, read_off(covariates)

    def _trials(self, block: Block) -> Trials:
        origins = self.pool.learnt("origins", lambda: trial_origins(block, self.design))
        fits = {}
        for origin in origins.astype(int).tolist():
            pool = self.trial_pools.setdefault(origin, Pool())
            fits[origin] = decompose(block.before(origin), self.design, pool)[0]
        return Trials.of(block, self.design, fits)

    def _finished(
        self, parts: Decomposition, readings: Readings, leans: Array, multiples: Array
    ) -> Forecast:
        self.pool.learnt("lean", lambda: np.median(leans))
        widths = self.pool.known("stretches")
        spreads = parts.levels.errors * parts.size * multiples[:, None] * widths
        leaning = parts.leaning(int(self.pool.known("period")), leans)
        return Forecast(leaning, leans, multiples, np.maximum.accumulate(spreads, axis=1), readings)

    def _multiples(self, tried: TrialForecasts) -> Array:
        """Each series's mean error over that of all, shrunk towards 1."""
        sizes = np.minimum(np.abs(tried.scores), 8)
        sums = np.nansum(sizes, axis=(0, 2))
        counts = np.sum(~np.isnan(sizes), axis=(0, 2))
        usual = self.pool.learnt("score", lambda: (sums.sum() + 1) / (counts.sum() + 1))
        prior = _PRIOR_HORIZONS * max(self.design.horizon, 6)
        return np.asarray((sums / usual + prior) / (counts + prior))

    def _shape_bands(self, held: calibration.HeldOutForecasts, series: Array, block: Block) -> None:
        """Sets the bands' tail, and the correlations from which a total gets its band."""
        self.bands = calibration.with_tail(held, self.bands)
        within_groups = [calibration.correlation(held, codes[series]) for codes in block.groups]
        self.correlations = [calibration.correlation(held), *within_groups]
        self.checked_steps = int(held.steps.max(initial=0))
