"""A series's level and slope: many Kalman filters, weighed by how well each has looked ahead."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.kernels import series as kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.series.parts import LEAST_LEVEL, Parts
from fastr_spark.train.series.pool import LEAST_LENDERS, Pool, typical

# How much of a surprise moves the level, once a filter has settled.
_GAINS = (0.97, 0.75, 0.55, 0.38, 0.25, 0.16, 0.1, 0.06, 0.035, 0.02, 0.008)
# A turning slope's variance over the level's, the horizons and least steps in which it fades, and
# its share of a steady slope's variance at the start.
_TURNING = ((0.03, 10, 10, 1.0), (0.003, 3, 10, 0.1), (0.03, 1, 5, 0.1))
_MEMORY_HORIZONS, _EVIDENCE, _TRUST = 4.0, 0.9, 20.0
_POWERS = (0.0, 0.5, 1.0, 1.5, 2.0)
_PRIOR_ERRORS = 3.0
# The kinds of slope that are also followed in the logs, where growth compounds.
_KINDS_ON_LOGS = [0, 2, 3]
_DOUBT_OF_GROWTH, _MOST_GROWTH = 1.0, 10.0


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
class _Filters:
    """Each (series, ..., members), after a pass over the series."""

    losses: Array
    states: Array
    reaches: Array
    """(steps, members): how many times its slope each adds by then."""

    def path(self, mix: Array) -> Array:
        """(series, steps): the members' mean, under the weights `mix`."""
        mix = mix / np.maximum(mix.sum(axis=1, keepdims=True), 1e-300)
        level, slope = (mix * each for each in self.states.swapaxes(0, 1))
        return np.asarray(level.sum(axis=1, keepdims=True) + slope @ self.reaches.T)


def _members(horizon: int) -> Array:
    """(gains, kinds, 5): what `filter_levels` takes, and the share of the slope that goes on.

    The kinds have a steady slope, half of that, none, and three slopes that turn and fade.
    """
    found = []
    for gain in _GAINS:
        walk = gain * gain / (1 - gain)
        start = walk + 0.1
        steady = [(walk, 0, 1, start, 1), (walk, 0, 1, start, 0.5), (walk, 0, 1, 0, 0)]
        turning = [
            (walk, bend * walk, 1 - 1 / max(horizons * horizon, steps), share * start, 1)
            for bend, horizons, steps, share in _TURNING
        ]
        found.append(steady + turning)
    return np.array(found)


def fit_levels(parts: Parts, pool: Pool) -> Levels:
    design, effect, squared = parts.design, parts.effect(), parts.is_intermittent
    turn = max([each.steps for each in design.cycles if each.steps < 200], default=1.0)
    past = parts.level(np.clip(turn, 5, 25))
    power = float(pool.learnt("power", lambda: _power(parts, design.combine(past, effect))))
    memory = _MEMORY_HORIZONS * max(design.horizon, turn, 6)
    recency = parts.known * np.exp((np.arange(parts.times) - parts.times) / memory)
    factor = effect if design.multiplies else np.ones(effect.shape)
    local = design.combine(parts.level(max(design.horizon, turn, 6)), effect)
    # From an error of the level to one of the label, in the unit that the bands have.
    stretch = factor / parts.unit(np.maximum(local, 0.2 * factor), power)
    # The filters follow the tamed labels, and are judged on those that really came.
    values = design.remove(np.stack([parts.labels, parts.given]), effect)
    members = _members(design.horizon)
    plain_members = members[:, :, 0].size
    banks = [_filtered(parts, members.reshape(-1, 5), values, factor, recency, stretch)]
    prior = np.zeros((len(factor), plain_members))
    if design.multiplies:  # In the logs, a member without a slope of its own grows as others do.
        floored = np.maximum(values, 1e-3)
        growth = float(pool.learnt("growth", lambda: _growth(parts, past)))
        given = (
            np.log(floored) - growth * (np.arange(parts.times) - parts.times + 1),
            factor,
            recency,
            stretch * floored[0],
        )
        banks.append(_filtered(parts, members[:, _KINDS_ON_LOGS].reshape(-1, 5), *given))
        has_zeros = (parts.known & (values[0] < 0.01)).any(axis=1, keepdims=True)
        doubts = np.where(has_zeros, np.inf, _DOUBT_OF_GROWTH)
        prior = np.hstack([prior, -doubts.repeat(len(_GAINS) * len(_KINDS_ON_LOGS), axis=1)])

    steps, seen = np.arange(1, 2 * design.horizon + 1), parts.known.cumsum(axis=1)
    losses = np.concatenate([each.losses for each in banks], axis=2)
    path, errors, shares = np.zeros((len(factor), len(steps))), [], design.between_anchors(steps)
    for number, step in enumerate(design.anchors):
        judged = (recency[:, step:] * (parts.known & (seen > 2))[:, :-step]).sum(axis=1)
        own, evidence = typical(losses[:, number], judged, squared), judged / step**0.7
        own = np.where(np.isinf(prior), own[:, :plain_members].max(axis=1, keepdims=True), own)
        mix = pool.weights(f"level{step}", own, _EVIDENCE * evidence, _TRUST, prior)
        found = banks[0].path(mix[:, :plain_members])
        if design.multiplies:
            grown = np.exp(np.minimum(banks[1].path(mix[:, plain_members:]) + growth * steps, 20))
            share = mix[:, plain_members:].sum(axis=1, keepdims=True)
            found += share * (np.minimum(grown, _MOST_GROWTH * grown[:, :1]) - found)
        path += shares[number] * found
        mean = (mix * own).sum(axis=1)
        errors.append(_shrunk(pool, f"errors{step}", mean, evidence, parts.size[:, 0]))
    path = np.maximum(path, LEAST_LEVEL) if design.multiplies else path
    return Levels(path, past, np.column_stack(errors), power)


def _filtered(
    parts: Parts, members: Array, values: Array, factor: Array, recency: Array, stretch: Array
) -> _Filters:
    design, squared, (*settings, shares) = parts.design, parts.is_intermittent, members.T
    fades = settings[2] ** np.arange(1, 2 * design.horizon + 1)[:, None]
    found = _Filters(
        np.zeros((len(factor), len(design.anchors), len(members))),
        np.zeros((len(factor), 2, len(members))),
        fades.cumsum(axis=0) * shares,
    )
    counted = recency * np.where(squared[:, None], stretch**2, stretch)
    kernels.filter_levels(
        np.ascontiguousarray(values[0]),
        np.ascontiguousarray(values[1]),
        np.ascontiguousarray(parts.known * factor),
        parts.jumps,
        np.ascontiguousarray(counted),
        np.array(settings),
        design.anchors,
        found.reaches[design.anchors - 1],
        squared,
        found.losses,
        found.states,
    )
    return found


def _growth(parts: Parts, level: Array) -> float:
    """The median series's change of its log level in one step."""
    first, last = (
        np.argmax(parts.known, axis=1),
        parts.times - 1 - np.argmax(parts.known[:, ::-1], axis=1),
    )
    lenders = np.flatnonzero(last - first > 5)
    if len(lenders) < LEAST_LENDERS:
        return 0.0
    first, last = first[lenders], last[lenders]
    return float(np.median(np.log(level[lenders, last] / level[lenders, first]) / (last - first)))


def _power(parts: Parts, expected: Array) -> float:
    """The likeliest one within series, for Laplace errors."""
    if not parts.design.multiplies:
        return 0.0
    if parts.is_intermittent.mean() > 0.5:  # As for counts.
        return 1.0
    known = parts.known & ~parts.is_intermittent[:, None]

    def loss(power: float) -> float:
        unit, counts = parts.unit(expected, power), known.sum(axis=1)
        sizes = (known * np.abs(parts.labels - expected) / unit).sum(axis=1)
        fit = counts @ np.log(sizes + 1e-3 * counts + 1e-9) + np.sum(known * np.log(unit))
        return float(fit + 2 * (power - 1.2) ** 2)

    return min(_POWERS, key=loss)


def _shrunk(pool: Pool, name: str, errors: Array, evidence: Array, sizes: Array) -> Array:
    """Towards those of other series of that size."""
    logs = np.log(sizes)

    def line() -> Array:
        weights = np.minimum(evidence, _PRIOR_ERRORS) * (errors > 1e-6)
        if not weights.any():
            return np.array([np.log(0.3), 0, 0, 0, 0])
        used = logs[weights > 0]
        x, y = np.clip(logs, used.min(), used.max()), np.log(errors + 1e-6)
        middle, mean = (np.average(each, weights=weights) for each in (x, y))
        slope = weights @ ((x - middle) * (y - mean)) / (weights @ (x - middle) ** 2 + 10)
        return np.array([mean, np.clip(slope, -1, 0), middle, used.min() - 2, used.max()])

    mean, slope, middle, low, high = pool.learnt(name, line)
    usual = np.exp(mean + slope * (np.clip(logs, low, high) - middle))
    return np.asarray((evidence * errors + _PRIOR_ERRORS * usual) / (evidence + _PRIOR_ERRORS))
