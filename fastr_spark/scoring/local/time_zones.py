"""Spark's names for time zones, as pandas takes them."""

import re
from datetime import timedelta, timezone

_OFFSET = re.compile(r"(?:GMT|UTC|UT)?([+-])(\d{1,2}):?(\d\d)?(?::?\d\d)?")
# Java's short names that differ from the database's.
_SHORT = {
    "Z": "UTC",
    "UT": "UTC",
    "PST": "America/Los_Angeles",
    "CST": "America/Chicago",
    "AST": "America/Anchorage",
    "BET": "America/Sao_Paulo",
    "ECT": "Europe/Paris",
    "IST": "Asia/Kolkata",
    "CTT": "Asia/Shanghai",
    "JST": "Asia/Tokyo",
    "AET": "Australia/Sydney",
    "NST": "Pacific/Auckland",
}


def python_zone(name: str) -> str | timezone:
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    return _SHORT.get(name, name)
