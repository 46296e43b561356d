"""What a planner reads off a fit: each series's elasticities and uplifts, with their errors.

A number has one *reading*, and categories have one for each but the first.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.closures import CLOSED
from fastr_spark.train.series.covariates.fit import CovariateFit
from fastr_spark.train.series.covariates.forms import Curve, DayOff, Entries, Form, effect_of
from fastr_spark.train.series.parts import COVARIATES

_SHORTEST_CHORD = 0.05
"""Of a curve's reach."""
_FLAG_REACH = 2.0


@dataclass(frozen=True)
class _Reading:
    rows: Array
    """(series,): those of its own that tell of it."""
    estimates: Array
    """(series,), on the link's scale."""
    gradients: dict[int, Array]
    """By the form's number, (series, its weights): how the estimate moves with them."""


@dataclass(frozen=True)
class Readings:
    figures: Array
    """(series, readings, 3): the rows, the estimate and its error. These two are NaN if no series
    tells of it."""
    limits: Array
    """(series, covariates, 2): beyond these, a planned value is far from all that is known."""


def read_off(fit: CovariateFit) -> Readings:
    count = len(fit.parts.labels)
    if not fit.forms:
        return Readings(np.zeros((count, 0, 3)), np.zeros((count, 0, 2)))
    covariances = fit.prior.whole_covariances(fit.equations)
    figures, limits = [], []
    for form in (each for each in fit.forms if not isinstance(each, DayOff)):
        readings = [_of_curve(fit, form)] if isinstance(form, Curve) else _of_states(fit, form)
        rows = np.column_stack([each.rows for each in readings])
        in_any_series = fit.pool.learnt(f"told{form.column}", partial(np.sum, rows, axis=0))
        is_told = (rows > 0) | (in_any_series > 0)
        estimates = np.column_stack([each.estimates for each in readings])
        errors = np.column_stack([_errors(fit, each, covariances) for each in readings])
        if fit.parts.design.multiplies:
            errors[np.abs(estimates) > -CLOSED / 2] = np.nan
        figures.append(np.stack([rows, *np.where(is_told, [estimates, errors], np.nan)], axis=2))
        limits.append(_limits(fit, form, np.asarray(is_told.any(axis=1))[:, None]))
    return Readings(np.concatenate(figures, axis=1), np.stack(limits, axis=1))


def _errors(fit: CovariateFit, reading: _Reading, covariances: Array) -> Array:
    by_form = [
        (reading.gradients.get(n, np.zeros((len(covariances), form.size)))[:, None] @ mapping)[:, 0]
        for n, (form, mapping) in enumerate(zip(fit.forms, fit.mappings, strict=True))
    ]
    gradients = np.hstack(by_form)
    return np.sqrt(np.einsum("si,sij,sj->s", gradients, covariances, gradients))


def _of_curve(fit: CovariateFit, curve: Curve) -> _Reading:
    """The slope from one standard deviation below a series's mean value to one above it."""
    values, ranges = fit.parts.block.covariates[curve.column], fit.ranges[:, curve.column]
    is_counted = fit.parts.known & ((values != 0) | (not curve.has_zero_apart))
    places, ends = np.ma.masked_where(~is_counted, curve.axis(values)), curve.axis(ranges)
    middle = places.mean(axis=1).filled(ends[:, 0])[:, None]
    chord = middle + places.std(axis=1).filled(0)[:, None] * [-1, 1]
    chord = np.clip(chord, ends[:, :1], ends[:, 1:])
    chord += np.maximum(_SHORTEST_CHORD * curve.reach - np.diff(chord), 0) * [-0.5, 0.5]
    points = curve.off_axis(chord)
    length = np.diff(chord if fit.parts.design.multiplies else points)
    gradients = _summed(curve.entries(points, slice(0)), [-1, 1] / length, curve.size)
    estimates = np.sum(gradients * fit.responses.weights[curve.column], axis=1)
    rows = is_counted.sum(axis=1) * (ranges[:, 1] > ranges[:, 0])
    return _Reading(rows, estimates, {curve.column: gradients})


def _of_states(fit: CovariateFit, form: Form) -> list[_Reading]:
    """Each state against the first. A number's slope counts as that of a flag."""
    column, weights = form.column, fit.responses.weights[form.column]
    values, known = fit.parts.block.covariates[column], fit.parts.known
    days_off = [n for n, each in enumerate(fit.forms) if n != column and each.column == column]
    in_first = {n: _over_the_day(fit, n, values == 0) for n in days_off}
    has_varied = fit.ranges[:, column, 1] > fit.ranges[:, column, 0]
    readings = []
    for number in range(form.size):
        is_in_state = values == number + 1
        estimates = weights[:, number]
        gradients = {column: np.broadcast_to(np.eye(form.size)[number], weights.shape)}
        for other, (first_effects, first_gradients) in in_first.items():
            effects, own_gradients = _over_the_day(fit, other, is_in_state)
            estimates = estimates + effects - first_effects
            gradients[other] = own_gradients - first_gradients
        is_telling = is_in_state | np.any(values % 1 > 0, axis=1, keepdims=True)
        is_closed = fit.closed[column][:, [0, number + 1]].any(axis=1)
        rows = np.where(is_closed, is_in_state.sum(axis=1), (known & is_telling).sum(axis=1))
        readings.append(_Reading(rows * (has_varied | is_closed), estimates, gradients))
    return readings


def _over_the_day(fit: CovariateFit, number: int, is_in_state: Array) -> tuple[Array, Array]:
    """What a day off's form does to the total of these rows (series,), and that one's gradients."""
    parts, form = fit.parts, fit.forms[number]
    entries = form.entries(parts.block.covariates[form.column], slice(parts.times))
    effects = effect_of(entries, fit.responses.weights[number])
    shares = is_in_state * (parts.effect(without=COVARIATES) if parts.design.multiplies else 1.0)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    if not parts.design.multiplies:
        return np.sum(shares * effects, axis=1), _summed(entries, shares, form.size)
    totals = np.where(shares.any(axis=1), special.logsumexp(effects, b=shares, axis=1), 0)
    return totals, _summed(entries, shares * np.exp(effects - totals[:, None]), form.size)


def _summed(entries: Entries, shares: Array, size: int) -> Array:
    """(series, weights): the rows' amounts on each weight, times their `shares` (series, rows)."""
    starts, total = size * np.arange(len(shares))[:, None], np.zeros(len(shares) * size)
    for places, amounts in entries:
        total += np.bincount((starts + places).ravel(), (amounts * shares).ravel(), len(total))
    return total.reshape(-1, size)


def _limits(fit: CovariateFit, form: Form, is_told: Array) -> Array:
    """(series, 2): half its own range past its values, or half a typical one if that is more."""
    ranges = fit.ranges[:, form.column]
    ends = form.axis(ranges) if isinstance(form, Curve) else ranges
    reach = form.reach if isinstance(form, Curve) else _FLAG_REACH
    limits = ends + is_told * np.maximum(np.diff(ends), reach) * [-0.5, 0.5]
    return form.off_axis(limits) if isinstance(form, Curve) else limits
