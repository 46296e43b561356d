"""The seasons that a time column may have."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS

DAY, MONTH = 86400.0, 30.4375
CALENDAR_DAYS = {"day": 1.0, "week": 7.0, "month": MONTH, "year": 365.25}
_LEAST_STEPS, _LEAST_TURNS = 1.9, 1.25
# Only single days of a month stand out, such as a payday, and those take many months to show.
_LEAST_STEPS_A_MONTH, _LEAST_MONTHS = 20, 5.0
_LONGEST_PERIOD, _MOST_PERIODS = 400, 2
_LEAST_SHARE = 0.1
"""A period must explain this share of the steps' variance, beyond what BIC asks."""


@dataclass(frozen=True)
class Period:
    length: float
    """In the time's units."""
    name: str | None = None
    """One of `CALENDAR_DAYS`, unless the time is a plain number."""

    @property
    def text(self) -> str:
        """As a formula has it."""
        return f'"{self.name}"' if self.name else f"{self.length:.6g}"

    @property
    def is_smooth(self) -> bool:
        return self.name != "month"


def units_a_day(kind: str) -> float:
    return 1.0 if kind == "date" else DAY


def choose_periods(
    kind: str, *, step: float, span: float, profile: Callable[[], Array]
) -> list[Period]:
    """The shortest first. Dates and timestamps get those of the calendar that the rows can show.

    A plain number gets those that show in `profile`, which gives the mean label at each step.
    """
    if kind not in TIME_KINDS:
        return [Period(steps * step) for steps in sorted(periods_in(profile()))]
    periods = [Period(days * units_a_day(kind), name) for name, days in CALENDAR_DAYS.items()]
    return [each for each in periods if _can_show(each, step=step, span=span)]


def _can_show(period: Period, *, step: float, span: float) -> bool:
    steps = _LEAST_STEPS if period.is_smooth else _LEAST_STEPS_A_MONTH
    turns = _LEAST_TURNS if period.is_smooth else _LEAST_MONTHS
    return period.length >= steps * step and span >= turns * period.length


def periods_in(values: Array) -> list[int]:
    """In steps, the strongest first. `values` has one number a step, or NaN."""
    changes = np.diff(values)
    places = np.flatnonzero(np.isfinite(changes))
    changes = changes[places] - (changes[places].mean() if len(places) else 0)
    periods: list[int] = []
    while len(periods) < _MOST_PERIODS and (period := _best_period(changes, places)):
        periods.append(period)
        changes = _without_season(changes, places, period)
    return periods


def _best_period(changes: Array, places: Array) -> int | None:
    """By BIC."""
    count = len(changes)
    total = float(changes @ changes)
    gains = {}
    for period in range(2, min(int(count / 2.5), _LONGEST_PERIOD) + 1) if total else ():
        rest = _without_season(changes, places, period)
        share_left = max(rest @ rest / total, 1e-12)
        gain = -count * np.log(share_left) - (period - 1) * np.log(count)
        if gain > 0 and share_left < 1 - _LEAST_SHARE:
            gains[period] = gain
    return max(gains, key=gains.__getitem__, default=None)


def _without_season(changes: Array, places: Array, period: int) -> Array:
    phases = places % period
    means = np.bincount(phases, changes) / np.maximum(np.bincount(phases), 1)
    return np.asarray(changes - means[phases])
