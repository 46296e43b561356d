"""`horizon`: the times that it stands for."""

import re
from dataclasses import replace

import numpy as np
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError, suggestion
from fastr_spark.ml.forecasting.strays import find_strays
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.time_terms import holiday_term
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.periods import MONTH, units_a_day
from fastr_spark.model.timetable import MOST_STEPS, Timetable, find_timetable

_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
_DAYS |= {"month": MONTH, "quarter": 3 * MONTH, "year": 12 * MONTH}
_TEXT = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*([a-z]*?)s?\s*", re.IGNORECASE)
_MOST_STEPS = 10_000
_HOLIDAYS_HIDDEN = "holidays is not used, since a step of over a week hides single days."


def read_horizon(value: str | float) -> tuple[float, str]:
    """The amount and its unit, which is empty for the time's own."""
    match = _TEXT.fullmatch(str(value))
    if not match or not float(match[1]) > 0:
        raise FaStRError(f"horizon={value!r} is neither a number above 0 nor text like '13 weeks'.")
    if (unit := match[2].lower()) not in ("", "step", *_DAYS):
        raise FaStRError(f"horizon={value!r} has an unknown unit. {suggestion(unit, _DAYS)}")
    return float(match[1]), unit


def _span(value: str | float, kind: str) -> float:
    """In the time's units."""
    amount, unit = read_horizon(value)
    if unit in _DAYS and kind not in TIME_KINDS:
        raise FaStRError(
            f"horizon={value!r} needs a date or timestamp, but the time is a number. Give a "
            f"number in its units, as in horizon={amount:g}, or cast the column."
        )
    return amount * (_DAYS[unit] * units_a_day(kind) if unit else 1)


def horizon_steps(value: str | float, kind: str, step: float) -> int:
    amount, unit = read_horizon(value)
    steps = amount if unit == "step" else _span(value, kind) / step
    if steps > _MOST_STEPS:
        raise FaStRError(
            f"horizon={value!r} is {steps:,.0f} time steps, above the limit of {_MOST_STEPS:,}."
        )
    return max(round(steps), 1)


def plan_times(
    seen: Array, gap: float | None, kind: str, zone: str, horizon: str | float
) -> tuple[Timetable, list[str]]:
    """From the rows' distinct times and a usual gap. Its future is twice the horizon. It comes with
    its cautions."""
    cautions = _coded_dates(seen) if kind not in TIME_KINDS else []
    unit = units_a_day(kind) if kind in TIME_KINDS else 1.0
    gap = gap or (float(np.median(np.diff(seen))) if len(seen) > 1 else unit)
    most = horizon_steps(horizon, kind, gap)
    found = find_timetable(seen, gap, kind, zone, 2 * most + most // 2 + 2)
    steps = horizon_steps(horizon, kind, found.pace)
    if found.pace > 1.05 * found.step and read_horizon(horizon)[1] != "step":
        end = found.past[-1] + _span(horizon, kind) + found.step / 2
        steps = max(int(np.searchsorted(found.future, end)), 1)
    if found.is_uneven:
        cautions.append(
            "The times are unevenly spaced and follow no calendar that the fit knows, so it "
            "forecasts the nearest even ones. Round the times to a day, week or month, or pass "
            "rows at your own times to transform."
        )
    return replace(found, future=found.future[: 2 * min(steps, len(found.future) // 2)]), cautions


def timetable_of(panel: Panel, horizon: str | float) -> tuple[Timetable, list[str]]:
    """As `plan_times` gives it, for rows that are in Spark."""
    times = panel.rows.groupBy(panel.when.alias("time")).count()
    latest = times.orderBy(F.desc("time")).limit(4 * MOST_STEPS).collect()
    if not latest:
        raise DataError("No rows are left to fit: the data is empty, or each row has a null.")
    (seen, rows), kind = np.array(latest, float)[::-1].T, panel.time_kind
    found, cautions = plan_times(seen, panel.spacing.step, kind, panel.source.time_zone, horizon)
    return found, cautions + find_strays(seen, rows, kind, can_drop=False).cautions


def _coded_dates(seen: Array) -> list[str]:
    """Numbers such as 202301 jump from one year to the next, and are refused once they have."""
    for low, base, most in ((19_000, 10, 4), (190_000, 100, 53), (19_000_000, 100, 31)):
        years, parts = np.divmod(seen, base)
        if low < seen[0] <= seen[-1] < 1.16 * low and np.all(np.isin(parts, range(1, most + 1))):
            problem = (
                f"The times, such as {seen[-1]:.0f}, look like dates written as numbers. Those "
                "jump at the end of a year or month, so numbers that are no date would be "
                "forecast. Turn the column into a date, for example with to_date."
            )
            if years[0] != years[-1]:
                raise DataError(problem)
            return [problem]
    return []


def holidays_of(
    time: str, kind: str, step: float, country: str | None
) -> tuple[list[str], list[str]]:
    """The holidays' term, if there is one, and the caution if the steps allow none."""
    if term := holiday_term(time, kind, step, country):
        return [term], []
    return [], [_HOLIDAYS_HIDDEN] if country else []


def unchecked_bands(steps: int, tried: int) -> str:
    checked = f"checked only {tried} of {steps} steps ahead" if tried else "not checked"
    return (
        f"The rows are too few for this horizon: the bands were {checked} on held-out ones, and "
        "may be too narrow. Use more history or more series."
    )
