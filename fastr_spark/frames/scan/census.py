"""Taking the census of some rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.model.arrays import Array
from fastr_spark.model.census import Census, TimeAxis, binned
from fastr_spark.model.columns.inputs import NUMBER_KINDS, TIME_KINDS
from fastr_spark.model.columns.plain import kept
from fastr_spark.model.columns.profile import Spread


def time_axis(request: Request, kinds: Mapping[str, str]) -> TimeAxis | None:
    """The time that the user named, or else a date. Failing that, the number of a smooth."""
    formula = request.formula
    timed = (request.series, *formula.remembering)
    named = [request.time, *(each.time.column for each in timed if each and each.time)]
    smooths = [term for term in formula.terms if term.shape.has_splines]
    smooths.sort(key=lambda term: not term.keys)  # Levels' curves are nearly always over time.
    smoothed = [margin.variable.column for term in smooths for margin in term.shape.margins]
    dates = [name for name in (*smoothed, *request.required) if kinds[name] in TIME_KINDS]
    for names, is_certain in (([*named, *dates], True), (smoothed, False)):
        for name in names:
            if name in request.required and kinds[name] in (*NUMBER_KINDS, *TIME_KINDS):
                return TimeAxis(name, kinds[name], is_certain)
    return None


def census_of(rows: Rows, axis: TimeAxis | None, chosen: Array | None = None) -> Census:
    """Of the `chosen` rows, or else of all."""
    source, ones = rows.source, np.ones(rows.source.count)
    chosen = np.ones(source.count, bool) if chosen is None else chosen
    usable = rows.usable & chosen
    nulls = {name: source.plain(name).missing & chosen for name in rows.request.columns}
    counts = {name: int(np.count_nonzero(each)) for name, each in nulls.items()}
    census = Census(int(np.count_nonzero(chosen)), int(np.count_nonzero(usable)), counts, axis=axis)
    if not census.usable:
        return census

    names = [*_measured_columns(rows), *([axis.column] if axis else [])]
    values = {name: source.number(Variable(name)) for name in dict.fromkeys(names)}
    spreads = {name: Spread.of(each, ones, usable) for name, each in values.items()}
    sizes = np.abs(rows.outcome.label)
    census = replace(
        census,
        numbers={name: each for name, each in spreads.items() if each.weight},
        label_size=Spread.of(sizes, ones, usable),
    )
    if axis is None:
        return census
    lines = (kept(each, usable) for each in (values[axis.column], ones, sizes))
    return replace(census, timeline=binned(*lines))


def _measured_columns(rows: Rows) -> list[str]:
    request, roles = rows.request, rows.request.roles
    keys = [variable.column for key in request.keys.values() for variable in key]
    others = columns_of([*keys, roles.label, roles.validation], request.formula.derived)
    kinds = {name: rows.source.kind(name) for name in request.columns}
    numbers = [name for name, kind in kinds.items() if kind in NUMBER_KINDS and name not in others]
    return numbers + [name for name, kind in kinds.items() if kind in TIME_KINDS]
