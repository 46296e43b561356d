"""The terms of time that a fit writes into a formula of its own."""

import numpy as np

from fastr_spark.formula.syntax import quote
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.periods import Period, units_a_day

_MOST_SHARED_KNOTS, _MOST_OWN_KNOTS, _MONTHS = 53, 24, 12


def season_term(time: str, period: Period, knots: float, *, most: int) -> str:
    return f"season({quote(time)}, period={period.text}, k={int(np.clip(round(knots), 4, most))})"


def shared_season(time: str, period: Period, step: float) -> str:
    """A fine basis, for all rows together."""
    return season_term(time, period, period.length / step, most=_MOST_SHARED_KNOTS)


def own_season(time: str, period: Period, step: float) -> str:
    """A coarser one, for single levels."""
    steps = period.length / step
    is_year_of_days = period.name == "year" and steps > 100
    return season_term(time, period, steps, most=_MONTHS if is_year_of_days else _MOST_OWN_KNOTS)


def holiday_term(time: str, kind: str, step: float, country: str | None) -> str | None:
    """A row of a week or less is taken to begin at its time. Longer ones hide single days."""
    days = round(step / units_a_day(kind)) if kind in TIME_KINDS else 1
    if not country or days > 7:
        return None
    span = f", days={days}" if days > 1 else ""
    return f'holiday({quote(time)}, country="{country}"{span})'
