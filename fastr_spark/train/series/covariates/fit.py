"""Steps towards the covariates' effects."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.closures import CLOSED
from fastr_spark.train.series.covariates.equations import Equations, equations_of
from fastr_spark.train.series.covariates.forms import Curve, DayOff, Form, effect_of
from fastr_spark.train.series.covariates.prior import Prior
from fastr_spark.train.series.design import Design
from fastr_spark.train.series.parts import COVARIATES, Parts
from fastr_spark.train.series.pool import Pool

_LARGEST_LOG, _LEAST_SEASON = 12.0, 0.02


@dataclass(frozen=True)
class Responses:
    """How the series respond to their covariates, on the link's scale."""

    weights: list[Array]
    """For each form, (series, its weights)."""
    centres: Array
    """(series, 1): the sum's mean over the past, which belongs to the level."""

    def linked(self, design: Design, covariates: Array, times: slice) -> list[Array]:
        """Each form's effect (series, times), for `covariates` (covariates, series, times)."""
        return [
            effect_of(form.entries(np.nan_to_num(covariates[form.column]), times), weights)
            for form, weights in zip(design.forms, self.weights, strict=True)
        ]

    def effect(self, design: Design, covariates: Array, times: slice) -> Array:
        total = sum(self.linked(design, covariates, times), np.zeros(covariates.shape[1:]))
        return _unlinked(design, total - self.centres)


class CovariateFit:
    """`closed` has each form's states, as in `Closures`."""

    def __init__(self, parts: Parts, closed: list[Array], pool: Pool) -> None:
        self.parts, self.closed, self.pool = parts, closed, pool
        self.forms, count = parts.design.forms, len(parts.labels)
        starts = np.cumsum([0, *(each.kinds.max() + 1 for each in self.forms)])
        kinds = [start + each.kinds for start, each in zip(starts, self.forms, strict=False)]
        self.kinds = np.concatenate([np.zeros(0, int), *kinds])
        self.prior = Prior.first(len(self.kinds), parts.design.groups)
        self.ranges = _ranges(parts)
        """(series, covariates, 2): the least and greatest value at which a series was open."""
        self.responses = Responses([], np.zeros((count, 1)))
        self.linked = np.zeros(parts.labels.shape)
        self.steps = 0

    def step(self) -> None:
        """One Gauss-Newton step, which also moves the prior. It sets the parts' effect."""
        if not self.forms:
            return
        parts, name = self.parts, f"covariates{self.steps}"
        design, groups, sizes = parts.design, parts.block.groups, parts.design.groups
        self.mappings = [_mapping(parts, each) for each in self.forms]
        self.equations: Equations = equations_of(parts, self.linked, self.mappings, self.pool, name)
        lines = self.pool.learnt(
            f"{name}/prior",
            lambda: self.prior.learnt(self.equations, self.kinds, groups, sizes).packed(),
        )
        self.prior = Prior.unpacked(lines, sizes)
        weights = self._weights(self.prior.estimates(self.equations, groups, sizes))
        self.responses, self.linked = self._centred(weights)
        parts.effects[COVARIATES] = _unlinked(design, self.linked)
        self.steps += 1

    def _centred(self, weights: list[Array]) -> tuple[Responses, Array]:
        """With their effect (series, times). Each curve averages 0 over a series's own rows."""
        parts, centres = self.parts, np.zeros(self.responses.centres.shape)
        self._move_heights_of_days_off(weights)
        effects = Responses(weights, centres).linked(
            parts.design, parts.block.covariates, slice(parts.times)
        )
        total = np.zeros(parts.labels.shape)
        for form, own, effect in zip(self.forms, weights, effects, strict=True):
            mean = np.sum(effect * parts.known, axis=1) / np.maximum(parts.counts, 1)
            total += effect - mean[:, None]
            if isinstance(form, Curve):
                own[:] -= mean[:, None]
            else:
                centres += mean[:, None]
        return Responses(weights, centres), parts.known * total

    def _move_heights_of_days_off(self, weights: list[Array]) -> None:
        """Into their covariates' own weights, which then tell a holiday's usual effect."""
        for form, own in zip(self.forms, weights, strict=True):
            if not isinstance(form, DayOff):
                continue
            values, of_covariate = self.parts.block.covariates[form.column], self.forms[form.column]
            effect = effect_of(form.entries(values, slice(self.parts.times)), own)
            rows = np.isin(values, form.codes).sum(axis=1, keepdims=True)
            height = effect.sum(axis=1, keepdims=True) / np.maximum(rows, 1)
            own[:] -= height
            weights[form.column] += of_covariate.only_at(
                height * np.isin(of_covariate.states, form.codes)
            )

    def _by_form(self, parameters: Array) -> list[Array]:
        ends = np.cumsum([each.shape[2] for each in self.mappings])
        return np.split(parameters, ends[:-1], axis=-1)

    def _weights(self, parameters: Array) -> list[Array]:
        """For each form, (series, its weights). A closed state gets `CLOSED`."""
        found = []
        for form, mapping, own, closed in zip(
            self.forms, self.mappings, self._by_form(parameters), self.closed, strict=True
        ):
            weights = (mapping @ own[:, :, None])[:, :, 0]
            if isinstance(form, Curve):
                weights = form.held(weights, self.ranges[:, form.column])
            found.append(weights + form.only_at(CLOSED * closed))
        return found


def _unlinked(design: Design, linked: Array) -> Array:
    return np.exp(np.clip(linked, 2 * CLOSED, _LARGEST_LOG)) if design.multiplies else linked


def _ranges(parts: Parts) -> Array:
    """A series without such rows gets the middle of a curve."""
    values = np.where(parts.known, parts.block.covariates, np.nan)
    for form in parts.design.forms:
        if isinstance(form, Curve):
            own = values[form.column]
            own[form.has_zero_apart & (own == 0)] = np.nan
            own[np.isnan(own).all(axis=1)] = np.median(form.knots)
    ends = [reduce.reduce(values, axis=2) for reduce in (np.fmin, np.fmax)]
    return np.stack(ends).transpose(2, 1, 0)


def _mapping(parts: Parts, form: Form) -> Array:
    """(series or 1, weights, parameters)."""
    if not isinstance(form, DayOff):
        return form.mapping[None]
    mapping = np.repeat(form.mapping[None], len(parts.labels), axis=0)
    mapping[:, :, 0] = form.towards_sunday(_week(parts))
    return mapping


def _week(parts: Parts) -> Array:
    """(series, knots): the short seasons of the last weeks on the link's scale, or NaN."""
    design = parts.design
    cycle = design.cycles[design.short_cycles[-1]]
    recent = slice(max(parts.times - 4 * round(cycle.steps), 0), parts.times)
    seasons = np.full((len(parts.labels), recent.stop - recent.start), design.neutral)
    for number in design.short_cycles:
        effect = parts.effects[number]
        seasons = seasons if effect is None else design.combine(seasons, effect[:, recent])
    by_knot = cycle.by_knot(recent)
    week = seasons @ by_knot / np.where(by_knot.any(axis=0), by_knot.sum(axis=0), np.nan)
    return np.log(np.maximum(week, _LEAST_SEASON)) if design.multiplies else week
