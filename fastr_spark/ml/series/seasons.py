"""The seasons that a timetable allows, as terms and as the filters' cycles."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastr_spark.formula import limits
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import SEASONS, Expression, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.broken_line import BrokenLine
from fastr_spark.model.columns import clocks
from fastr_spark.model.columns.inputs import TIME_KINDS, Input
from fastr_spark.model.columns.plain import LEVEL_TYPES, Plain
from fastr_spark.model.columns.source import Source
from fastr_spark.model.timetable import Timetable
from fastr_spark.train.series.design import Cycle

_DAYS = {"day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_LEAST_TURNS = {"day": 1.25, "week": 1.25, "month": 5.0, "year": 1.25}
_MOST_KNOTS, _WEEKS = 400, 52
_MONTH_LENGTHS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


@dataclass(frozen=True)
class Season:
    period: str
    """As a formula has it."""
    basis: BrokenLine

    @property
    def text(self) -> str:
        size = int(np.clip(self.basis.size, 4, limits.SPLINE_SIZE))
        return f"season({quote(self.basis.input.variable.column)}, period={self.period}, k={size})"


def calendar_seasons(time: Variable, kind: str, timetable: Timetable, zone: str) -> list[Season]:
    day, found = 1.0 if kind == "date" else 86400.0, []
    span, step = np.ptp(timetable.past) / day, timetable.step / day
    for name, length in _DAYS.items():
        # With steps of a week or more, a month has too few of them to differ.
        if length < (1.9 if name != "month" else 20) * step or span < _LEAST_TURNS[name] * length:
            continue
        helper, period, _ = SEASONS[name]
        axis = Input(Variable(time.column, helper), kind, 0.0, period, wraps=True)
        size = {"month": 31, "year": min(round(length / step), _WEEKS)}.get(name, length / step)
        size = round(size if size <= _MOST_KNOTS else 168 if name == "week" else 288)
        last = 0.0 if name == "month" else phases(axis, timetable.past[-1:], zone).item()
        basis = _even(axis, size, last)
        if name == "year" and step < 1.5 and span > 2 * length:
            noon = 0.0 if step > 0.9 else 0.5
            dates = [
                (m + (d + noon) / n) / 12 for m, n in enumerate(_MONTH_LENGTHS) for d in range(n)
            ]
            basis = BrokenLine(axis, tuple(dates))
        found.append(Season(f'"{name}"', basis))
    return found


def numeric_seasons(
    time: Variable, kind: str, timetable: Timetable, steps: list[int]
) -> list[Season]:
    """For periods of so many `steps`."""
    found = []
    for each in sorted(steps):
        text = f"{each * timetable.pace:.6g}"
        axis = Input(time, kind, 0.0, float(text), wraps=True)
        size = round(axis.scale / timetable.step)
        found.append(Season(text, _even(axis, size, float(axis.stage(timetable.past[-1])))))
    return found


def _even(axis: Input, size: int, through: float) -> BrokenLine:
    first = round(through * size % 1, 6) % 1
    return BrokenLine(axis, tuple(((first + np.arange(size)) / size).tolist()))


def source_at(time: Input, times: Array, zone: str, derived: Mapping[str, Expression]) -> Source:
    """Rows that have only the time's column."""
    column = Plain("float", pa.array(times))
    if time.kind in TIME_KINDS:
        counts = np.round(times * (1 if time.kind == "date" else clocks.SECOND)).astype(np.int64)
        column = Plain(time.kind, pa.array(counts).cast(LEVEL_TYPES[time.kind]))
    return Source([time.variable.column], len(times), lambda _: column, zone, derived)


def phases(axis: Input, times: Array, zone: str) -> Array:
    return source_at(axis, times, zone, {}).staged(axis)


def layers(basis: BrokenLine) -> list[BrokenLine]:
    """What the filters fit for one season. A year of dates is a smooth curve, and single dates."""
    is_dates = basis.input.variable.helper == SEASONS["year"][0] and basis.size > _WEEKS
    return [_even(basis.input, _WEEKS, 0.0), basis] if is_dates else [basis]


def cycles_of(basis: BrokenLine, timetable: Timetable, zone: str) -> list[Cycle]:
    axis, times = basis.input, timetable.times
    names = {(helper, period): name for name, (helper, period, _) in SEASONS.items()}
    name = names.get((axis.variable.helper or "", axis.scale))
    length = _DAYS[name] * (1 if axis.kind == "date" else 86400) if name else axis.scale
    phase = phases(axis, times, zone)
    turns = np.round((times - times[0]) / length - (phase - phase[0])).astype(int) + 1
    within = np.searchsorted(times, times + 0.999 * length) - np.arange(len(times))
    whole = within[times + length <= times[-1]]
    steps = float(np.median(whole)) if len(whole) else length / timetable.pace
    steps = length / timetable.pace if name in ("month", "year") and steps > 24 else steps
    found = []
    for number, layer in enumerate(layers(basis)):
        places = turns * layer.size + layer.places(phase)
        cells = np.floor(places).astype(int)
        is_sparse = number > 0 or name == "month"
        window = steps * 28 / _DAYS[name] if is_sparse and name else steps
        found.append(Cycle(layer.size, steps, cells, places - cells, window, is_sparse))
    return found
