"""`holiday(t, country=)`: the names of a country's holidays and of the days around them."""

import re
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa

from fastr_spark.errors import FaStRError
from fastr_spark.model.arrays import Array

NONE = "(none)"
"""An ordinary day. It sorts first, and so is the reference."""
_EPOCH, _FIRST_YEAR, _LAST_YEAR = date(1970, 1, 1), 1900, 2200
_REMARK = re.compile(r"\s*(\((observed|estimated)[^)]*\)|;.*)")


@lru_cache(maxsize=1024)
def _of_year(place: str, year: int) -> dict[int, str]:
    """By days since 1970."""
    import holidays  # Slow to import, and few models need it.

    country, _, region = place.upper().partition("-")
    try:
        empty = holidays.country_holidays(country, subdiv=region or None)
    except NotImplementedError:
        raise FaStRError(
            f"The package holidays does not know {place!r}. Give a country's code such as 'DE', or "
            "a region's such as 'DE-BY'."
        ) from None
    # Left alone, the names would follow each machine's locale.
    language = "en_US" if "en_US" in empty.supported_languages else empty.default_language
    found = holidays.country_holidays(country, subdiv=region or None, years=year, language=language)
    return {(day - _EPOCH).days: _REMARK.sub("", name) for day, name in found.items()}


def _name(place: str, day: int) -> str | None:
    year = 1970 + day / 365.2425
    if not _FIRST_YEAR < year < _LAST_YEAR:
        return None
    return _of_year(place, (_EPOCH + timedelta(day)).year).get(day)


def holiday_names(days: Array, place: str, span: int) -> pa.Array:
    """For days since 1970, with NaN for a null. A row that stands for a `span` of several days from
    its own is named after the first holiday in them."""

    def name_of(day: int) -> str:
        moves = (
            [(n, "") for n in range(span)]
            if span > 1
            else [(0, ""), (1, "before "), (-1, "after ")]
        )
        found = (prefix + name for move, prefix in moves if (name := _name(place, day + move)))
        return next(found, NONE)

    _of_year(place, _EPOCH.year)  # An unknown place is an error even without rows.
    distinct, places = np.unique(np.nan_to_num(days).astype(np.int64), return_inverse=True)
    names = pa.array([name_of(each) for each in distinct.tolist()], pa.string())
    return names.take(pa.array(places, mask=np.isnan(days)))
