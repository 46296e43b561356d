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
from fastr_spark.model.periods import CALENDAR_DAYS, Period, choose_periods, units_a_day
from fastr_spark.model.timetable import Timetable
from fastr_spark.train.series.design import Cycle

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


def seasons_of(time: Input, timetable: Timetable, labels: Array, zone: str) -> list[Season]:
    """`labels` is (series, past times), for a sample of the series."""

    def profile() -> Array:
        known = np.ma.masked_invalid(labels)
        relative = known / (np.abs(known).mean(axis=1, keepdims=True) + 1e-300)
        return np.asarray(relative.mean(axis=0).filled(np.nan))

    span = float(np.ptp(timetable.past))
    step = timetable.step if time.kind in TIME_KINDS else timetable.pace
    return [
        _of_the_calendar(time, each, timetable, zone)
        if each.name
        else _of_numbers(time, each, timetable)
        for each in choose_periods(time.kind, step=step, span=span, profile=profile)
    ]


def _of_the_calendar(time: Input, period: Period, timetable: Timetable, zone: str) -> Season:
    name = str(period.name)
    helper, turn, _ = SEASONS[name]
    axis = Input(Variable(time.variable.column, helper), time.kind, 0.0, turn, wraps=True)
    days_a_step = timetable.step / units_a_day(time.kind)
    if name == "month":
        return Season(period.text, _even(axis, 31, 0.0))
    if name == "year" and days_a_step < 1.5 and np.ptp(timetable.past) > 2 * period.length:
        return Season(period.text, _every_date(axis, noon=0.0 if days_a_step > 0.9 else 0.5))
    steps = CALENDAR_DAYS[name] / days_a_step
    if name == "year":
        steps = min(steps, _WEEKS)
    elif steps > _MOST_KNOTS:  # A knot for each hour of a week, or for 5 minutes of a day.
        steps = 168 if name == "week" else 288
    last_phase = phases(axis, timetable.past[-1:], zone).item()
    return Season(period.text, _even(axis, round(steps), last_phase))


def _every_date(axis: Input, *, noon: float) -> BrokenLine:
    months = enumerate(_MONTH_LENGTHS)
    knots = [(month + (day + noon) / days) / 12 for month, days in months for day in range(days)]
    return BrokenLine(axis, tuple(knots))


def _of_numbers(time: Input, period: Period, timetable: Timetable) -> Season:
    axis = Input(time.variable, time.kind, 0.0, float(period.text), wraps=True)
    last_phase = float(axis.stage(timetable.past[-1]))
    return Season(period.text, _even(axis, round(axis.scale / timetable.step), last_phase))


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
    length = CALENDAR_DAYS[name] * units_a_day(axis.kind) if name else axis.scale
    phase = phases(axis, times, zone)
    turns = np.round((times - times[0]) / length - (phase - phase[0])).astype(int) + 1
    whole = _steps_within(times, length)[times + length <= times[-1]]
    steps = float(np.median(whole)) if len(whole) else length / timetable.pace
    steps = length / timetable.pace if name in ("month", "year") and steps > 24 else steps
    found = []
    for number, layer in enumerate(layers(basis)):
        places = turns * layer.size + layer.places(phase)
        cells = np.floor(places).astype(int)
        is_sparse = number > 0 or name == "month"
        window = steps * 28 / CALENDAR_DAYS[name] if is_sparse and name else steps
        found.append(Cycle(layer.size, steps, cells, places - cells, window, is_sparse))
    return found


def steps_a_day(kind: str, timetable: Timetable) -> float:
    """1 if a step is a day or more, or if the time has no days."""
    if kind not in TIME_KINDS or timetable.step >= 0.9 * units_a_day(kind):
        return 1.0
    return float(np.median(_steps_within(timetable.times, units_a_day(kind))))


def _steps_within(times: Array, length: float) -> Array:
    """(times,): how many of them lie in the stretch of this `length` that starts at each."""
    return np.asarray(np.searchsorted(times, times + 0.999 * length) - np.arange(len(times)))
