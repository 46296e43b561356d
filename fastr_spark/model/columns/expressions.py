"""A formula's expressions, as arithmetic on an engine's columns. No text of theirs becomes SQL."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

from fastr_spark.errors import DataError
from fastr_spark.formula.syntax import COMPARISONS
from fastr_spark.formula.terms import CALENDAR_PERIODS, STATISTICS, Expression, Variable
from fastr_spark.model.columns.inputs import TIME_KINDS

if TYPE_CHECKING:
    from fastr_spark.model.columns.staging import Source

_Compute = Callable[..., Any]
# Each takes the engine's `call`, and then its arguments.
_FUNCTIONS: dict[str, _Compute] = {
    "-": lambda call, x: -x,
    "*": lambda call, x, y: x * y,
    "/": lambda call, x, y: call("ratio", x, y),
    "%/%": lambda call, x, y: call("floor", call("ratio", x, y)),
    "%%": lambda call, x, y: x - y * call("floor", call("ratio", x, y)),
    "ceiling": lambda call, x: -call("floor", -x),
    "log2": lambda call, x: call("log", x) / math.log(2),
    "log10": lambda call, x: call("log", x) / math.log(10),
    "!": lambda call, x: 1 - call("truth", x),
    "&": lambda call, x, y: call("truth", x) * call("truth", y),
    "|": lambda call, x, y: call("truth", call("truth", x) + call("truth", y)),
    "pmin": lambda call, x, y: call("ifelse", call("<", x, y), x, y),
    "pmax": lambda call, x, y: call("ifelse", call(">", x, y), x, y),
}


def evaluate(expression: Expression, source: "Source") -> Any:
    """Doubles, with null where a column is null or a function undefined. A factor gives text."""
    function, arguments = expression.function, expression.arguments
    if function == "column":
        return source.operand(Variable(str(expression.value)), expression.fitted)
    if function in CALENDAR_PERIODS:
        return source.number(Variable(str(arguments[0].value), function))
    if function in ("number", *STATISTICS):
        return source.constant(1.0 if expression.value is None else float(expression.value))
    if function == "factor":
        return _text(arguments[0], source)
    if function == "rank":
        text, levels = _text(arguments[0], source), arguments[1:]
        hits = (source.call("==", text, source.constant(each.value)) for each in levels)
        rank = _total([number * hit for number, hit in enumerate(hits, 1)])
        return source.call("ratio", rank, source.call("truth", rank))
    if function in COMPARISONS:
        hits = (_compared(function, arguments[0], other, source) for other in arguments[1:])
        return source.call("truth", _total(list(hits)))
    values = [evaluate(each, source) for each in arguments]
    if function == "+":
        return _total(values)
    return (
        _FUNCTIONS[function](source.call, *values)
        if function in _FUNCTIONS
        else source.call(function, *values)
    )


def _total(values: list[Any]) -> Any:
    """By halves, so that a long sum stays a shallow tree."""
    half = len(values) // 2
    return _total(values[:half]) + _total(values[half:]) if len(values) > 8 else reduce(add, values)


def _kind(expression: Expression, source: "Source") -> str:
    is_column = expression.function == "column"
    return expression.fitted or source.kind(str(expression.value)) if is_column else expression.kind


def _text(expression: Expression, source: "Source") -> Any:
    if expression.function == "text":
        return source.constant(expression.value)
    if expression.function == "column" and _kind(expression, source) not in (
        "float",
        "decimal",
        "integer",
    ):
        return source.category(Variable(str(expression.value)), expression.fitted)
    return source.call("text", evaluate(expression, source))


def _compared(mark: str, left: Expression, right: Expression, source: "Source") -> Any:
    kind = _kind(left, source)
    if right.function == "text" and kind in TIME_KINDS:
        try:
            seconds = datetime.fromisoformat(str(right.value)).replace(tzinfo=UTC).timestamp()
        except ValueError:
            raise DataError(f"{right.value!r} is not a date such as '2024-05-31'.") from None
        clock = source.number(Variable(str(left.value)), "timestamp_ntz")
        return source.call(mark, clock, source.constant(seconds))
    as_text = right.function == "text" or kind == "string"
    read = partial(_text if as_text else evaluate, source=source)
    return source.call(mark, read(left), read(right))


def has_statistics(expression: Expression) -> bool:
    return expression.function in STATISTICS or any(map(has_statistics, expression.arguments))


def fitted(expression: Expression, source: "Source") -> Expression:
    """With the constants of these rows, as R takes them: over all that have a value."""
    found = replace(
        expression, arguments=tuple(fitted(each, source) for each in expression.arguments)
    )
    if found.function == "column":
        return replace(found, fitted=source.kind(str(found.value)))
    if found.function in STATISTICS:
        return replace(
            found, value=source.statistic(found.function, evaluate(found.arguments[0], source))
        )
    return found
