"""The ways to spell a value. Each gives the value, or null for text that is not spelt that way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pyspark.sql import Column
from pyspark.sql import functions as F

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_TIME = r"(?:[T ,]+(\d{1,2}):(\d\d)(:\d\d(?:\.\d+)?)? ?([ap]m)? ?(Z|UTC|[-+]\d\d:?\d\d|[-+]\d\d)?)"
_MONTH = r"(\d{1,2}|[a-z]{3,9})"
_DAY = r"(\d{1,2})(?:st|nd|rd|th)?"
_GAP = r"(?:[-/.,] ?| )"
_ORDERS = {
    "ymd": (rf"(\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}", (1, 2, 3)),
    "dmy": (rf"{_DAY}{_GAP}{_MONTH}{_GAP}(\d{{4}}|\d\d)", (3, 2, 1)),
    # Nobody puts the month first between dots.
    "mdy": (rf"(?!\d+\.){_MONTH}{_GAP}{_DAY}{_GAP}(\d{{4}}|\d\d)", (3, 1, 2)),
    "compact": (r"(\d{4})(\d\d)(\d\d)", (1, 2, 3)),
}


@dataclass(frozen=True)
class Spelling:
    type: str
    style: str
    parse: Callable[[Column], Column]


def _integer(text: Column) -> Column:
    """Only as Python would print it, so that "007" and "7" never become one id."""
    digits = F.when(text.rlike(r"^(0|-?[1-9]\d{0,18})$"), text.cast("decimal(20,0)"))
    return F.when(digits.between(-(2**63), 2**63 - 1), digits.cast("long"))


def _number(point: str, text: Column) -> Column:
    group = "," if point == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019\u00a0\u202f]\d{{3}})+"
    digits = rf"(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:e[-+]?\d+)?"
    plain = F.translate(text, f"\u2212{point}{group} '\u2019\u00a0\u202f", "-.")
    return F.when(text.rlike(rf"(?i)^[-+\u2212]?(?:{digits}|inf|infinity)$"), plain.cast("double"))


def _boolean(words: tuple[str, str], text: Column) -> Column:
    return F.when(F.lower(text) == words[0], True).when(F.lower(text) == words[1], False)


def _moment(order: str, with_time: bool, text: Column) -> Column:
    date, positions = _ORDERS[order]
    pattern = f"(?i)^{date}{_TIME + '?' if with_time else ''}$"
    year, month, day = (F.regexp_extract(text, pattern, number) for number in positions)
    century = F.when(F.length(year) != 2, "").when(year < "69", "20").otherwise("19")
    named = F.call_function(
        "array_position", F.split(F.lit(_MONTHS), " "), F.lower(F.substring(month, 1, 3))
    )
    parts = [
        century,
        year,
        F.lit("-"),
        F.when(named > 0, named.cast("string")).otherwise(month),
        F.lit("-"),
        day,
    ]
    if with_time:
        hour, minute, second, half, zone = (F.regexp_extract(text, pattern, n) for n in range(4, 9))
        count = F.concat(F.lit("0"), hour).cast("int")
        count = F.when(half == "", count).otherwise(
            count % 12 + (F.lower(half) == "pm").cast("int") * 12
        )
        parts += [F.lit(" "), count.cast("string"), F.lit(":"), F.lpad(minute, 2, "0")]
        parts += [F.when(second == "", ":00").otherwise(second), F.upper(zone)]
    moment = F.when(text.rlike(pattern), F.try_to_timestamp(F.concat(*parts)))
    return moment if with_time else moment.cast("date")


def _whole_float(text: Column) -> Column:
    """How pandas writes integer ids beside a null."""
    return F.when(text.rlike(r"^(0|-?[1-9]\d{0,14})\.0$"), text.cast("double").cast("long"))


SPELLINGS = (
    Spelling("integer", "", _integer),
    Spelling("integer", "float", _whole_float),
    *(Spelling("number", point, partial(_number, point)) for point in ".,"),
    Spelling("boolean", "", partial(_boolean, ("true", "false"))),
    Spelling("boolean", "yes", partial(_boolean, ("yes", "no"))),
    *(Spelling("date", order, partial(_moment, order, False)) for order in _ORDERS),
    *(Spelling("timestamp", order, partial(_moment, order, True)) for order in _ORDERS),
)
"""Narrower types come first."""
