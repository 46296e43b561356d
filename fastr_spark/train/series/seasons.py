"""A season: the shape that series share, and how far each one has lately differed from it."""

import numpy as np

from fastr_spark.kernels import series as kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.series.parts import Parts, quantiles
from fastr_spark.train.series.pool import LEAST_SERIES, Pool, group_effects, group_sums, typical

# The members: what is kept of a turn's weight a turn later, and the pull towards the shared shape,
# in turns' worth of labels.
_DECAYS = np.array([1, 0.93, 0.85, 0.75, 0.6, 0.4, 0.1])
_STRENGTHS = np.array([0, 0.5, 1.5, 4, 12, 40, 1e4]) / (1 + _DECAYS[:, None])
_MEMORY_TURNS, _EVIDENCE, _TRUST = 8.0, 0.3, 25.0
_HEIGHT_VARIANCE = 0.3
_SURE, _SURE_SPIKE, _SURE_AGREEMENT = 4.0, 3.0, 3.0
_TESTED_TURNS, _DOUBT, _MOST_DOUBT = 8, 1.0, 40.0


def fit_season(parts: Parts, number: int, pool: Pool, name: str) -> Array:
    """Returns its effect at the knots, as it stands at the end: (series, knots)."""
    cycle, (values, weights) = parts.design.cycles[number], parts.cells(number)
    cells = np.arange(values.shape[1])
    knots, recency = cells % cycle.knots, np.exp((cells - len(cells)) / cycle.knots / _MEMORY_TURNS)
    shared = _shared_shape(parts, number, values, weights * recency, pool, name)
    values = values - shared[:, knots]
    if cycle.is_sparse:
        found = shared + sparse_effects(values, weights, cycle.knots)
        parts.set_cells(number, found[:, knots])
        return parts.as_effect(found)

    lags = np.unique([1, max(int(np.ceil(0.75 * parts.design.horizon / cycle.steps - 0.01)), 1)])
    losses, counted = np.zeros((len(values), *_STRENGTHS.shape)), weights * recency
    squared = parts.is_intermittent
    kernels.add_season_losses(
        values, weights, counted, cycle.knots, lags, _DECAYS, _STRENGTHS, squared, losses
    )
    errors = typical(losses, counted.sum(axis=1), squared).reshape(len(values), -1)
    evidence = _EVIDENCE * ((weights > 0) @ recency)
    evidence *= np.clip(1 - cycle.steps / np.maximum(parts.counts, 1), 0, 1)
    prior = _doubts(values, weights, cycle.knots).reshape(errors.shape)
    mix = pool.weights(f"{name}/errors", errors, evidence, _TRUST, prior).reshape(losses.shape)

    # Earlier turns get the season of their own time, so that the level is not blamed for a change.
    decay = mix.sum(axis=2) @ _DECAYS
    strength = np.exp(np.sum(mix * np.log(_STRENGTHS + 0.15), axis=(1, 2))) - 0.15
    past = np.empty(values.shape)
    kernels.smooth_turns(values, weights, cycle.knots, decay**0.7, np.maximum(strength, 0), past)
    parts.set_cells(number, past + shared[:, knots])
    return parts.as_effect(shared + _latest(values, weights, cycle.knots, mix))


def by_turn(cells: Array, knots: int, fill: float = 0.0) -> Array:
    """(series, turns, knots)."""
    padded = np.pad(cells, ((0, 0), (0, -cells.shape[1] % knots)), constant_values=fill)
    return padded.reshape(len(cells), -1, knots)


def _doubts(values: Array, weights: Array, knots: int) -> Array:
    """(series, decays, strengths): log priors against members that pull less than James and Stein
    would. Errors from turn to turn tell a weak season from noise only slowly."""
    values, weights = (by_turn(each, knots)[:, -_TESTED_TURNS:] for each in (values, weights))
    totals, filled = weights.sum(axis=1), np.count_nonzero(weights.sum(axis=1), axis=1)
    between = np.sum((values * weights).sum(axis=1) ** 2 / np.maximum(totals, 1e-300), axis=1)
    free = np.count_nonzero(weights, axis=(1, 2)) - filled
    noise = np.maximum(np.sum(weights * values**2, axis=(1, 2)) - between, 0) / np.maximum(free, 1)
    signal = np.maximum(between - filled * noise, 0) / np.maximum(totals.sum(axis=1), 1e-300)
    strength = np.minimum(noise / (signal + 1e-300), _MOST_DOUBT)[:, None, None]
    return (
        -_DOUBT
        * np.maximum(np.log((strength + 1) / (_STRENGTHS * (1 + _DECAYS[:, None]) + 1)), 0) ** 2
    )


def _latest(values: Array, weights: Array, knots: int, mix: Array) -> Array:
    values, weights = by_turn(values, knots), by_turn(weights, knots)
    ages: Array = np.cumsum(weights[:, ::-1] > 0, axis=1)[:, ::-1] - (weights > 0)
    found = np.zeros((len(values), knots))
    for number, decay in enumerate(_DECAYS):
        kept = weights * (decay ** np.arange(ages.shape[1] + 1))[ages]
        totals = kept.sum(axis=1)[:, None] + _STRENGTHS[number, :, None] + 1e-12
        found += (kept * values).sum(axis=1) * (mix[:, number, :, None] / totals).sum(axis=1)
    return found


def _shared_shape(
    parts: Parts, number: int, values: Array, weights: Array, pool: Pool, name: str
) -> Array:
    """(series, knots): that of all series and of each one's groups, at the series's own height."""
    cycle, groups, sizes = parts.design.cycles[number], parts.block.groups, parts.design.groups
    totals = by_turn(weights, cycle.knots).sum(axis=1)
    means = by_turn(weights * values, cycle.knots).sum(axis=1) / np.maximum(totals, 1e-300)

    def learn() -> Array:
        # Within less than a turn, a series cannot tell its season from its level.
        is_long = (parts.known.cumsum(axis=1) > 0).sum(axis=1) > cycle.steps
        is_long &= parts.labels.any(axis=1)
        is_pooled = is_long[:, None] * (is_long.sum() >= LEAST_SERIES)
        if not cycle.is_sparse:
            shapes = group_effects(means, np.minimum(totals, 2) * is_pooled, groups, sizes)
            return shapes * _recurring(parts, shapes, values, weights * is_pooled, cycle.knots)
        total = ((weights > 0) * is_pooled).sum(axis=0, keepdims=True)
        mean = (values * (weights > 0) * is_pooled).sum(axis=0) / np.maximum(total, 1)
        return np.pad(sparse_effects(mean, total, cycle.knots), ((0, sum(sizes)), (0, 0)))

    shape = group_sums(pool.learnt(f"{name}/shape", learn), groups, sizes)
    square, product = ((totals * shape * each).sum(axis=1) for each in (shape, means))
    left = (weights * values**2).sum(axis=1) - product**2 / np.maximum(square, 1e-12)
    doubt = (
        np.maximum(left, 0) / np.maximum(weights.sum(axis=1) - 1, 0.1) + 1e-6
    ) / _HEIGHT_VARIANCE
    height = np.where(parts.counts > cycle.steps / 2, (product + doubt) / (square + doubt), 1)
    return np.asarray(shape * height[:, None])


def _recurring(parts: Parts, shapes: Array, values: Array, weights: Array, knots: int) -> Array:
    """For each of the `shapes` (1 + all groups' levels, knots): the share that will come again.

    Many series do not average out a shock that they share, such as a chain's promotion. How far
    the odd turns agree with the even ones tells it from a season. A spike far beyond that stays.
    """
    values, weights = by_turn(values, knots), by_turn(weights, knots)
    halves, is_seen = [], []
    for first in (0, 1):
        totals = weights[:, first::2].sum(axis=1)
        means = (weights * values)[:, first::2].sum(axis=1) / np.maximum(totals, 1e-300)
        halves.append(
            group_effects(means, np.minimum(2 * totals, 2), parts.block.groups, parts.design.groups)
        )
        is_seen.append(np.mean(totals > 0, axis=0) > 0.5 * np.mean(weights.any(axis=(1, 2))))
    in_both = is_seen[0] & is_seen[1]
    if in_both.sum() < knots / 5:
        return np.ones(shapes.shape)
    odd, even = (each[:, in_both] for each in halves)
    of_one_half = np.mean((odd - even) ** 2, axis=1, keepdims=True) / 2
    agreement = np.maximum(np.mean(odd * even, axis=1, keepdims=True), 1e-100)
    # Among many groups some agree by chance, so only agreement beyond a few standard errors counts.
    by_chance = _SURE_AGREEMENT * of_one_half / np.sqrt(in_both.sum())
    signal = np.maximum(agreement - by_chance**2 / agreement, 0)
    noise = of_one_half / np.where(in_both, 2, 1) + 1e-300
    return np.maximum(signal / (signal + noise), 1 - _SURE_SPIKE**2 * noise / (shapes**2 + 1e-300))


def sparse_effects(values: Array, weights: Array, knots: int) -> Array:
    """(series, knots): 0, but where most turns agree on an effect far beyond the noise."""
    values = np.where(weights > 0, values, np.nan)
    noise = quantiles(np.abs(values), 0.68) + 1e-6
    ordered = np.sort(by_turn(values, knots, np.nan), axis=1)
    turns = np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True)
    places = np.maximum(turns - 1, 0) // 2, np.minimum(turns // 2, ordered.shape[1] - 1)
    low, high = (np.nan_to_num(np.take_along_axis(ordered, n, axis=1)[:, 0]) for n in places)
    # Of the two middle turns the weaker one decides, so one odd year proves nothing.
    weaker = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), 0)
    scores = weaker * np.sqrt(turns[:, 0]) / noise * (turns[:, 0] > 1)
    return np.asarray((low + high) / 2 * -np.expm1(-((scores / _SURE) ** 6)))
