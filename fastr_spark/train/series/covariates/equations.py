"""A series's normal equations for its covariates' parameters.

On the scale of the link, a label is a level, a short season, the covariates' effects and noise. The
level drifts and walks at random from one *span* of steps to the next. Level and season are
integrated out, so the parameters get the information that those two cannot explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastr_spark.kernels import series as kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.forms import Entries
from fastr_spark.train.series.parts import Parts
from fastr_spark.train.series.pool import Pool

_WALKS = np.array([0.003, 0.03, 0.3, 3.0])
"""The variance of the level's step, over that of a span's mean."""
_NUMBERS_AT_ONCE = 1 << 22
_LARGEST_STEP, _RIDGE = 3.0, 0.3
# Below this share of a series's size, or a few counts, errors no longer shrink with the mean.
_SMALL_SHARE, _SMALL_COUNT, _WITH_MANY_ZEROS = 0.05, 4.0, 10.0


@dataclass(frozen=True)
class Equations:
    information: Array
    """(series, parameters, parameters)."""
    scores: Array
    """(series, parameters), at parameters of 0."""


def equations_of(
    parts: Parts, effect: Array, mappings: Sequence[Array], pool: Pool, name: str
) -> Equations:
    """Of a Gauss-Newton step from the covariates' `effect` (series, times), on the link's scale.

    `mappings` has each form's, as (series or 1, weights, parameters).
    """
    design = parts.design
    residuals, weights = _working_labels(parts)
    walks, span_noise = _walks(residuals, weights, design.span, pool, name)
    width = sum(each.shape[1] for each in mappings) + _season_knots(parts) + 2
    at_once = (
        _NUMBERS_AT_ONCE // (width * (width + parts.times // design.span) + 8 * parts.times) + 1
    )
    chunks = (slice(first, first + at_once) for first in range(0, len(walks), at_once))
    labels = residuals + effect
    products = np.concatenate(
        [
            _products(parts, each, labels[each], weights[each], walks[each], mappings)
            for each in chunks
        ]
    )
    information, scores = products[:, :-1, :-1], products[:, :-1, -1]
    noise = _noise(information, scores, products[:, -1, -1], parts.counts)
    if design.span > 1:  # The errors within a span go together, and few covariates change in one.
        noise = np.maximum(noise, span_noise)
    return Equations(information / noise[:, None, None], scores / noise[:, None])


def _working_labels(parts: Parts) -> tuple[Array, Array]:
    """What the effects leave of the labels on the link's scale, and the rows' weights.

    Large amounts are taken by their logs, and small counts as a Poisson regression takes them.
    """
    level = parts.level(parts.design.window)
    expected = parts.design.combine(level, parts.effect())
    if not parts.design.multiplies:
        return parts.labels - parts.effect(), 1.0 * parts.known
    are_counts = ~np.any(parts.block.labels % 1 > 0, axis=1, keepdims=True)
    small = _SMALL_SHARE + are_counts * _SMALL_COUNT / parts.size
    small = small + _WITH_MANY_ZEROS * parts.is_intermittent[:, None]
    weights = expected / (expected + small)
    steps = np.log((parts.labels + small) / (expected + small)) / np.maximum(weights, 1e-12)
    is_large = weights > 0.5
    steps = np.where(is_large, np.clip(steps, -_LARGEST_STEP, _LARGEST_STEP), steps)
    small = np.maximum(small, are_counts * _where_counting_noise_leads(parts, expected))
    weights = parts.known * expected / (expected + small) * (1 + small)
    return np.log(np.maximum(level, _SMALL_SHARE)) + steps, weights


def _where_counting_noise_leads(parts: Parts, expected: Array) -> Array:
    """(series, 1): the mean below which Poisson's variance is more than the rest of a count's."""
    excess = (parts.labels - expected) ** 2 - expected / parts.size
    squares = np.sum(parts.known * expected**2, axis=1, keepdims=True) + 1e-300
    relative = np.sum(parts.known * excess, axis=1, keepdims=True) / squares
    return np.asarray(1 / np.maximum(relative * parts.size, 1 / _WITH_MANY_ZEROS))


def _level_free(
    entries: Entries, weights: Array, walks: Array, *, span: int, width: int
) -> tuple[Array, Array]:
    """The columns' products (series, width, width) less the level's, and its log determinants."""
    count, times = weights.shape
    places, amounts = (
        np.empty((len(entries), count, times), np.intp),
        np.empty((len(entries), count, times)),
    )
    for number, (own, amount) in enumerate(entries):
        places[number], amounts[number] = own, amount
    products, spans = np.zeros((count, width, width)), np.zeros((count, -(-times // span), width))
    determinants = np.zeros(count)
    kernels.add_walk_products(
        places, amounts, np.ascontiguousarray(weights), span, walks, products, spans, determinants
    )
    return products - spans.transpose(0, 2, 1) @ spans, determinants


def _walks(
    residuals: Array, weights: Array, span: int, pool: Pool, name: str
) -> tuple[Array, Array]:
    """Both (series,): the level's variance by its likelihood, and the noise of the spans' means."""
    starts = np.arange(0, residuals.shape[1], span)
    totals = np.add.reduceat(weights, starts, axis=1)
    means = np.add.reduceat(weights * residuals, starts, axis=1) / np.maximum(totals, 1e-300)
    free = np.maximum(np.count_nonzero(totals, axis=1) - 2, 1)
    entries = [(np.array(0), np.linspace(-1, 1, len(starts))), (np.array(1), means)]
    noises, errors = [], []
    for walk in _WALKS:
        products, determinants = _level_free(
            entries, totals, np.full(len(free), walk / span), span=1, width=2
        )
        drift = products[:, 0, 0] + 1e-9
        noises.append(np.maximum(products[:, 1, 1] - products[:, 0, 1] ** 2 / drift, 1e-12) / free)
        errors.append(np.sqrt(noises[-1] * np.exp((determinants + np.log(drift)) / free)))
    shares = pool.weights(f"{name}/walks", np.column_stack(errors), free, 20.0)
    return np.exp(shares @ np.log(_WALKS)) / span, np.sum(shares * np.column_stack(noises), axis=1)


def _season_knots(parts: Parts) -> int:
    return max((parts.design.cycles[each].knots for each in parts.design.short_cycles), default=0)


def _products(
    parts: Parts,
    series: slice,
    labels: Array,
    weights: Array,
    walks: Array,
    mappings: Sequence[Array],
) -> Array:
    """(series, parameters + 1, parameters + 1). The labels' column is the last."""
    design, times, entries, start = parts.design, slice(parts.times), [], 0
    for form in design.forms:
        own = form.entries(parts.block.covariates[form.column, series], times)
        entries += [(places + start, amounts) for places, amounts in own]
        start += form.size
    knots, kept = _season_knots(parts), slice(start + 1)
    entries += [(np.array(start), labels), (np.array(start + 1), np.linspace(-1, 1, parts.times))]
    if knots:
        cycle = design.cycles[design.short_cycles[-1]]
        nearest = (cycle.cells[times] + (cycle.shares[times] > 0.5)) % cycle.knots
        entries.append((start + 2 + nearest, np.array(1.0)))
    products = _level_free(entries, weights, walks, span=design.span, width=start + 2 + knots)[0]

    mapping = np.zeros((len(labels), start + 1, sum(each.shape[2] for each in mappings) + 1))
    mapping[:, -1, -1], row, column = 1, 0, 0
    for each in mappings:
        of_series = each[series] if len(each) > 1 else each
        mapping[:, row : row + each.shape[1], column : column + each.shape[2]] = of_series
        row, column = row + each.shape[1], column + each.shape[2]
    others = slice(start + 1, None)
    between = products[:, others, kept] @ mapping
    ridges = np.diag([1e-3, *[_RIDGE] * knots])
    explained = between.transpose(0, 2, 1) @ np.linalg.solve(
        products[:, others, others] + ridges, between
    )
    return np.asarray(mapping.transpose(0, 2, 1) @ products[:, kept, kept] @ mapping - explained)


def _noise(information: Array, scores: Array, squares: Array, counts: Array) -> Array:
    """(series,): the variance of a row, after a fit of each series by itself."""
    rough = (np.maximum(squares, 0) + 1e-6) / np.maximum(counts - 1, 1)
    inverse = np.linalg.inv(information + rough[:, None, None] * np.eye(scores.shape[1]))
    estimates = np.einsum("sij,sj->si", inverse, scores)
    left = squares - np.einsum("si,si->s", estimates, scores + rough[:, None] * estimates)
    used = np.einsum("sij,sij->s", inverse, information)
    # A series with hardly more rows than parameters must not pass for a noiseless one.
    return np.asarray((np.maximum(left, 0) + 0.01) / np.maximum(counts - used - 2, 0.1))
