"""`holiday(t, country=)`: the names of a country's holidays and of the days around them.

The package `holidays` renames days from release to release. So a fitted expression keeps the
calendar that it was fitted with, as JSON in its `value`.
"""

import difflib
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import HOLIDAY, Expression
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import Input

NONE = "(none)"
"""An ordinary day. It sorts first, and so is the reference."""
_EPOCH, _YEARS = date(1970, 1, 1), range(1901, 2101)
_REMARK = re.compile(r"\s*(\((observed|estimated)[^)]*\)|;.*)")
_NEIGHBOUR = re.compile("^(before |after |)")
_ALIKE = 0.8


@lru_cache(maxsize=4096)
def _of_year(place: str, year: int) -> tuple[dict[int, str], bool]:
    """The names by days since 1970, and whether the package vouches for them."""
    import holidays  # Slow to import, and few models need it.

    country, _, region = place.partition("-")
    try:
        whole = holidays.country_holidays(country.upper())
        regions = [*whole.subdivisions, *getattr(whole, "subdivisions_aliases", ())]
        region = {each.upper(): each for each in regions}.get(region.upper(), region.upper())
        # Left alone, the names would follow each machine's locale.
        language = "en_US" if "en_US" in whole.supported_languages else whole.default_language
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            found = holidays.country_holidays(
                country.upper(), subdiv=region or None, years=year, language=language
            )
    except NotImplementedError:
        raise FaStRError(
            f"The package holidays does not know {place!r}. Give a country's code such as 'DE', or "
            "a region's such as 'DE-BY'."
        ) from None
    names = {(day - _EPOCH).days: _REMARK.sub("", name) for day, name in found.items()}
    return names, bool(names) and not any(each.category is UserWarning for each in doubts)


@lru_cache(maxsize=64)
def _installed_calendar(place: str) -> str:
    days: dict[str, list[int]] = {}
    for year in _YEARS:
        for day, name in sorted(_of_year(place, year)[0].items()):
            days.setdefault(name, []).append(day)
    return json.dumps(days, separators=(",", ":"))


@lru_cache(maxsize=64)
def _by_day(calendar: str) -> dict[int, str]:
    return {day: name for name, days in json.loads(calendar).items() for day in days}


def _place(holiday: Expression) -> str:
    return str(holiday.arguments[1].value)


def holiday_in(expression: Expression | None) -> Expression | None:
    """The `holiday()` whose names this expression makes categories of, if it does."""
    inner = expression.arguments if expression else ()
    return next((each for each in inner if each.function == HOLIDAY), None)


def is_the_day_itself(name: str) -> bool:
    """Whether a category is a holiday, and neither an ordinary day nor one beside a holiday."""
    return name != NONE and not name.startswith(("before ", "after "))


def with_calendar(holiday: Expression) -> Expression:
    return replace(holiday, value=holiday.value or _installed_calendar(_place(holiday)))


def holiday_names(days: Array, holiday: Expression) -> pa.Array:
    """For days since 1970, with NaN for a null. A row that stands for a span of several days from
    its own is named after the first holiday in them."""
    calendar = _by_day(str(with_calendar(holiday).value))
    span = int(holiday.arguments[2].value or 1)
    moves = (
        [(n, "") for n in range(span)] if span > 1 else [(0, ""), (1, "before "), (-1, "after ")]
    )

    def name_of(day: int) -> str:
        found = (prefix + name for move, prefix in moves if (name := calendar.get(day + move)))
        return next(found, NONE)

    distinct, places = np.unique(np.nan_to_num(days).astype(np.int64), return_inverse=True)
    names = pa.array([name_of(each) for each in distinct.tolist()], pa.string())
    return names.take(pa.array(places, mask=np.isnan(days)))


def todays_names(levels: Sequence[str], holiday: Expression) -> list[str | None]:
    """The levels as `holiday_names` spells them, with None for one that it no longer has.

    They differ only for a model of formats 1 to 3, which stored no calendar.
    """
    return list(levels if holiday.value else _respelt(tuple(levels), _place(holiday)))


@lru_cache(maxsize=64)
def _respelt(levels: tuple[str, ...], place: str) -> list[str | None]:
    known = {NONE, *json.loads(_installed_calendar(place))}
    parts = [_NEIGHBOUR.split(level)[1:] for level in levels]
    unused = sorted(known - {name for _, name in parts})
    found: list[str | None] = []
    for prefix, name in parts:
        alike = [name] if name in known else difflib.get_close_matches(name, unused, 1, _ALIKE)
        found.append(prefix + alike[0] if alike else None)
    return found


def about_lost_names(inputs: Sequence[Input], derived: Mapping[str, Expression]) -> Iterator[str]:
    for each in inputs:
        if each.levels and (holiday := holiday_in(derived.get(each.variable.column))):
            pairs = zip(each.levels, todays_names(each.levels, holiday), strict=True)
            lost = {_NEIGHBOUR.sub("", level) for level, now in pairs if now is None}
            if lost:
                yield (
                    f"This release of the package holidays has no {', '.join(sorted(lost))}, so "
                    "the model takes such a day for an ordinary one. Fit the model again."
                )


def about_missing_years(holiday: Expression, kind: str, first: float, last: float) -> list[str]:
    """For times of this `kind`, as numbers, from `first` to `last`."""

    def year_of(time: float) -> int:
        days = time if kind == "date" else time / 86400
        return (_EPOCH + timedelta(float(np.clip(days, -700_000, 2_900_000)))).year

    place, years = _place(holiday), range(year_of(first), year_of(last) + 1)
    missing = [year for year in years if year not in _YEARS or not _of_year(place, year)[1]]
    if not missing:
        return []
    span = f"{missing[0]} to {missing[-1]}" if len(missing) > 1 else missing[0]
    return [
        f"The package holidays lacks some or all of the holidays of {place} in {span}, so those "
        "count as ordinary days. Upgrade it, or give such days in a column of your own."
    ]
