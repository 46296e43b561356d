"""Each series's own effects of its covariates, shrunk towards those of all series."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.design import Design
from fastr_spark.train.series.parts import COVARIATES, Parts
from fastr_spark.train.series.pool import LEAST_SERIES, Pool

_STEPS, _LEAST_WINDOW, _LONGEST_STEP = 3, 21.0, 1.5
_WIDE = 25.0
"""A prior variance that only keeps an estimate finite."""


def widths(design: Design) -> list[int]:
    """Each covariate's number of slopes. The first category has none."""
    return [max(each - 1, 1) for each in design.categories]


def _entries(design: Design, covariates: Array) -> tuple[Array, Array]:
    """Both (covariates, series, times): the slope that a row meets, and the value on it."""
    places, values = np.zeros(covariates.shape, np.intp), np.nan_to_num(covariates)
    starts = np.cumsum([0, *widths(design)])
    for number, categories in enumerate(design.categories):
        places[number] = starts[number]
        if categories:
            places[number] += np.maximum(values[number] - 1, 0).astype(np.intp)
            values[number] = values[number] > 0
    return places, values


def covariate_effect(design: Design, slopes: Array, covariates: Array) -> Array:
    """(series, times), from `slopes` (series, slopes)."""
    total = np.zeros(covariates.shape[1:])
    for places, values in zip(*_entries(design, covariates), strict=True):
        total += np.take_along_axis(slopes, places, axis=1) * values
    return np.exp(np.clip(total, -12, 12)) if design.multiplies else total


def fit_covariates(parts: Parts, slopes: Array, pool: Pool, name: str) -> Array:
    """Gauss-Newton steps from `slopes`, on what the level and the seasons cannot follow."""
    design, covariates = parts.design, parts.block.covariates
    if not design.categories:
        return slopes
    places, values = _entries(design, covariates)
    turn = design.cycles[0].steps if design.cycles else 1.0
    window = turn * np.ceil(_LEAST_WINDOW / turn)
    for number, width in enumerate(widths(design)):
        if width == 1:
            values[number] = _fast_part(parts, values[number], window)
    for step in range(_STEPS):
        parts.effects[COVARIATES] = covariate_effect(design, slopes, covariates)
        errors, weights = parts.errors(design.combine(parts.level(window), parts.effect()))
        information, score = _normal_equations(places, values, errors, weights, slopes.shape[1])
        wide = np.linalg.inv(information + 1e-9 * np.eye(slopes.shape[1]))
        explained = np.einsum("si,sij,sj->s", score, wide, score)
        left = (errors**2 / np.maximum(weights, 0.05)).sum(axis=1) - explained
        used = np.count_nonzero(np.einsum("sii->si", information) > 1e-9, axis=1)
        noise = (np.maximum(left, 0) + 0.01) / np.maximum(parts.counts - used - 1, 0.1)
        information, score = information / noise[:, None, None], score / noise[:, None]
        mean, variance = pool.learnt(
            f"{name}/{step}",
            lambda: _prior(slopes, information, score),  # noqa: B023
        )
        change = np.linalg.solve(
            information + np.diag(1 / variance), (score + (mean - slopes) / variance)[:, :, None]
        )[:, :, 0]
        slopes = slopes + (np.clip(change, -_LONGEST_STEP, 0.7) if design.multiplies else change)
    parts.effects[COVARIATES] = covariate_effect(design, slopes, covariates)
    return slopes


def _fast_part(parts: Parts, values: Array, window: float) -> Array:
    known = 1.0 * parts.known
    values = known * (values - parts.smoothed(values * known, known, window, False))
    for cycle in parts.design.cycles:
        if cycle.steps <= window:
            by_knot = cycle.by_knot(slice(parts.times))
            values -= known * ((values @ by_knot) / (known @ by_knot + 1) @ by_knot.T)
    return values


def _normal_equations(
    places: Array, values: Array, errors: Array, weights: Array, size: int
) -> tuple[Array, Array]:
    """`X'WX` (series, slopes, slopes) and `X'e` (series, slopes)."""
    count = len(errors)
    information, score = np.zeros(count * size * size), np.zeros(count * size)
    for own, value in zip(places + size * np.arange(count)[:, None], values, strict=True):
        score += np.bincount(own.ravel(), (value * errors).ravel(), len(score))
        for other, partner in zip(places, values, strict=True):
            products = (value * partner * weights).ravel()
            information += np.bincount((own * size + other).ravel(), products, len(information))
    return information.reshape(count, size, size), score.reshape(count, size)


def _prior(slopes: Array, information: Array, score: Array) -> Array:
    """(2, slopes): their mean and variance over the series, by DerSimonian and Laird's moments."""
    covariance = np.linalg.inv(information + np.eye(slopes.shape[1]) / _WIDE)
    estimates = slopes + np.einsum("sij,sj->si", covariance, score - slopes / _WIDE)
    errors = np.einsum("sii->si", covariance)
    weights = np.maximum(1 / errors - 1 / _WIDE, 1e-12)
    # No series that happens to be nearly noiseless speaks for all.
    weights = np.minimum(weights, 3 * np.quantile(weights, 0.9, axis=0))
    total = weights.sum(axis=0)
    mean = (weights * estimates).sum(axis=0) / total
    excess = (weights * ((estimates - mean) ** 2 - errors)).sum(axis=0) / total
    variance = np.maximum(excess, 0) + (0.1 if len(slopes) >= LEAST_SERIES else 0.3) ** 2 * mean**2
    weights = 1 / (1 / weights + variance)
    total = weights.sum(axis=0)
    mean = (weights * estimates).sum(axis=0) / total
    # A mean that may be noise is shrunk to 0.
    return np.stack([mean * np.maximum(1 - 1 / (total * mean**2 + 1e-300), 0), variance + 1e-8])
