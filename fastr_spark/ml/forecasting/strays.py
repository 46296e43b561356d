"""A few rows whose time lies far from all others, as a mistyped year or a default of 1970 does."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.periods import units_a_day

_FEW_ROWS, _THIN, _NEIGHBOURS = 0.01, 0.25, 10
_LONG_PAUSE, _FAR = 2.5, 10.0
"""In steps."""


@dataclass(frozen=True)
class Strays:
    is_kept: Array
    """(times,)."""
    cautions: list[str]


def find_strays(times: Array, rows: Array, kind: str, *, can_drop: bool = True) -> Strays:
    """`times` are the distinct ones in order, and each has so many `rows`."""
    is_kept, cautions = np.ones(len(times), bool), []
    if found := _after_a_pause(times, rows):
        first, steps = found
        problem = _described(times[first:], rows[first:], "after", times[first - 1], kind)
        if can_drop and steps > _FAR:
            is_kept[first:] = False
            cautions.append(f"{problem} They are left out as stray. Correct their time.")
        else:
            cure = "If they are stray, correct or remove them."
            cautions.append(f"{problem} The forecast of every series starts after them. {cure}")
    if can_drop and (found := _after_a_pause(-times[is_kept][::-1], rows[is_kept][::-1])):
        count = is_kept.sum() - found[0]
        if times[count] - times[count - 1] > np.ptp(times[is_kept][count:]):
            is_kept[:count] = False
            problem = _described(times[:count], rows[:count], "before", times[count], kind)
            cautions.append(f"{problem} They are left out as stray.")
    return Strays(is_kept, cautions)


def _after_a_pause(times: Array, rows: Array) -> tuple[int, float] | None:
    """The place of the first stray time, and the steps of the pause before it."""
    if len(times) < _NEIGHBOURS:
        return None
    gaps, later_rows = np.diff(times), np.cumsum(rows[::-1])[::-1]
    step, longest_before = np.median(gaps), np.maximum.accumulate(np.append(0, gaps[:-1]))
    is_pause = gaps > np.maximum(_LONG_PAUSE * step, 2 * longest_before)
    are_few = later_rows[1:] <= max(_FEW_ROWS * rows.sum(), 1)
    for first in np.flatnonzero(is_pause & are_few) + 1:
        usual = np.median(rows[max(first - _NEIGHBOURS, 0) : first])
        # Where a time never has many rows, only a pause as long as the whole past is suspect.
        is_endless = gaps[first - 1] > max(times[first - 1] - times[0], _FAR * step)
        if rows[first:].max() <= _THIN * usual or is_endless:
            return int(first), float(gaps[first - 1] / step)
    return None


def _described(times: Array, rows: Array, side: str, nearest: float, kind: str) -> str:
    first, last, others = (_text(each, kind) for each in (times[0], times[-1], nearest))
    when = first if first == last else f"{first} to {last}"
    return (
        f"A few rows ({rows.sum():,.0f}) have the time {when}, long {side} all others, which "
        f"{'end' if side == 'after' else 'begin'} at {others}."
    )


def _text(time: float, kind: str) -> str:
    if kind not in TIME_KINDS:
        return f"{time:.10g}"
    second = np.datetime64(round(time * 86400 / units_a_day(kind)), "s")
    return str(np.datetime_as_string(second, "auto" if kind != "date" else "D"))
