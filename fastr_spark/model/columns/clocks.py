"""Instants and local clocks, both as microseconds since 1970, and the calendar of a clock.

Arrow's own time zones know no daylight saving after 2037, and pandas's times end in 2262.
"""

import os
import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from fastr_spark.errors import DataError
from fastr_spark.model.arrays import Array

SECOND = 1_000_000
DAY = 86_400 * SECOND
SYSTEM_ZONE = "localtime"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Python's years end at 1 and 9999. Outside them a zone keeps the offset that it has there.
_FIRST_DAY, _LAST_DAY = -719_160, 2_932_894
_DAYS_A_STRETCH = 512
_OFFSET = re.compile(r"(?:GMT|UTC|UT)?([+-])(\d{1,2}):?(\d\d)?(?::?(\d\d))?")
_JAVA_NAMES = {
    "ACT": "Australia/Darwin",
    "AET": "Australia/Sydney",
    "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo",
    "AST": "America/Anchorage",
    "BET": "America/Sao_Paulo",
    "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare",
    "CNT": "America/St_Johns",
    "CST": "America/Chicago",
    "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa",
    "ECT": "Europe/Paris",
    "IET": "America/Indiana/Indianapolis",
    "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo",
    "MIT": "Pacific/Apia",
    "NET": "Asia/Yerevan",
    "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi",
    "PNT": "America/Phoenix",
    "PRT": "America/Puerto_Rico",
    "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal",
    "VST": "Asia/Ho_Chi_Minh",
}


@cache
def python_zone(name: str) -> tzinfo:
    """From any of Spark's names for a time zone."""
    if name in ("UTC", "Etc/UTC", "GMT", "UT", "Z"):
        return UTC
    if name == SYSTEM_ZONE:
        return _system_zone()
    if match := _OFFSET.fullmatch(name):
        hours, minutes, seconds = (int(part or 0) for part in match.groups()[1:])
        offset = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(_JAVA_NAMES.get(name, name))
    except (ZoneInfoNotFoundError, ValueError):
        raise DataError(
            f"Python does not know the time zone {name!r}. Upgrade the package tzdata."
        ) from None


def _system_zone() -> tzinfo:
    """Which is Spark's, unless the session sets one."""
    if name := os.environ.get("TZ", "").removeprefix(":"):
        return python_zone(name)
    try:
        with open("/etc/localtime", "rb") as file:
            return ZoneInfo.from_file(file)
    except OSError:
        return UTC


@lru_cache(maxsize=4096)
def _changes(zone: tzinfo, stretch: int) -> list[tuple[int, int]]:
    """The instants from which an offset holds in one stretch of days, each with that offset."""

    def offset(second: int) -> int:
        second = min(max(second, _FIRST_DAY * 86_400), _LAST_DAY * 86_400)
        found = (_EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset()
        return SECOND * int((found or timedelta()).total_seconds())

    days = [86_400 * (stretch * _DAYS_A_STRETCH + n) for n in range(_DAYS_A_STRETCH + 1)]
    found = [(days[0] * SECOND, offset(days[0]))]
    for start, end in pairwise(days):
        if (new := offset(end)) != found[-1][1]:
            wait = bisect_left(range(start, end), True, key=lambda second: offset(second) == new)
            found.append(((start + wait) * SECOND, new))
    return found


def _offsets(instants: Array, name: str) -> Array:
    zone = python_zone(name)
    if isinstance(zone, timezone) or not len(instants):
        return np.full(len(instants), _changes(zone, 0)[0][1])
    stretches = instants // (_DAYS_A_STRETCH * DAY)
    first = int(stretches.min())
    used = first + np.flatnonzero(np.bincount(stretches - first))
    starts, offsets = np.array([pair for each in used.tolist() for pair in _changes(zone, each)]).T
    found: Array = offsets[np.searchsorted(starts, instants, "right") - 1]
    return found


def to_clock(instants: Array, zone: str) -> Array:
    return instants + _offsets(instants, zone)


def to_instants(clock: Array, zone: str) -> Array:
    """As in Spark: a time that occurs twice is the earlier one, and a skipped one moves on."""
    early, late = (clock - _offsets(clock + shift, zone) for shift in (-DAY, DAY))
    is_late = (to_clock(early, zone) != clock) & (to_clock(late, zone) == clock)
    return np.where(is_late, late, early)


def calendar(helper: str, clock: Array) -> Array:
    """Counted from 0: midnight, Monday, January. Only `weekday` and `month` are whole."""
    days, time = np.divmod(clock, DAY)
    if helper == "hour":
        return np.asarray(time / (3600 * SECOND))
    weekday = (days + 3) % 7
    if helper == "weekday":
        return np.asarray(weekday, np.float64)
    if helper == "day_of_week":
        return np.asarray(weekday + time / DAY)
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    first, after = (each.astype("datetime64[D]").astype(np.int64) for each in (months, months + 1))
    month, share = months.astype(np.int64) % 12, (days - first + time / DAY) / (after - first)
    parts = {"month": month, "share_of_month": share, "month_of_year": month + share}
    return np.asarray(parts[helper], np.float64)
