"""The names of categories. Each name stands for exactly one value of its column's kind.

A row is matched by its value. Only the few names are ever read back from text.
"""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import clocks
from fastr_spark.model.columns.inputs import NUMBER_KINDS
from fastr_spark.model.columns.plain import Plain, to_numpy

_TIME = re.compile(
    r"(?P<clock>-?\d{3,}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)"
    r"(?P<zone>Z|[+-]\d\d:?\d\d(?::\d\d)?)?"
)


def name_of(value: Any, kind: str, zone: str) -> str:
    """As Spark spells it, but that a whole number has no decimals."""
    if kind in NUMBER_KINDS:
        return _number_name(value)
    if kind == "boolean":
        return "true" if value else "false"
    if kind == "binary":
        return bytes(value).hex().upper()
    if kind == "date":
        return str(np.datetime64(value, "D"))
    if kind == "timestamp":
        return _instant_name(value, zone)
    return _clock_name(value) if kind == "timestamp_ntz" else str(value)


def _number_name(value: int | float | Decimal) -> str:
    if not math.isfinite(value):
        return str(Decimal(value))
    if value == int(value) and (abs(float(value)) < 1e15 or not isinstance(value, float)):
        return str(int(value))
    digits = Decimal(repr(float(value)))
    if isinstance(value, Decimal) and digits != value:
        return f"{value:f}".rstrip("0")
    if 1e-3 <= abs(float(value)) < 1e7:
        return f"{digits:f}"
    mantissa, exponent = f"{digits.normalize():E}".split("E")
    return f"{mantissa if '.' in mantissa else mantissa + '.0'}E{int(exponent)}"


def _clock_name(micros: int) -> str:
    return str(np.datetime64(micros, "us")).replace("T", " ").rstrip("0").rstrip(".")


def _instant_name(instant: int, zone: str) -> str:
    """When the clocks go back, the second time that one occurs is told by its offset."""
    clock = clocks.to_clock(np.array([instant]), zone)
    name = _clock_name(clock.item())
    if clocks.to_instants(clock, zone).item() == instant:
        return name
    ahead = clock.item() - instant
    offset = _clock_name(abs(ahead))[-8:].removesuffix(":00")
    return f"{name}{'-' if ahead < 0 else '+'}{offset}"


def value_of(name: str, kind: str, zone: str) -> Any:
    """In the plain form, or None if no value of that kind has this name."""
    try:
        if kind == "float":
            return None if math.isnan(float(name)) else float(name)
        if kind in NUMBER_KINDS:
            return Decimal(name) if math.isfinite(float(name)) else None
        if kind == "boolean":
            return {"true": True, "false": False}.get(name.lower())
        if kind == "binary":
            return bytes.fromhex(name)
        return name if kind == "string" else _time_of(name, kind, zone)
    except (ValueError, ArithmeticError):
        return None


def _time_of(name: str, kind: str, zone: str) -> int | None:
    if not (match := _TIME.fullmatch(name)):
        return None
    counts = np.array([match["clock"]], "datetime64[us]").astype(np.int64)
    if match["zone"]:
        counts = clocks.to_instants(counts, match["zone"])
    given = Plain("timestamp" if match["zone"] else "timestamp_ntz", pa.array(counts))
    return int(given.as_kind(kind, zone).values[0].as_py())


def respelt(name: str, kind: str, zone: str) -> str:
    """A user's spelling of a category, such as 0.0001, as `name_of` has it."""
    value = value_of(name, kind, zone)
    return name if value is None else name_of(value, kind, zone)


def names_of(column: Plain, zone: str) -> pa.Array:
    if column.kind == "string":
        return column.values
    return column.mapped(lambda value: name_of(value, column.kind, zone), pa.string())


def positions(column: Plain, names: Sequence[str], zone: str) -> Array:
    """(rows,): each value's place among the names, or -1."""
    places = _places(tuple(names), column.kind, zone)
    return to_numpy(column.mapped(places.get, pa.float64()).fill_null(-1.0))


@lru_cache(maxsize=256)
def _places(names: tuple[str, ...], kind: str, zone: str) -> dict[Any, int]:
    return {value_of(name, kind, zone): number for number, name in enumerate(names)}
