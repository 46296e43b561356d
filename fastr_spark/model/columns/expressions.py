"""A formula's expressions, worked out on arrays. No text of theirs becomes SQL."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from operator import add
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import (
    CALENDAR_PERIODS,
    HOLIDAY,
    SECOND,
    STATISTICS,
    Expression,
    Variable,
)
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import categories
from fastr_spark.model.columns.holidays import holiday_names, with_calendar
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.plain import Plain


class Operands(Protocol):
    """The columns that expressions read. `Source` has these."""

    count: int
    time_zone: str

    def kind(self, name: str) -> str: ...

    def number(self, variable: Variable, fitted: str | None = None) -> Array: ...

    def category(self, variable: Variable, fitted: str | None = None) -> Plain: ...


def ratio(above: Array, below: Array) -> Array:
    return above / np.where(below != 0, below, np.nan)


def _truth(x: Array) -> Array:
    return np.where(np.isnan(x), np.nan, x != 0)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "+": lambda *terms: reduce(add, terms),
    "-": np.negative,
    "*": np.multiply,
    "/": ratio,
    "^": lambda x, power: np.where(np.isnan(x) | np.isnan(power), np.nan, x**power),
    "%/%": lambda x, y: np.floor(ratio(x, y)),
    "%%": lambda x, y: x - y * np.floor(ratio(x, y)),
    "!": lambda x: 1 - _truth(x),
    "&": lambda x, y: _truth(x) * _truth(y),
    "|": lambda x, y: np.maximum(_truth(x), _truth(y)),
    "abs": np.abs,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
    "log": lambda x: np.log(np.where(x > 0, x, np.nan)),
    "log10": lambda x: _FUNCTIONS["log"](x) / math.log(10),
    "log1p": lambda x: np.log1p(np.where(x > -1, x, np.nan)),
    "log2": lambda x: _FUNCTIONS["log"](x) / math.log(2),
    "logit": lambda x: _FUNCTIONS["log"](ratio(x, 1 - x)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda x: _FUNCTIONS["logit"](x),
    "pmax": np.maximum,
    "pmin": np.minimum,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_COMPARISONS = {
    "<": "less",
    ">": "greater",
    "<=": "less_equal",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}


def evaluate(expression: Expression, source: Operands) -> Array:
    """(rows,) doubles, with NaN where a column is null or a function undefined."""
    function, arguments = expression.function, expression.arguments
    if function == "column":
        name = str(expression.value)
        if source.kind(name) in ("string", "binary"):
            raise DataError(f"Arithmetic needs numbers, but column {name!r} holds text.")
        return source.number(Variable(name), expression.fitted)
    if function in CALENDAR_PERIODS:
        return source.number(Variable(str(arguments[0].value), function))
    if function in ("number", *STATISTICS):
        return np.full(source.count, 1.0 if expression.value is None else float(expression.value))
    if function in ("rank", SECOND):
        names = [str(each.value) for each in arguments[1:]]
        places = categories.positions(levels(arguments[0], source), names, source.time_zone)
        return np.where(places < 0, np.nan, places + 1 if function == "rank" else places)
    if function in _COMPARISONS:
        hits = (_compared(function, arguments[0], other, source) for other in arguments[1:])
        return reduce(np.maximum, hits)
    with np.errstate(all="ignore"):
        return _FUNCTIONS[function](*(evaluate(each, source) for each in arguments))


def levels(expression: Expression, source: Operands) -> Plain:
    """What `factor()` makes categories of: a column in its own type, or else doubles."""
    if expression.function == "column":
        return source.category(Variable(str(expression.value)), expression.fitted)
    if expression.function == HOLIDAY:
        time = expression.arguments[0].value
        if source.kind(str(time)) not in (*TIME_KINDS, "null"):
            raise DataError(
                f"holiday() needs a date or timestamp, and {time!r} is neither. Cast it."
            )
        days = source.number(Variable(str(time)), "date")
        return Plain("string", holiday_names(days, expression))
    numbers = Plain("float", pa.array(evaluate(expression, source)))
    return numbers.as_kind("float", source.time_zone)


def _kind(expression: Expression, source: Operands) -> str:
    if expression.function == "column":
        return expression.fitted or source.kind(str(expression.value))
    return expression.kind


def _compared(mark: str, left: Expression, right: Expression, source: Operands) -> Array:
    kind, zone, text = _kind(left, source), source.time_zone, str(right.value)
    if right.function == "text" and kind in TIME_KINDS:
        clock = source.number(Variable(str(left.value)), "timestamp_ntz")
        sides = [pa.array(clock, from_pandas=True), pa.scalar(_clock_seconds(text))]
    elif right.function == "text":
        sides = [categories.names_of(levels(left, source), zone), pa.scalar(text)]
    elif kind == "string":
        sides = [categories.names_of(levels(each, source), zone) for each in (left, right)]
    else:
        sides = [pa.array(evaluate(each, source), from_pandas=True) for each in (left, right)]
    return Plain("boolean", pc.call_function(_COMPARISONS[mark], sides)).doubles()


def _clock_seconds(text: str) -> float:
    try:
        return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise DataError(f"{text!r} is not a date such as '2024-05-31'.") from None


def fitted(
    expression: Expression, kind: Callable[[str], str], statistic: Callable[[Expression], float]
) -> Expression:
    """With its columns' kinds, and with the constants of the training rows, innermost first."""
    arguments = tuple(fitted(each, kind, statistic) for each in expression.arguments)
    found = replace(expression, arguments=arguments)
    if found.function == "column":
        return replace(found, fitted=kind(str(found.value)))
    if found.function == HOLIDAY:
        return with_calendar(found)
    if found.function in STATISTICS:
        return replace(found, value=statistic(found))
    return found
