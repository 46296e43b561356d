"""A series's level and slope: many Kalman filters, weighed by how well each has looked ahead.

A *member* is one filter: a speed for the level, and a kind of slope. All members run over each
series. At each anchor, a member's weight follows from its errors that many steps ahead, in this
series and in all others. Where the seasons multiply, some members also run on the logs.
"""

from dataclasses import dataclass

import numpy as np

from fastr_spark.kernels import series as kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.series.parts import LEAST_LEVEL, Parts
from fastr_spark.train.series.pool import LEAST_SERIES, Pool, typical

# The constants were tuned on the 14 panels of `benchmarks/forecasting` that are not set aside.
_GAINS = (0.97, 0.75, 0.55, 0.38, 0.25, 0.16, 0.1, 0.06, 0.035, 0.02, 0.008)
"""How much of a surprise moves the level, once a filter has settled."""
_TURNING = ((0.03, 10, 10, 1.0), (0.003, 3, 10, 0.1), (0.03, 1, 5, 0.1))
"""A turning slope's variance over the level's, the horizons and least steps in which it fades, and
its share of a steady slope's variance at the start."""
_MEMORY_HORIZONS, _EVIDENCE, _TRUST = 4.0, 0.9, 20.0
_POWERS = (0.0, 0.5, 1.0, 1.5, 2.0)
_PRIOR_ERRORS, _DIFFUSE = 3.0, 1e3
_KINDS_ON_LOGS = [0, 2, 3]
"""The kinds of slope that are also followed in the logs, where growth compounds."""
_DOUBT_OF_GROWTH, _DOUBT_OF_STEEPNESS, _MOST_GROWTH = 1.0, 2.0, 10.0


@dataclass(frozen=True)
class Levels:
    path: Array
    """(series, twice the horizon)."""
    past: Array
    """(series, times)."""
    errors: Array
    """(series, anchors): the mean absolute one, where the mean is the series's size."""
    power: float
    """Of the mean, with which the variance grows."""


@dataclass(frozen=True)
class _Observations:
    """What the filters see. Each is (series, times)."""

    tamed: Array
    """The level that each label shows, with outliers pulled in. The filters follow these."""
    given: Array
    """The same for the labels as they came. The filters are judged on these."""
    precisions: Array
    recency: Array
    """The weight of each time's error, which is 0 at a gap."""
    error_units: Array
    """From an error of the level to one of the label, in the unit that the bands have."""

    def on_logs(self, growth: float) -> "_Observations":
        """Less the steady `growth`, so that a member without a slope grows as other series do."""
        tamed, given = np.maximum(self.tamed, 1e-3), np.maximum(self.given, 1e-3)
        times = tamed.shape[1]
        grown = growth * (np.arange(times) - times + 1)
        return _Observations(
            tamed=np.log(tamed) - grown,
            given=np.log(given) - grown,
            precisions=self.precisions,
            recency=self.recency,
            error_units=self.error_units * tamed,
        )


@dataclass(frozen=True)
class _Bank:
    """Some members, after their pass over the series."""

    losses: Array
    """(series, anchors, members)."""
    states: Array
    """(series, 2, members): the last level and slope."""
    reaches: Array
    """(steps, members): how many times its slope each adds by then."""

    def path(self, weights: Array) -> Array:
        """(series, steps): the members' mean under `weights`, which are (series, members)."""
        weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        level = (weights * self.states[:, 0]).sum(axis=1, keepdims=True)
        return np.asarray(level + (weights * self.states[:, 1]) @ self.reaches.T)


@dataclass(frozen=True)
class _Ensemble:
    """The members on the labels' own scale, and then any on the logs."""

    plain: _Bank
    log_priors: Array
    """(series, members). It is -inf for a member that cannot follow the series."""
    logged: _Bank | None = None
    growth: float = 0.0

    @property
    def plain_count(self) -> int:
        return int(self.plain.losses.shape[2])

    def losses(self, anchor: int) -> Array:
        banks = [self.plain, self.logged] if self.logged else [self.plain]
        return np.hstack([bank.losses[:, anchor] for bank in banks])

    def path(self, weights: Array) -> Array:
        """(series, steps)."""
        path = self.plain.path(weights[:, : self.plain_count])
        if not self.logged:
            return path
        on_logs = weights[:, self.plain_count :]
        steps = np.arange(1, path.shape[1] + 1)
        grown = np.exp(np.minimum(self.logged.path(on_logs) + self.growth * steps, 20))
        bounded = np.minimum(grown, _MOST_GROWTH * grown[:, :1])
        return path + on_logs.sum(axis=1, keepdims=True) * (bounded - path)


def fit_levels(parts: Parts, pool: Pool) -> Levels:
    design = parts.design
    season = max([each.steps for each in design.cycles if each.steps < 200], default=1.0)
    past = parts.level(np.clip(season, 5, 25))
    expected = design.combine(past, parts.effect())
    power = float(pool.learnt("power", lambda: _variance_power(parts, expected)))
    observed = _observations(parts, power, window=max(design.horizon, season, 6))
    ensemble = _run_members(parts, observed, past, pool)

    shares = design.between_anchors(np.arange(1, 2 * design.horizon + 1))
    path = np.zeros((len(past), 2 * design.horizon))
    errors = []
    for anchor, step in enumerate(design.anchors):
        member_errors, evidence = _errors_ahead(parts, observed, ensemble, anchor)
        weights = pool.weights(
            f"level{step}", member_errors, _EVIDENCE * evidence, _TRUST, ensemble.log_priors
        )
        path += shares[anchor] * ensemble.path(weights)
        mean_error = (weights * member_errors).sum(axis=1)
        errors.append(_shrunk(pool, f"errors{step}", mean_error, evidence, parts.size[:, 0]))
    if design.multiplies:
        path = np.maximum(path, LEAST_LEVEL)
    return Levels(path, past, np.column_stack(errors), power)


def _observations(parts: Parts, power: float, *, window: float) -> _Observations:
    """`window` has the steps over which the level counts as local."""
    design, effect = parts.design, parts.effect()
    ages = parts.times - np.arange(parts.times)
    factor = effect if design.multiplies else np.ones(effect.shape)
    local_mean = design.combine(parts.level(window), effect)
    return _Observations(
        tamed=design.remove(parts.labels, effect),
        given=design.remove(parts.given, effect),
        precisions=parts.known * factor,
        recency=parts.known * np.exp(-ages / (_MEMORY_HORIZONS * window)),
        error_units=factor / parts.unit(np.maximum(local_mean, 0.2 * factor), power),
    )


def _members(horizon: int) -> Array:
    """(gains, kinds, 5): what `filter_levels` takes, and the share of the slope that goes on.

    The kinds have a steady slope, half of that, none, and three slopes that turn and fade. The
    last has a steady slope that may be far steeper than the noise.
    """
    members = []
    for gain in _GAINS:
        walk = gain * gain / (1 - gain)
        start = walk + 0.1
        steady = [(walk, 0, 1, start, 1), (walk, 0, 1, start, 0.5), (walk, 0, 1, 0, 0)]
        turning = [
            (walk, bend * walk, 1 - 1 / max(horizons * horizon, steps), share * start, 1)
            for bend, horizons, steps, share in _TURNING
        ]
        steep = [(walk, 0, 1, _DIFFUSE * start, 1)]
        members.append(steady + turning + steep)
    return np.array(members)


def _run_members(parts: Parts, observed: _Observations, past: Array, pool: Pool) -> _Ensemble:
    members = _members(parts.design.horizon)
    plain = _run_bank(parts, members.reshape(-1, 5), observed)
    priors = np.zeros((len(past), *members.shape[:2]))
    priors[:, :, -1] = -_DOUBT_OF_STEEPNESS
    priors = priors.reshape(len(past), -1)
    if not parts.design.multiplies:
        return _Ensemble(plain, priors)
    growth = float(pool.learnt("growth", lambda: _median_growth(parts, past)))
    on_logs = members[:, _KINDS_ON_LOGS].reshape(-1, 5)
    logged = _run_bank(parts, on_logs, observed.on_logs(growth))
    has_zeros = (parts.known & (observed.tamed < 0.01)).any(axis=1, keepdims=True)
    doubts = np.where(has_zeros, np.inf, _DOUBT_OF_GROWTH).repeat(len(on_logs), axis=1)
    return _Ensemble(plain, np.hstack([priors, -doubts]), logged, growth)


def _run_bank(parts: Parts, members: Array, observed: _Observations) -> _Bank:
    design, squared = parts.design, parts.is_intermittent
    settings, fading, lasting_shares = members.T[:4], members[:, 2], members[:, 4]
    steps = np.arange(1, 2 * design.horizon + 1)[:, None]
    bank = _Bank(
        losses=np.zeros((len(squared), len(design.anchors), len(members))),
        states=np.zeros((len(squared), 2, len(members))),
        reaches=(fading**steps).cumsum(axis=0) * lasting_shares,
    )
    units = np.where(squared[:, None], observed.error_units**2, observed.error_units)
    kernels.filter_levels(
        np.ascontiguousarray(observed.tamed),
        np.ascontiguousarray(observed.given),
        np.ascontiguousarray(observed.precisions),
        parts.jumps,
        np.ascontiguousarray(observed.recency * units),
        np.ascontiguousarray(settings),
        design.anchors,
        bank.reaches[design.anchors - 1],
        squared,
        bank.losses,
        bank.states,
    )
    return bank


def _errors_ahead(
    parts: Parts, observed: _Observations, ensemble: _Ensemble, anchor: int
) -> tuple[Array, Array]:
    """The members' typical errors at an anchor, (series, members), and the evidence behind them."""
    step = parts.design.anchors[anchor]
    can_forecast = parts.known & (parts.known.cumsum(axis=1) > 2)
    judged = (observed.recency[:, step:] * can_forecast[:, :-step]).sum(axis=1)
    errors = typical(ensemble.losses(anchor), judged, parts.is_intermittent)
    worst_plain = errors[:, : ensemble.plain_count].max(axis=1, keepdims=True)
    # Forecasts from neighbouring times overlap, so far ahead there are fewer independent ones.
    return np.where(np.isinf(ensemble.log_priors), worst_plain, errors), judged / step**0.7


def _median_growth(parts: Parts, level: Array) -> float:
    """The median series's change of its log level in one step."""
    first = np.argmax(parts.known, axis=1)
    last = parts.times - 1 - np.argmax(parts.known[:, ::-1], axis=1)
    long = np.flatnonzero(last - first > 5)
    if len(long) < LEAST_SERIES:
        return 0.0
    change = np.log(level[long, last[long]] / level[long, first[long]])
    return float(np.median(change / (last - first)[long]))


def _variance_power(parts: Parts, expected: Array) -> float:
    """The likeliest one within series, for Laplace errors."""
    if not parts.design.multiplies:
        return 0.0
    if parts.design.wave is not None:  # An error in the wave's height grows with the mean.
        return 1.5
    if parts.is_intermittent.mean() > 0.5:  # As for counts.
        return 1.0
    known = parts.known & ~parts.is_intermittent[:, None]
    counts = known.sum(axis=1)

    def loss(power: float) -> float:
        unit = parts.unit(expected, power)
        sizes = (known * np.abs(parts.labels - expected) / unit).sum(axis=1)
        misfit = counts @ np.log(sizes + 1e-3 * counts + 1e-9) + np.sum(known * np.log(unit))
        return float(misfit + 2 * (power - 1.2) ** 2)

    return min(_POWERS, key=loss)


def _shrunk(pool: Pool, name: str, errors: Array, evidence: Array, sizes: Array) -> Array:
    """Towards the errors of other series of that size, which follow a line in the logs."""
    log_sizes = np.log(sizes)
    line = pool.learnt(name, lambda: _error_line(errors, evidence, log_sizes))
    height, slope, middle, low, high = line
    usual = np.exp(height + slope * (np.clip(log_sizes, low, high) - middle))
    return np.asarray((evidence * errors + _PRIOR_ERRORS * usual) / (evidence + _PRIOR_ERRORS))


def _error_line(errors: Array, evidence: Array, log_sizes: Array) -> Array:
    """Its height, its slope, the log size at which it has that height, and its two ends."""
    weights = np.minimum(evidence, _PRIOR_ERRORS) * (errors > 1e-6)
    if not weights.any():
        return np.array([np.log(0.3), 0, 0, 0, 0])
    low, high = log_sizes[weights > 0].min(), log_sizes[weights > 0].max()
    x = np.clip(log_sizes, low, high)
    y = np.log(errors + 1e-6)
    middle = np.average(x, weights=weights)
    height = np.average(y, weights=weights)
    slope = weights @ ((x - middle) * (y - height)) / (weights @ (x - middle) ** 2 + 10)
    return np.array([height, np.clip(slope, -1, 0), middle, low - 2, high])
