"""Ids in another form, told from those of new users: the known levels are gone as well."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Key, Variable, columns_of, key_text
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.ml.drift.agreement import IS_NEW
from fastr_spark.ml.drift.night import IN_NEW_ROWS, Night
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS, Input
from fastr_spark.model.estimates import Drift
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.predictor import Predictor

_NEARLY_ALL, _MANY_OF_THE_PAST, _KNOWN_STAY = 0.9, 0.4, 0.62
_SOME_LEVELS, _FAR_MORE = 10, 5


@dataclass(frozen=True)
class _Ids:
    key: Key
    levels: int

    @property
    def measure(self) -> str:
        return f"unseen share of {key_text(self.key)}"


def _ids_of(spec: ModelSpec) -> dict[str | Input, _Ids]:
    """By a key's table, or by a category's input. Calendars bring new values by themselves."""
    found: dict[str | Input, _Ids] = {
        name: _Ids(block.key, block.levels) for name, block in spec.tables.items()
    }
    inputs = [each for effect in spec.effects for each in effect.basis.inputs]
    found |= {each: _Ids((each.variable,), len(each.levels)) for each in inputs if each.levels}
    times = {name for name, kind in spec.column_kinds.items() if kind in TIME_KINDS}
    return {place: ids for place, ids in found.items() if times.isdisjoint(_columns(spec, ids))}


def _columns(spec: ModelSpec, ids: _Ids) -> list[str]:
    return columns_of([each.column for each in ids.key], spec.derived)


def unseen_flags(predictor: Predictor) -> dict[str, Array]:
    """By measure, (rows,)."""
    effects = [each for each in predictor.spec.effects if each.term.label not in predictor.excluded]
    flags = {}
    for place, ids in _ids_of(predictor.spec).items():
        if isinstance(place, str) and place in predictor.levels:
            flags[ids.measure] = predictor.levels[place].unseen
        elif isinstance(place, Input) and any(place in each.basis.inputs for each in effects):
            flags[ids.measure] = predictor.given[place.name] < 0
    return flags


def unseen_shares(night: Night, sample: pd.DataFrame) -> Iterator[Drift]:
    known, new = sample[~sample[IS_NEW]], sample[sample[IS_NEW]]
    by_measure = {each.measure: each for each in _ids_of(night.earlier.spec).values()}
    for measure, ids in by_measure.items():
        if measure not in sample:
            continue
        # No more of any further rows are expected to bring a new level (Good and Turing).
        usual = min(ids.levels / night.before.usable, 1)
        if len(known):
            share = known[measure].mean()
            limit = _MANY_OF_THE_PAST if night.repeats_the_past else _NEARLY_ALL
            have_gone = (1 - share) * night.known.usable < _KNOWN_STAY * night.before.usable
            is_off = share > limit + (1 - limit) * usual and have_gone
            yield Drift(measure, usual, share, is_off and not night.boundary.is_update)
        if len(new):
            share = new[measure].mean()
            many = max(2, min(ids.levels / 2, _SOME_LEVELS), _FAR_MORE * usual * night.new.usable)
            is_off = share > _NEARLY_ALL and _levels_in_new_rows(night, ids) >= many
            yield Drift(measure + IN_NEW_ROWS, usual, share, is_off)


def _levels_in_new_rows(night: Night, ids: _Ids) -> int:
    """One new user may well bring all of a quiet night's rows."""
    rows, axis = night.scan.snapshot.frame, night.boundary.axis
    if axis:
        times = SparkColumns(rows, night.request.time_zone, {}).number(Variable(axis.column))
        rows = rows.where(times > night.boundary.end)
    level = F.xxhash64(*map(column, _columns(night.earlier.spec, ids)))
    return int(rows.agg(F.approx_count_distinct(level)).collect()[0][0])
