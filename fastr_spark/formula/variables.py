"""Columns, and the expressions over them that stand where a column can."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from fastr_spark.errors import FormulaError, suggestion
from fastr_spark.formula import hints
from fastr_spark.formula.syntax import COMPARISONS, Node
from fastr_spark.formula.terms import (
    CALENDAR_PERIODS,
    HOLIDAY,
    ORDERED,
    STATISTICS,
    Expression,
    Variable,
)

_ONE_ARGUMENT = ("log1p", "log2", "log10", "sqrt", "exp", "abs", "sin", "cos", "floor", "ceiling")
_OF_CHANCES = ("qlogis", "logit", "plogis")
_ARGUMENTS = dict.fromkeys((*_ONE_ARGUMENT, *_OF_CHANCES, "log", *STATISTICS), 1) | {
    "pmin": 2,
    "pmax": 2,
    "ifelse": 3,
}
_PLAIN = ("I", "as.numeric", "as.double")
_ORDERED = (ORDERED, "as.ordered")
FACTORS = ("factor", "as.factor", "as.character", "relevel", *_ORDERED, HOLIDAY)
FUNCTIONS = (*_ARGUMENTS, *_PLAIN, *FACTORS, "scale", *CALENDAR_PERIODS)
_TRUTH = {"true": True, "t": True, "false": False, "f": False}


@dataclass(frozen=True)
class Data:
    """What reading a formula may ask of the data. By default there is none yet."""

    resolve: Callable[[str], str] = str
    """A column's spelling in the data."""
    kind: Callable[[str], str | None] = lambda name: None
    columns: Sequence[str] = ()
    """Those that `.` may stand for."""


def number(value: float) -> Expression:
    return Expression("number", value=value)


class VariableReader:
    def __init__(self, text: str, data: Data) -> None:
        self.text, self.data = text, data
        self.derived: dict[str, Expression] = {}

    def fail(self, problem: str, node: Node) -> NoReturn:
        raise FormulaError(problem, self.text, node.position)

    def unknown(self, node: Node, known: Sequence[str]) -> NoReturn:
        if node.text in hints.FUNCTIONS:
            self.fail(f"{node.text}() is not supported. {hints.FUNCTIONS[node.text]}", node)
        self.fail(f"Unknown term {node.text}(). {suggestion(node.text, known)}", node)

    def check_call(self, node: Node, counts: Sequence[int], options: Sequence[str] = ()) -> None:
        for name, value in node.options.items():
            if name not in options:
                hint = hints.OPTIONS.get(name) or suggestion(name, options)
                self.fail(f"{node.text}() has no option {name!r}. {hint}", value)
        if len(node.items) not in counts:
            wanted = " or ".join(map(str, counts)) if len(counts) < 4 else f"1 to {counts[-1]}"
            self.fail(
                f"{node.text}() takes {wanted} before its options, not {len(node.items)}.", node
            )

    def flag(self, call: Node, name: str, default: bool = False) -> bool:
        node = call.options.get(name)
        if node is not None and (
            node.kind not in ("name", "string") or node.text.lower() not in _TRUTH
        ):
            self.fail(f"{name}= must be one of: true, false.", node)
        return default if node is None else _TRUTH[node.text.lower()]

    def number(self, node: Node, name: str, low: float, high: float = 1e300) -> float:
        value = float(node.text) if node.kind == "number" else math.nan
        if not low <= value <= high:
            limit = f"from {low:g} to the limit of {high:g}" if high < 1e300 else f"{low:g} or more"
            self.fail(f"{name} must be a number, {limit}.", node)
        return value

    def integer(self, call: Node, node: Node, name: str, low: int, high: int) -> int:
        value = self.number(node, f"{name}= of {call.text}()", low, high)
        if value != int(value):
            self.fail(f"{name}= must be a whole number.", node)
        return int(value)

    def variable(self, node: Node) -> Variable:
        if node.is_call(*CALENDAR_PERIODS):
            if len(node.items) != 1 or node.options or node.items[0].kind != "name":
                self.fail(f"{node.text}() takes one date or timestamp column.", node)
            return Variable(self.data.resolve(node.items[0].text), node.text)
        if node.kind == "name":
            return Variable(self.data.resolve(node.text))
        if node.kind in ("string", "number", "tuple"):
            self.fail("Expected a column name. Backticks quote an unusual one.", node)
        return self.computed(
            node, self.factor(node) if node.is_call(*FACTORS) else self.expression(node)
        )

    def computed(self, node: Node, expression: Expression, name: str | None = None) -> Variable:
        if not expression.columns:
            self.fail(f"{node} has no column in it.", node)
        self.derived[name or str(node)] = expression
        return Variable(name or str(node), computed=True)

    def key(self, node: Node) -> Variable:
        """Any column's values are levels as they are."""
        while (
            node.is_call(*FACTORS)
            and node.text != HOLIDAY
            and len(node.items) == 1
            and not node.options
        ):
            node = node.items[0]
        return self.variable(node)

    def is_category(self, variable: Variable) -> bool | None:
        """None for whole numbers, which may be ids, and before the data is seen."""
        if variable.computed:
            return self.derived[variable.column].kind == "string"
        kind = None if variable.helper else self.data.kind(variable.column)
        return None if kind in (None, "integer") else kind in ("string", "binary")

    def label(self, node: Node) -> str:
        """A factor's levels count from 1. Without `levels=`, it is the column itself."""
        if node.is_call("factor", *_ORDERED) and "levels" in node.options:
            levels = self.factor(
                replace(node, text="factor", options={"levels": node.options["levels"]})
            )
            return self.computed(node, replace(levels, function="rank")).column
        if node.is_call("factor", "as.factor", *_ORDERED) and len(node.items) == 1:
            node = node.items[0]
        variable = self.variable(node.bare)
        if variable.helper or self.derived.get(variable.column, number(0)).kind == "string":
            self.fail(
                "The label must be a number. For ordered text write factor(y, levels=c(...)).", node
            )
        return variable.column

    def factor(self, node: Node) -> Expression:
        """Its first argument is the value, and the others are levels that come first."""
        if node.text == HOLIDAY:
            return Expression("factor", (self.holiday(node),))
        self.check_call(
            node, (1, 2) if node.text == "relevel" else (1,), ("ref", "levels", ORDERED)
        )
        inner = node.items[0]
        found = (
            self.factor(inner)
            if inner.is_call(*FACTORS)
            else Expression("factor", (self.expression(inner),))
        )
        first = [
            *node.items[1:],
            *(
                n
                for name in ("ref", "levels")
                if name in node.options
                for n in node.options[name].listed
            ),
        ]
        texts = [Expression("text", value=self.level(each)) for each in first]
        if node.text in _ORDERED or self.flag(node, ORDERED):
            found = replace(found, value=ORDERED)
        return replace(found, arguments=(found.arguments[0], *texts, *found.arguments[1:]))

    def holiday(self, node: Node) -> Expression:
        self.check_call(node, (1,), ("country", "days"))
        country, days = node.options.get("country"), node.options.get("days")
        if node.items[0].kind != "name" or not country or country.kind != "string":
            self.fail('Write holiday(t, country="DE"), with a date or timestamp column.', node)
        span = number(self.integer(node, days, "days", 1, 7) if days else 1)
        place = Expression("text", value=country.text)
        return Expression(HOLIDAY, (self.expression(node.items[0]), place, span))

    def level(self, node: Node) -> str:
        if node.kind not in ("string", "number"):
            self.fail('A level is a number, or text in quotes such as "b".', node)
        return node.text if node.kind == "string" else str(node)

    def expression(self, node: Node) -> Expression:
        """A number for each row. Comparisons give 1 or 0."""
        node = node.bare
        if node.kind == "number" or node.is_word("pi", "TRUE", "FALSE"):
            words = {"pi": math.pi, "TRUE": 1.0, "FALSE": 0.0}
            return number(
                words[node.text] if node.kind == "name" else self.number(node, "This", -1e300)
            )
        if node.kind == "name" or node.is_call(*CALENDAR_PERIODS):
            variable = self.variable(node)
            column = Expression("column", value=variable.column)
            return Expression(variable.helper, (column,)) if variable.helper else column
        if node.kind in ("string", "tuple"):
            self.fail("Expected a number or a column. Backticks quote an unusual name.", node)
        if node.kind == "call":
            return self.function(node)
        if node.is_operator(":", "||"):
            self.fail(f"{node.text!r} has no meaning within an expression.", node)
        if node.is_operator("%in%", *COMPARISONS):
            left, right = node.items
            others = right.listed if node.text == "%in%" else (right,)
            sides = (
                Expression("text", value=n.text) if n.kind == "string" else self.expression(n)
                for n in (left, *others)
            )
            found = Expression("==" if node.text == "%in%" else node.text, tuple(sides))
            if found.arguments[0].function == "text":
                self.fail('Put the column first, as in kind == "a".', left)
            return found
        mark = "-" if node.kind == "minus" else node.text
        return Expression(mark, tuple(map(self.expression, node.items)))

    def function(self, node: Node) -> Expression:
        if node.text in _PLAIN:
            self.check_call(node, (1,))
            inner = self.expression(node.items[0])
            return inner if node.text == "I" else Expression("+", (inner,))
        if node.text == "scale":
            self.check_call(node, (1,), ("center", "scale"))
            if not self.flag(node, "center", True):
                self.fail("scale() without centring is not supported. Write I(x / sd(x)).", node)
            x = self.expression(node.items[0])
            centred = Expression("+", (x, Expression("-", (Expression("mean", (x,)),))))
            return (
                Expression("/", (centred, Expression("sd", (x,))))
                if self.flag(node, "scale", True)
                else centred
            )
        if node.text == "log" and (len(node.items) == 2 or node.options):
            self.check_call(node, (1,) if node.options else (2,), ("base",))
            logs = (
                Expression("log", (self.expression(n),))
                for n in (*node.items, *node.options.values())
            )
            return Expression("/", tuple(logs))
        if node.text in FACTORS:
            self.fail(f"{node.text}() makes categories, and arithmetic needs numbers.", node)
        if node.text not in _ARGUMENTS:
            self.unknown(node, FUNCTIONS)
        self.check_call(
            node, (_ARGUMENTS[node.text],), ("na.rm",) if node.text in STATISTICS else ()
        )
        return Expression(node.text, tuple(map(self.expression, node.items)))
