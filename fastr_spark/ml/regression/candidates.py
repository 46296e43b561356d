"""The terms that `auto` tries, from a few aggregates of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from fastr_spark.formula.parser import shorthand
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import Variable
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.time_terms import holiday_term, own_season
from fastr_spark.model.columns.coding import CATEGORY_KINDS
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.periods import DAY, units_a_day

_SEVERAL_ROWS = 1.5
"""A mean of so many rows a level makes an effect for each level worth a trial."""
_SURE_TURNS = 3
"""Beside an effect for each item and day, a season that all users share only serves later rows.
With fewer turns it is mistaken for the items' curves, and harms those rows."""
_SPARSE = 0.2
_MANY_VALUES = 10
_EPOCH_UNITS = {(1e8, 1e10): DAY, (1e11, 1e13): 1000 * DAY}
"""The length of a day, by the range in which Unix times in seconds or milliseconds lie."""


@dataclass(frozen=True)
class Candidate:
    """A formula, of whose terms the `optional` ones may be dropped."""

    start: str
    optional: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return " + ".join((self.start, *self.optional))


@dataclass(frozen=True)
class _Day:
    """A key for the day."""

    text: str
    value: Column


def candidates_for(
    panel: Panel, covariates: Sequence[str], *, implicit: bool, holidays: str | None
) -> list[Candidate]:
    """The shorthand with what the data's shape suggests. The first starts as the user asked."""
    user, item = map(quote, panel.keys)
    user_id, item_id = panel.ids
    day = _day(panel)
    days = [[each, day.value] if day else panel.ids for each in panel.ids]
    rows, users, items, pairs, *visits = panel.count_distinct(
        [user_id], [item_id], panel.ids, *days
    )
    pairs_repeat = rows > _SEVERAL_ROWS * pairs

    optional = _covariate_terms(panel, covariates)
    if panel.time and (term := holiday_term(panel.time, panel.time_kind, 0, holidays)):
        optional.append(term)
    if pairs_repeat:
        optional.append(f"fac({user}, {item})")
    for key, count in zip((user, item), visits, strict=True):
        if day and rows > _SEVERAL_ROWS * count:  # A user's mood that day, or an item's promotion.
            optional.append(f"fac({key}, {day.text})")
    has_item_days = day and rows > _SEVERAL_ROWS * visits[1]
    if panel.time and pairs_repeat:
        for period in panel.periods:
            season = own_season(panel.time, period, panel.spacing.step)
            is_sure = (
                not has_item_days or panel.span[1] - panel.span[0] >= _SURE_TURNS * period.length
            )
            optional += [season, f"vc({season}, by={item})"] if is_sure else []
            optional.append(f"vc({season}, by=({user}, {item}))")

    # Who met whom tells about a level only if it has few rows of its own.
    meetings_inform = rows < _SPARSE * users * items
    starts = [
        shorthand(panel.label, panel.keys[0], panel.keys[1], panel.time, is_implicit)
        for is_implicit in sorted({implicit, implicit or meetings_inform})
    ]
    return [Candidate(start, tuple(optional)) for start in starts]


def _covariate_terms(panel: Panel, names: Sequence[str]) -> list[str]:
    """A number with many values gets a curve, and a category an effect for each level."""
    if not names:
        return []
    _, *counts = panel.count_distinct(*([panel.source.key(Variable(each))] for each in names))

    def term(name: str, values: int) -> str:
        if panel.source.kind(name) in CATEGORY_KINDS:
            return f"fac({quote(name)})"
        return f"s({quote(name)})" if values > _MANY_VALUES else quote(name)

    return list(map(term, names, counts))


def _day(panel: Panel) -> _Day | None:
    """Whole numbers that are no Unix times count as days."""
    if not panel.time:
        return None
    first, last = panel.span
    if panel.time_kind in TIME_KINDS:
        length = units_a_day(panel.time_kind)
    else:
        fitting = [each for (low, high), each in _EPOCH_UNITS.items() if low < first <= last < high]
        length = max(fitting, default=1.0)
    if length > 1:
        return _Day(f"floor({quote(panel.time)}/{length:.0f})", F.floor(panel.when / length))
    return _Day(quote(panel.time), panel.when) if panel.time_kind in ("date", "integer") else None
