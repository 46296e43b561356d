"""The filters' results as an additive model, so that it scores, saves and reads like any other.

The shared block has an intercept, a trend, the seasons and the covariates. A series has its own
deviation from each, in the same order, and a group has those of the intercept and the seasons.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastr_spark.formula import limits
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import MEAN, SEASON, TREND, Key, key_text
from fastr_spark.ml.forecasting.filters.covariates import forms_of, own_effects
from fastr_spark.ml.forecasting.filters.seasons import Season, cycles_of, layers, steps_a_day
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Basis, Constant, Multiplied
from fastr_spark.model.bases.broken_line import BrokenLine
from fastr_spark.model.bases.trend import graded
from fastr_spark.model.binding import read_formula
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.response import Parameter, Response
from fastr_spark.model.layout import Effect, KeyIndex, ModelSpec
from fastr_spark.model.series import Series
from fastr_spark.model.timetable import Timetable
from fastr_spark.train.series.decomposition import Decomposition
from fastr_spark.train.series.design import Design

_PAST_KNOTS, _EVERY_STEP, _LATER_KNOTS = 40, 24, 12


def trend_basis(time: Input, timetable: Timetable) -> BrokenLine:
    """Its input runs from 0 to 1 over the past. Its knots crowd towards the end of that."""
    past, steps = timetable.past, len(timetable.future)
    time = replace(time, shift=float(past[0]), scale=float(past[-1] - past[0]) or 1.0)
    before = np.round(np.array(graded(1 / max(len(past) - 1, 1), _PAST_KNOTS)) * (len(past) - 1))
    early = min(_EVERY_STEP, steps // 2)
    ahead = np.round([*range(1, early), *np.geomspace(early, steps, _LATER_KNOTS), steps // 2])
    places = np.unique([*before, *(len(past) - 1 + ahead)]).astype(int)
    return BrokenLine(time, tuple(time.stage(timetable.times[places]).tolist()))


def build_spec(
    base: ModelSpec,
    trend: BrokenLine,
    seasons: Sequence[Season],
    covariates: Sequence[Effect],
    levels: Mapping[Key, int],
    *,
    multiplies: bool,
) -> tuple[ModelSpec, str]:
    """`levels` has the groups, and then the series's key. Also the formula's right side."""
    series = base.series
    assert series is not None
    curves = {f"trend({series.time.variable})": trend} | {each.text: each.basis for each in seasons}
    texts: list[str] = []
    effects = [Effect(base.effects[0].term, Constant())]

    def add(text: str, basis: Basis) -> None:
        texts.append(text)
        effects.append(Effect(read_formula(f"~ {text}").terms[1], basis))

    for text, basis in curves.items():
        add(text, basis)
    named = [each for each in covariates if not isinstance(each.basis, Multiplied)]
    texts += [each.term.origin or each.term.name for each in named]
    effects += covariates
    for key in levels:
        add(f"fac({', '.join(map(str, key))})", Constant())
        for text, basis in curves.items():
            if key == series.key or basis is not trend:
                add(f"vc({text}, by={key_text(key)})", basis)
    for each in covariates if series.key else []:
        own = own_effects(each, series.key)
        effects += own
        if own[0].term.smooth and own[0].term.origin:
            texts.append(own[0].term.origin)
        elif each in named and each.width < limits.LEVEL_SLOPES:
            texts.append(f"(0 + {each.term.name} || {':'.join(map(str, series.key))})")
    kinds = dict(zip(series.key, series.kinds, strict=True))
    indexes = tuple(KeyIndex(k, tuple(map(kinds.__getitem__, k)), n) for k, n in levels.items())
    mean = Parameter(MEAN, "log" if multiplies else "identity", 0.0)
    response = Response("gaussian", (mean, Parameter(SCALE, "log", 0.0)))
    spec = replace(
        base, effects=tuple(effects), indexes=indexes, response=response, label_range=None
    )
    return spec, " + ".join(texts)


def formula_text(label: str, terms: str) -> str:
    return f"{quote(label)} ~ {terms}"


def shared_lines(spec: ModelSpec, kind: str) -> list[BrokenLine]:
    """Those of `TREND` or `SEASON`."""
    sides = [each for each in spec.shared.sides if each.term.smooth]
    found = [each.effect.basis for each in sides if each.term.shape.margins[0].spline == kind]
    return [each for each in found if isinstance(each, BrokenLine)]


def with_trend(spec: ModelSpec, trend: BrokenLine, series: Series) -> ModelSpec:
    (old,) = shared_lines(spec, TREND)
    effects = tuple(replace(e, basis=trend) if e.basis == old else e for e in spec.effects)
    return replace(spec, effects=effects, series=replace(series, time=trend.input))


def design_of(spec: ModelSpec, timetable: Timetable) -> Design:
    assert spec.series is not None
    cycles = [
        c for b in shared_lines(spec, SEASON) for c in cycles_of(b, timetable, spec.time_zone)
    ]
    return Design(
        tuple(cycles),
        len(timetable.future) // 2,
        spec.response.link == "log",
        forms_of(spec, timetable),
        tuple(each.levels for each in spec.indexes[:-1]),
        steps_a_day(spec.series.time.kind, timetable),
    )


def group_columns(spec: ModelSpec) -> Array:
    """Where a group's weights stand among the shared ones."""
    trend, *seasons = (each.size for k in (TREND, SEASON) for each in shared_lines(spec, k))
    return np.array([0, *range(1 + trend, 1 + trend + sum(seasons))])


def whole_weights(spec: ModelSpec, timetable: Timetable, parts: Decomposition) -> Array:
    """(series, shared weights): each one's sum of the shared, its groups' and its own."""
    (trend,), multiplies = shared_lines(spec, TREND), parts.design.multiplies
    times = trend.input.stage(timetable.times)
    hats = trend.dense({trend.input.name: times[: len(timetable.past)]})
    places = np.searchsorted(times, np.array(trend.knots) - 1e-12) - len(timetable.past)
    past = hats[:, places < 0] / hats[:, places < 0].sum(axis=0)
    curve = np.hstack([parts.levels.past @ past, parts.levels.path[:, places[places >= 0]]])

    def linked(values: Array) -> Array:
        return np.log(values) if multiplies else values * parts.size

    curve = linked(curve) + (np.log(parts.size) if multiplies else 0)
    level, seasons = curve[:, [np.sum(places < 0) - 1]], iter(parts.seasons)
    responses, unit = parts.responses, 1 if multiplies else parts.size
    found = [level - responses.centres * unit, curve - level]
    for basis in shared_lines(spec, SEASON):
        knots = basis.grid()
        values = [linked(next(seasons)) @ each.dense(knots).T for each in layers(basis)]
        found.append(np.sum(values, axis=0))
    return np.hstack([*found, *(each * unit for each in responses.weights)])
