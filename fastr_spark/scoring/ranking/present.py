"""The time of a request that names none."""

import datetime
import math
import time
from collections.abc import Sequence
from typing import Any

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.model.columns.clocks import python_zone
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.recall import clock
from fastr_spark.storage.fitted import Fitted

_DAY = 86_400
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def time_to_fill(
    fitted: Fitted, columns: Sequence[str], given: Any, time_column: str | None
) -> dict[str, Any]:
    """The one column of the model that `columns` lack, with the `given` time. Without that, it is
    filled with the present if it is a time, and else left for scoring to ask for."""
    lacking = _lacking(fitted.spec, columns)
    if given is not None and len(lacking) != 1:
        state = f"they lack {lacking}" if lacking else "they lack none"
        raise FaStRError(
            f"time fills the one column of the model that the users lack, but {state}."
        )
    found = {n: _present(fitted, n, time_column) if given is None else given for n in lacking}
    return {name: value for name, value in found.items() if value is not None}


def _lacking(spec: ModelSpec, columns: Sequence[str]) -> list[str]:
    inputs = [each for effect in spec.effects for each in effect.basis.inputs]
    variables = [each.variable for each in (*inputs, *recollection_of(spec).inputs)]
    variables += [v for index in spec.indexes for v in index.key if v.helper or v.computed]
    names = columns_of([each.column for each in variables], spec.derived)
    return sorted(name for name in names if not has_column(name, columns))


def _last_times(fitted: Fitted, name: str) -> list[float]:
    """Where the terms of a column end, in its units."""
    spec, own = fitted.spec, recollection_of(fitted.spec).clock
    lasts = [each.shift + each.scale for each in spec.held_times if each.variable.column == name]
    if own and own.variable.column == name:
        lasts.append(own.shift + own.scale * clock(fitted.estimates)[1])
    return lasts


def _latest_calendars(fitted: Fitted) -> list[str]:
    """Of several dates in a row, the one of the event is the latest. A release or a sign-up came
    before it, and is a fact about the item or the user that no clock can supply."""
    ends = {}
    for name, kind in fitted.spec.column_kinds.items():
        if kind in TIME_KINDS:
            axes = [e for e in fitted.spec.inputs if e.variable == Variable(name) and not e.wraps]
            # A column that only gives a weekday or a season is one of events.
            end = max((each.shift + each.scale for each in axes), default=math.inf)
            ends[name] = end * (_DAY if kind == "date" else 1)
    return [name for name, end in ends.items() if end >= max(ends.values()) - _DAY]


def _present(fitted: Fitted, name: str, time_column: str | None) -> Any:
    """By the clock for dates and timestamps, and for numbers the last that the model has seen."""
    spec, kind = fitted.spec, fitted.spec.column_kinds[name]
    lasts = _last_times(fitted, name)
    own = recollection_of(spec).clock
    named = own.variable.column if own else time_column
    if named and has_column(named, list(spec.column_kinds)):
        is_time = has_column(name, [named])
    else:
        is_time = name in _latest_calendars(fitted)
    if not is_time:
        return None
    if kind not in TIME_KINDS:
        return float(max(lasts)) if lasts else None
    seconds = max([time.time(), *(each * (_DAY if kind == "date" else 1) for each in lasts)])
    now = _EPOCH + datetime.timedelta(seconds=seconds)
    if kind == "timestamp":
        return now
    local = now.astimezone(python_zone(spec.time_zone)).replace(tzinfo=None)
    local = local if seconds <= time.time() else now.replace(tzinfo=None)
    return local.date() if kind == "date" else local
