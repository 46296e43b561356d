"""The covariates as terms, and as the filters' forms.

The shared block has a term for each covariate, with the holidays last, and then those of days off.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastr_spark.formula.terms import SEASONS, Key, Margin, Shape, Term, key_text
from fastr_spark.ml.forecasting.filters.seasons import Season, cycles_of, source_at
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Contrasts, Linear, Multiplied
from fastr_spark.model.bases.broken_line import BrokenLine
from fastr_spark.model.bases.covariate_line import AnyOf, CovariateLine
from fastr_spark.model.bases.parametric import OneFunction
from fastr_spark.model.binding import read_formula
from fastr_spark.model.columns import holidays
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.filtered import covariate_effects
from fastr_spark.model.layout import Effect, ModelSpec
from fastr_spark.model.timetable import Timetable
from fastr_spark.train.series.covariates.choice import form_of_number
from fastr_spark.train.series.covariates.forms import Categories, Curve, DayOff, Form, Slope

_MOST_DAYS_OFF = 3
_CONSTANT_WITHIN_DAYS = 0.95


def in_own_units(spec: ModelSpec) -> ModelSpec:
    """With the numbers unscaled, since a value of 0 and a ratio of two values mean something."""

    def unscaled(effect: Effect) -> Effect:
        if not isinstance(effect.basis, Linear):
            return effect
        return replace(effect, basis=Linear(replace(effect.basis.input, shift=0.0, scale=1.0)))

    return replace(spec, effects=tuple(map(unscaled, spec.effects)))


def with_curves(effects: Sequence[Effect], sample: Array, ends: Array) -> list[Effect]:
    """`sample` is (1 + covariates, series, times), and `ends` as the survey has them."""
    found = list(effects)
    for column, effect in enumerate(effects):
        if not isinstance(effect.basis, Linear):
            continue
        form = form_of_number(column, sample[1 + column], sample[0], ends[column])
        if isinstance(form, Curve):
            own, term = effect.basis.input, effect.term
            line = CovariateLine(own, form.knots, form.is_logged, form.has_zero_apart, form.reach)
            term = replace(term, shape=_along(line), origin=f"s({term.name})")
            found[column] = Effect(term, line)
    return found


def holiday_effect(text: str, base: ModelSpec, timetable: Timetable) -> tuple[Effect, ModelSpec]:
    """For the term `text`, and `base` with its expression."""
    assert base.series is not None
    formula, time = read_formula(f"~ {text}"), base.series.time
    derived = {
        name: replace(each, arguments=(holidays.with_calendar(each.arguments[0]),))
        for name, each in formula.derived.items()
    }
    term, base = formula.terms[1], replace(base, derived=base.derived | derived)
    variable = term.shape.margins[0].variable
    source = source_at(time, timetable.times, base.time_zone, base.derived)
    names = sorted({holidays.NONE, *source.category(variable).values.to_pylist()})
    basis = Contrasts(Input(variable, "string", levels=tuple(names)))
    return Effect(term, basis, names=tuple(term.name + each for each in names[1:])), base


def days_off(
    effects: Sequence[Effect],
    sample: Array,
    seasons: Sequence[Season],
    timetable: Timetable,
    zone: str,
) -> list[Effect]:
    """Terms by which the holidays, and flags of whole days, change the course of the week.

    `sample` is (covariates, series, times), without the holidays.
    """
    helper = SEASONS["week"][0]
    week = next((e.basis for e in seasons if e.basis.input.variable.helper == helper), None)
    if week is None:
        return []
    days = np.floor(7 * source_at(week.input, timetable.past, zone, {}).staged(week.input) + 1e-9)
    found = []
    for column, effect in reversed(list(enumerate(effects))):
        own = effect.basis.inputs[0]
        if column >= len(sample):
            names = own.levels or ()
            codes = [float(n) for n, name in enumerate(names) if holidays.is_the_day_itself(name)]
        else:
            is_flag = isinstance(effect.basis, Linear) or len(own.levels or ()) == 2
            codes = _rarer_value(sample[column], days) if is_flag else []
        if codes:
            name = f"days_off({effect.term.name})"
            term = Term(effect.term.parameter, name, _along(week))
            found.append(Effect(term, Multiplied(week, AnyOf(own, tuple(codes)))))
    return found[:_MOST_DAYS_OFF]


def _rarer_value(values: Array, days: Array) -> list[float]:
    """Of a flag in rows of less than a day, if it changes only from one day to the next."""
    is_same_day = np.diff(days) == 0
    changes = np.nansum(np.abs(np.diff(values)), axis=0)
    is_daily = changes[~is_same_day].sum() > _CONSTANT_WITHIN_DAYS * changes.sum()
    return [float(np.nanmean(values) < 0.5)] if is_same_day.mean() > 0.4 and is_daily else []


def _along(line: BrokenLine) -> Shape:
    return Shape("s", (Margin(line.input.variable, line.size),))


def own_effects(shared: Effect, key: Key) -> list[Effect]:
    """Each series's deviation from the `shared` term."""

    def term(name: str) -> Term:
        return replace(shared.term, name=f"vc({name}, by={key_text(key)})", keys=(key,))

    whole = term(shared.term.name)
    if shared.term.origin:
        whole = replace(whole, origin=term(shared.term.origin).name)
    if not isinstance(shared.basis, Contrasts):
        return [Effect(whole, shared.basis)]
    return [
        Effect(replace(term(name), origin=whole.name), OneFunction(shared.basis, number))
        for number, name in enumerate(shared.names or [shared.term.name])
    ]


def forms_of(spec: ModelSpec, timetable: Timetable) -> tuple[Form, ...]:
    bases = [each.basis for each in covariate_effects(spec)]
    forms: list[Form] = []
    for column, basis in enumerate(bases):
        if isinstance(basis, CovariateLine):
            knots, reach = basis.knots, basis.reach
            forms.append(Curve(column, knots, basis.is_logged, basis.has_zero_apart, reach))
        elif isinstance(basis, Contrasts):
            forms.append(Categories(column, len(basis.levels)))
        else:
            forms.append(Slope(column))
    for product in (each.effect.basis for each in spec.shared.sides):
        if isinstance(product, Multiplied):
            week, days = product.first, product.second
            assert isinstance(week, BrokenLine) and isinstance(days, AnyOf)
            (cycle,) = cycles_of(week, timetable, spec.time_zone)
            column = [each.inputs[0] for each in bases].index(days.input)
            phases = 7 * np.array(week.knots)
            forms.append(DayOff(column, days.codes, phases, cycle.cells, cycle.shares))
    return tuple(forms)
