"""The meaning of a formula: from its tree to checked terms."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn, Protocol

from fastr_spark.errors import FormulaError, suggestion
from fastr_spark.formula import limits
from fastr_spark.formula.syntax import Node, parse_equations, quote
from fastr_spark.formula.terms import (
    CALENDAR_PERIODS,
    INTERCEPT,
    MEAN,
    SMOOTHS,
    Attribute,
    Formula,
    Key,
    Margin,
    Shape,
    Term,
    Variable,
    key_text,
)

_PENALTY = ("df", "lam")
_OPTIONS = {
    "s": ("k", "bs", "period", *_PENALTY),
    "te": ("k", "bs", "period", *_PENALTY),
    "mrf": ("graph", *_PENALTY),
    "fac": ("attributes", *_PENALTY),
    "vc": ("by", "times", *_PENALTY),
    "fz": ("dim", "implicit", "attributes", *_PENALTY),
    "vf": ("by", "dim", "penalty", *_PENALTY),
}
_COLUMN_COUNTS = {"s": (1,), "te": (2,), "mrf": (1,), "fac": (1, 2, 3), "fz": (2, 3)}


class SplineSyntax(Protocol):
    """What a value of `bs=` allows."""

    least_size: int
    takes_period: bool


def parse_formula(
    text: str,
    splines: Mapping[str, SplineSyntax],
    parameters: Sequence[str],
    resolve: Callable[[str], str],
) -> Formula:
    """Read a formula. `resolve` gives a column's spelling in the data."""
    reader = _Reader(text, splines, resolve)
    label = None
    terms: dict[str, Term] = {}
    for number, equation in enumerate(parse_equations(text)):
        left = equation.left
        if left is not None and left.kind != "name":
            reader.fail("Left of '~' stands a column name; compute a new column first.", left)
        if number == 0:
            parameter, label = MEAN, None if left is None else resolve(left.text)
        else:
            parameter = left.text if left else ""
            free = [name for name in parameters if all(t.parameter != name for t in terms.values())]
            if parameter not in free:
                problem = (
                    f"{parameter!r} is not a parameter of this family that can take a formula."
                )
                reader.fail(f"{problem} {suggestion(parameter, free)}", left or equation.terms[0])
        intercept = Term(parameter, INTERCEPT)
        terms[intercept.label] = intercept
        for node in equation.terms:
            if node.kind == "number" and node.text == "1":
                continue
            term = reader.term(node, parameter)
            if term.label in terms:
                reader.fail(f"The term {term.name} appears twice.", node)
            if len(terms) > limits.TERMS:
                reader.fail(f"The formula has more than the limit of {limits.TERMS} terms.", node)
            terms[term.label] = term
    return Formula(label, tuple(terms.values()))


def shorthand(label: str, user: str, item: str, time: str | None, implicit: bool) -> str:
    """The paper's equation 4 for four columns."""
    user, item = quote(user), quote(item)
    option = ", implicit=True" if implicit else ""
    terms = [f"fac({user})", f"fac({item})", f"fz({user}, {item}, dim=10{option})"]
    if time:
        curve = f"s({quote(time)}, k=10)"
        terms += [curve, f"vc({curve}, by={user})", f"vc({curve}, by={item})"]
        terms.append(f"vf({curve}, by=({user}, {item}), dim=3)")
    return f"{quote(label)} ~ " + " + ".join(terms)


def _listed(node: Node) -> tuple[Node, ...]:
    is_vector = node.kind == "tuple" or (node.kind == "call" and node.text == "c")
    return node.items if is_vector and node.items else (node,)


class _Reader:
    def __init__(
        self, text: str, splines: Mapping[str, SplineSyntax], resolve: Callable[[str], str]
    ) -> None:
        self.text, self.splines = text, splines
        self.resolve = resolve

    def fail(self, problem: str, node: Node) -> NoReturn:
        raise FormulaError(problem, self.text, node.position)

    def term(self, node: Node, parameter: str) -> Term:
        if node.kind != "call" or node.text in CALENDAR_PERIODS:
            variable = self.variable(node)
            name = f"`{INTERCEPT}`" if str(variable) == INTERCEPT else str(variable)
            return Term(parameter, name, Shape("column", (Margin(variable),)))
        self.check_call(node)
        if node.text in SMOOTHS:
            term = Term(parameter, *self.shape(node))
        elif node.text in ("fac", "fz"):
            term = self.level_effect(node, parameter)
        else:
            term = self.varying(node, parameter)
        return self.with_penalty(term, node)

    def check_call(self, node: Node) -> None:
        if node.text not in _OPTIONS:
            known = [*_OPTIONS, *CALENDAR_PERIODS]
            self.fail(f"Unknown term {node.text}(). {suggestion(node.text, known)}", node)
        for name, value in node.options.items():
            if name not in _OPTIONS[node.text]:
                hint = suggestion(name, _OPTIONS[node.text])
                self.fail(f"{node.text}() has no option {name!r}. {hint}", value)
        counts = _COLUMN_COUNTS.get(node.text, (1,))
        if len(node.items) not in counts:
            wanted = " or ".join(map(str, counts))
            problem = f"{node.text}() takes {wanted} before its options, not {len(node.items)}."
            self.fail(problem, node)

    def variable(self, node: Node) -> Variable:
        if node.kind == "call" and node.text in CALENDAR_PERIODS:
            if len(node.items) != 1 or node.options or node.items[0].kind != "name":
                self.fail(f"{node.text}() takes one date or timestamp column.", node)
            return Variable(self.resolve(node.items[0].text), node.text)
        if node.kind != "name":
            self.fail("Expected a column name. Backticks quote an unusual one.", node)
        return Variable(self.resolve(node.text))

    def distinct_variables(self, nodes: Sequence[Node]) -> Key:
        variables = tuple(self.variable(node) for node in nodes)
        if len(set(variables)) < len(variables):
            self.fail("A term cannot use the same column twice.", nodes[-1])
        return variables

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

    def choice(self, node: Node, name: str, choices: Sequence[str]) -> str:
        if node.kind not in ("name", "string") or node.text.lower() not in choices:
            self.fail(f"{name}= must be one of: {', '.join(choices)}.", node)
        return node.text.lower()

    def shape(self, node: Node) -> tuple[str, Shape]:
        """A smooth's normalised text and its shape."""
        variables = self.distinct_variables(node.items)
        name = f"{node.text}({', '.join(map(str, variables))})"
        if node.text == "mrf":
            graph = node.options.get("graph")
            if graph is None or graph.kind not in ("name", "string"):
                self.fail("mrf() needs graph=, the name or path of a table of neighbours.", node)
            return name, Shape("mrf", (Margin(variables[0]),), graph=graph.text)
        margins = tuple(self.margin(node, *each) for each in enumerate(variables))
        if "period" in node.options and not any(margin.period for margin in margins):
            self.fail('period= needs bs="cc".', node.options["period"])
        if math.prod(margin.size for margin in margins) > limits.BASIS_SIZE:
            problem = f"{name} has more basis functions than the limit of {limits.BASIS_SIZE}."
            self.fail(f"{problem} Lower its k.", node)
        return name, Shape(node.text, margins)

    def margin(self, call: Node, axis: int, variable: Variable) -> Margin:
        given = {}
        for name in ("k", "bs", "period"):
            if name in call.options:
                values = _listed(call.options[name])
                if len(values) not in (1, len(call.items)):
                    self.fail(f"{name}= takes one value, or one for each column.", values[0])
                given[name] = values[axis % len(values)]
        code = self.choice(given["bs"], "bs", list(self.splines)) if "bs" in given else "ps"
        syntax, size = self.splines[code], 10 if call.text == "s" else 5
        if "k" in given:
            size = self.integer(call, given["k"], "k", syntax.least_size, limits.SPLINE_SIZE)
        if not syntax.takes_period:
            return Margin(variable, size, code)
        period = CALENDAR_PERIODS.get(variable.helper or "")
        if "period" in given:
            period = self.number(given["period"], "period=", 1e-30)
        return Margin(variable, size, code, period)

    def rank(self, node: Node, default: int) -> int:
        given = node.options.get("dim")
        return default if given is None else self.integer(node, given, "dim", 1, limits.RANK)

    def level_effect(self, node: Node, parameter: str) -> Term:
        variables = self.distinct_variables(node.items)
        name = f"{node.text}({', '.join(map(str, variables))})"
        term = Term(parameter, name, keys=(variables,))
        if node.text == "fz":
            flag = node.options.get("implicit")
            implicit = (
                flag is not None and self.choice(flag, "implicit", ("true", "false")) == "true"
            )
            keys = tuple((variable,) for variable in variables)
            term = replace(term, keys=keys, dim=self.rank(node, 10), implicit=implicit)
        given = _listed(node.options["attributes"]) if "attributes" in node.options else ()
        attributes = [each for item in given for each in self.attributes(item, term)]
        return replace(term, attributes=tuple(attributes))

    def attributes(self, node: Node, term: Term) -> list[Attribute]:
        if node.kind == "name" and not term.factorized:
            return [Attribute(term.keys[0], self.variable(node))]
        if node.kind != "call" or node.options or not node.items:
            self.fail("Name the key with its attributes, as in attributes=item(genre, year).", node)
        key = (Variable(self.resolve(node.text)),)
        if key not in term.keys:
            self.fail(f"{node.text} is not a key of {term.name}.", node)
        return [Attribute(key, self.variable(item)) for item in node.items]

    def varying(self, node: Node, parameter: str) -> Term:
        inner = node.items[0]
        if inner.kind == "call" and inner.text not in CALENDAR_PERIODS:
            self.check_call(inner)
            if inner.text not in SMOOTHS:
                self.fail(f"{node.text}() takes s(), te(), mrf() or a number column first.", inner)
            text, shape = self.shape(inner)
        else:
            variable = self.variable(inner)
            text, shape = str(variable), Shape("column", (Margin(variable),))
        by = self.distinct_variables(_listed(node.options["by"])) if "by" in node.options else ()
        parts = [text, f"by={key_text(by)}"] if by else [text]
        if "times" in node.options:
            shape = replace(shape, times=self.variable(node.options["times"]))
            parts.append(f"times={shape.times}")
        term = Term(parameter, f"{node.text}({', '.join(parts)})", shape, (by,) if by else ())
        if node.text == "vc":
            if len(parts) == 1 or len(by) > 3 or not term.penalised:
                self.fail("vc() needs by= with up to three keys, or a smooth and times=.", node)
        else:
            if len(by) != 2 or not term.smooth:
                self.fail("vf() takes a smooth and two keys, as in vf(s(t), by=(a, b)).", node)
            style = node.options.get("penalty")
            product = style and self.choice(style, "penalty", ("factors", "product")) == "product"
            keys = tuple((variable,) for variable in by)
            term = replace(term, keys=keys, dim=self.rank(node, 3), product_penalty=bool(product))
        return self.with_penalty(term, inner)

    def with_penalty(self, term: Term, node: Node) -> Term:
        for name in _PENALTY:
            given = node.options.get(name)
            if given is None:
                continue
            if term.df is not None or term.lam is not None:
                self.fail("Fix a term's penalty once, by df= or by lam=.", given)
            if name == "df":
                term = replace(term, df=self.number(given, "df=", 0.001))
            else:
                weights = tuple(self.number(each, "lam=", 0, 1e30) for each in _listed(given))
                term = replace(term, lam=weights)
        return term
