"""A wave that all series share, and whose time and height differ from turn to turn, as flu's do.

A fixed season would put it in the wrong week. So the panel's total takes the season's place, and is
forecast from how it rose and fell in the earlier waves.
"""

import numpy as np
from scipy import ndimage

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.design import Cycle

_LEAST_TURNS, _LEAST_STEPS = 2.5, 12
_PEAK_OVER_MEDIAN, _CLEARLY_BETTER = 5.0, 0.9
_FLOOR, _BUILD_UP = 0.05, 0.85
# Tuned on `flu` in `benchmarks/forecasting`. A member has so many of the features, and weighs a
# past time by this power of the total.
_MEMBERS = ((7, 0.5), (4, 0.5), (4, 1.0))
_SHARPNESS, _REWEIGHTINGS = 4.0, 6
_MOST_GROWTH = 2.0


def has_moving_waves(total: Array, cycle: Cycle, horizon: int) -> bool:
    """Whether the waves' own course has foretold `total` (times,) better than their usual dates."""
    if cycle.steps < _LEAST_STEPS or len(total) < _LEAST_TURNS * cycle.steps:
        return False
    if np.quantile(total, 0.95) <= _PEAK_OVER_MEDIAN * np.median(total):
        return False
    waves = Waves(total, cycle)
    steps = np.unique(np.geomspace(1, min(horizon, cycle.steps / 2), 4).astype(int))
    errors = np.sum([waves.members(each)[1] for each in steps.tolist()], axis=0)
    return bool(errors[1:].min() < _CLEARLY_BETTER * errors[0])


class Waves:
    """`past`, `usual` and the forecast are in units of the mean of the `total`."""

    def __init__(self, total: Array, cycle: Cycle) -> None:
        self.cycle = cycle
        self.past = total / max(total.mean(), 1e-300)
        self.logs = np.log(self.past + _FLOOR)
        self.by_knot = cycle.by_knot(slice(len(total)))
        self.usual = self._by_phase(self.past)
        """(knots,)."""
        self.usual_logs = cycle.at(
            ndimage.gaussian_filter1d(self._by_phase(self.logs), cycle.knots / 26, mode="wrap")[
                None
            ],
            slice(None),
        )[0]

    def _by_phase(self, values: Array) -> Array:
        return np.asarray(values @ self.by_knot / np.maximum(self.by_knot.sum(axis=0), 1e-9))

    def forecast(self, steps: int) -> Array:
        """(steps,). Past half a turn, nothing is known but the usual season."""
        ahead = self.cycle.at(self.usual[None], slice(len(self.past), len(self.past) + steps))[0]
        for step in range(1, min(steps, int(self.cycle.steps / 2)) + 1):
            forecasts, errors = self.members(step)
            weights = (errors.min() / errors) ** _SHARPNESS
            weights[0] *= errors[0] < errors[1:].min() / _CLEARLY_BETTER
            ahead[step - 1] = np.average(np.sqrt(forecasts), weights=weights) ** 2
        return ahead

    def members(self, step: int) -> tuple[Array, Array]:
        """Each one's forecast `step` steps ahead, and its past error. The usual season is first."""
        features, logs = self._features(step), self.logs[2:]
        later = self.past[2 + step :]
        lines = [self._of_other_turns(step)]
        for count, power in _MEMBERS:
            own = features[:, :count]
            weights = np.exp(power * logs[:-step])
            slopes = _least_absolute(
                own[:-step], logs[step:] - logs[:-step], weights / weights.mean()
            )
            highest = np.log(_MOST_GROWTH) + logs.max()
            lines.append(np.maximum(np.exp(np.minimum(logs + own @ slopes, highest)) - _FLOOR, 0))
        forecasts = np.array(lines)
        return forecasts[:, -1], np.abs(forecasts[:, :-step] - later).sum(axis=1) + 1e-12

    def _features(self, step: int) -> Array:
        """(origins, 7), from the third time on: a constant, the total, its growth, how much of the
        wave is spent, its earlier growth, and the usual season's change and height."""
        logs, count = self.logs, len(self.logs)
        memory = _BUILD_UP ** (52 / self.cycle.steps * np.arange(self.cycle.steps / 4))
        spent = np.log(np.convolve(np.exp(logs), memory)[:count]) - logs
        usual = self.usual_logs[2:count]
        later = self.usual_logs[2 + step : count + step]
        growths = logs[2:] - logs[1:-1], logs[2:] - logs[:-2]
        return np.column_stack(
            [np.ones(count - 2), logs[2:], growths[0], spent[2:], growths[1], later - usual, usual]
        )

    def _of_other_turns(self, step: int) -> Array:
        """(origins,): the usual season `step` steps on, without the label it is tried on."""
        count = len(self.past)
        usual = self.cycle.at(self.usual[None], slice(2 + step, count + step))[0]
        own_share = (self.by_knot**2 @ (1 / np.maximum(self.by_knot.sum(axis=0), 1e-9)))[2 + step :]
        usual[:-step] = (usual[:-step] - own_share * self.past[2 + step :]) / np.maximum(
            1 - own_share, 0.1
        )
        return np.maximum(usual, 0)


def _least_absolute(design: Array, values: Array, weights: Array) -> Array:
    """A weighted regression by the median."""
    ridge, robust = 0.01 * np.eye(design.shape[1]), weights
    for _ in range(_REWEIGHTINGS):
        weighted = design.T * robust
        slopes = np.linalg.solve(weighted @ design + ridge, weighted @ values)
        robust = weights * 0.3 / np.maximum(np.abs(values - design @ slopes), 0.1)
    return np.asarray(slopes)
