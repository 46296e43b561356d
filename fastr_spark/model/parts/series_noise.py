"""The noise of a forecast, which is each series's own and grows with the steps ahead."""

from collections.abc import Callable, Sequence

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model import bands as filters
from fastr_spark.model.arrays import WEIGHT, Array, Columns
from fastr_spark.model.batch import Batch
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.base import TRIALS, Values
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.parts.base import Noise
from fastr_spark.model.parts.carry import carried_share
from fastr_spark.model.series import (
    LAST_TIME,
    NOISE_MULTIPLE,
    SERIES,
    Horizon,
    Series,
    forecast_variance,
    quantile_by_moments,
)

_WIDEST_LOG = 2.0


class SeriesNoise(Noise):
    """As it stands, it serves ordered and binary labels, whose band no variance could widen."""

    reaches_ahead = True

    def __init__(self, spec: ModelSpec, series: Series, horizon: Horizon) -> None:
        super().__init__(spec)
        self.series = series
        self.horizon = horizon
        was_never_negative = spec.label_range and spec.label_range[0] >= 0
        self.least = 0.0 if was_never_negative else -np.inf

    def bounded(self, batch: Batch, mean: Array) -> Array:
        return np.maximum(mean, self.least)


class FormulaNoise(SeriesNoise):
    """The family's noise at the series's own size, and the doubt about the formula's terms."""

    needs_errors = True

    def steps_ahead(self, batch: Batch) -> Array:
        return self.series.steps(batch.columns[self.series.time.name] - 1)

    def variance(self, batch: Batch, at: Distribution, doubt: Array, extras: Columns) -> Array:
        own = batch.levels[SERIES].weights[:, NOISE_MULTIPLE] ** 2
        not_carried = 1 - carried_share(batch, self.series) ** 2
        noise = own * self.family.variance(at.values) * not_carried
        noise = noise / extras.get(TRIALS, 1) / extras.get(WEIGHT, 1)
        return forecast_variance(self.horizon, noise, own * doubt, self.steps_ahead(batch))

    def quantiles(
        self, probabilities: Sequence[float], values: Values, variance: Callable[[], Array]
    ) -> list[Array]:
        mean, spread = self.family.expected(values), variance()
        return [
            np.maximum(quantile_by_moments(self.family, each, mean, spread), self.least)
            for each in probabilities
        ]


class FilterNoise(SeriesNoise):
    """Each series's table row has its standard deviation at a few steps ahead."""

    correlates_errors = True

    def __init__(
        self, spec: ModelSpec, series: Series, horizon: Horizon, bands: filters.Bands
    ) -> None:
        super().__init__(spec, series, horizon)
        self.bands = bands

    def parameters(self, batch: Batch, mean: Array) -> dict[str, Array]:
        if SERIES not in batch.levels:
            return {}
        variance = self.bands.variance(*self._for_bands(batch, mean))
        return {SCALE: np.sqrt(np.maximum(variance, 1e-200))}

    def error_of_mean(self, batch: Batch, mean: Array) -> Array:
        error = self.bands.error_of_mean(*self._for_bands(batch, mean))
        # On the log scale, an error as large as the mean would give an absurd upper end.
        return np.minimum(error / mean, _WIDEST_LOG) if self.bands.is_positive else error

    def quantiles(
        self, probabilities: Sequence[float], values: Values, variance: Callable[[], Array]
    ) -> list[Array]:
        spread = variance()
        return [self.bands.quantile(each, values[MEAN], spread) for each in probabilities]

    def _for_bands(self, batch: Batch, mean: Array) -> tuple[Array, Array, Array]:
        """Each row's spreads, its mean over its series's size, and its steps past that series's
        last row."""
        own = batch.levels[SERIES].weights.astype(np.float64)
        now = batch.columns[self.series.time.name]
        times = np.append(1.0, self.series.time.stage(np.array(self.horizon.times)))
        pace = max(times[-1] - 1, 1e-9) / (len(times) - 1)
        within = np.interp(now, times, np.arange(len(times)))
        beyond = np.maximum(now - times[-1], 0) / pace
        paused = np.maximum(np.minimum(now, 1) - own[:, LAST_TIME], 0) / pace
        return own[:, filters.SPREADS], mean / own[:, filters.SIZE], within + beyond + paused
