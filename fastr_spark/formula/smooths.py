"""The terms that are calls: smooths, level effects and factors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from fastr_spark.formula import hints, limits
from fastr_spark.formula.syntax import Node
from fastr_spark.formula.terms import (
    CALENDAR_PERIODS,
    SEASON,
    SEASONS,
    SMOOTHS,
    TREND,
    Attribute,
    Key,
    Margin,
    Shape,
    Term,
    Variable,
    key_text,
)
from fastr_spark.formula.variables import FACTORS, Data, VariableReader

_PENALTY = ("df", "lam")
_SPLINE = ("k", "bs", "period", "by", "fx", "m", "select", *_PENALTY)
_CURVES = (*SMOOTHS, SEASON, TREND)
_LEVEL_CURVES = ("fs", "sz")
_TREND_KNOTS, _MOST_STEPS_A_SEASON = 20, 24
CALLS: dict[str, tuple[Sequence[int], tuple[str, ...]]] = {
    "s": ((1, 2), _SPLINE),
    "te": ((1, 2, 3), _SPLINE),
    "ti": ((1, 2), _SPLINE),
    SEASON: ((1,), ("period", "k", "by", *_PENALTY)),
    TREND: ((1,), ("k", "by", *_PENALTY)),
    "mrf": ((1,), ("graph", *_PENALTY)),
    "fac": (range(1, limits.KEY_COLUMNS + 1), ("attributes", *_PENALTY)),
    "fe": (range(1, limits.KEY_COLUMNS + 1), ()),
    "vc": ((1,), ("by", "times", *_PENALTY)),
    "fz": ((2, 3), ("dim", "implicit", "attributes", *_PENALTY)),
    "vf": ((1,), ("by", "dim", "penalty", *_PENALTY)),
}


class SplineSyntax(Protocol):
    """What a value of `bs=` allows."""

    least_size: int
    takes_period: bool


def level_term(parameter: str, key: Key, slope: Margin | None = None) -> Term:
    if slope is None:
        return Term(parameter, f"fac({', '.join(map(str, key))})", keys=(key,))
    name = f"vc({slope.variable}, by={key_text(key)})"
    return Term(parameter, name, Shape("column", (slope,)), (key,))


def fixed_effect(parameter: str, key: Key) -> Term:
    name = f"fe({', '.join(map(str, key))})"
    return Term(parameter, name, keys=(key,), lam=(0.0,), absorbed=True)


class CallReader(VariableReader):
    def __init__(self, text: str, data: Data, splines: Mapping[str, SplineSyntax]) -> None:
        super().__init__(text, data)
        self.splines = splines

    def term(self, node: Node, parameter: str) -> Term:
        self.check_term(node)
        if node.text in _CURVES:
            term = self.smooth(node, parameter)
        elif node.text == "fe":
            term = fixed_effect(parameter, self.distinct(node.items, as_keys=True))
        elif node.text in ("fac", "fz"):
            term = self.level_effect(node, parameter)
        else:
            term = self.varying(node, parameter)
        return self.with_penalty(term, node)

    def check_term(self, node: Node) -> None:
        if node.text in SMOOTHS and len(node.items) > (3 if node.text == "te" else 2):
            self.fail(
                f"{node.text}() of {len(node.items)} variables is not supported. te() takes "
                "three. For more, add up ti() of pairs.",
                node,
            )
        counts, options = CALLS[node.text]
        # With id=, mgcv's levels share one smoothness, as ours always do.
        self.check_call(node, counts, (*options, "id") if self.code(node) == "sz" else options)
        order = node.options.get("m")
        # For level curves, mgcv's m=1 only keeps them apart from the global smooth.
        known = ("1", "2") if self.code(node) in _LEVEL_CURVES else ("2",)
        if order and not all(str(each) in known for each in order.listed):
            self.fail(f"This m= is not supported. {hints.OPTIONS['m']}", order)

    def distinct(self, nodes: Sequence[Node], as_keys: bool = False) -> Key:
        variables = tuple(map(self.key if as_keys else self.variable, nodes))
        if len(set(variables)) < len(variables):
            self.fail("A term cannot use the same column twice.", nodes[-1])
        return variables

    def choice(self, node: Node, name: str, choices: Sequence[str]) -> str:
        if node.kind not in ("name", "string") or node.text.lower() not in choices:
            self.fail(f"{name}= must be one of: {', '.join(choices)}.", node)
        return node.text.lower()

    def code(self, call: Node) -> str:
        given = call.options.get("bs")
        return (
            given.text.lower()
            if given and given.kind in ("name", "string") and call.text == "s"
            else ""
        )

    def smooth(self, node: Node, parameter: str) -> Term:
        if self.code(node) == "re":
            return self.random_effect(node, parameter)
        if self.code(node) in _LEVEL_CURVES:
            return self.level_curves(node, parameter)
        name, shape = self.shape(node)
        if "by" in node.options:
            by = self.variable(node.options["by"])
            name, shape = f"{name[:-1]}, by={by})", replace(shape, by=by)
        select = self.flag(node, "select") if "select" in node.options else None
        if self.code(node) in hints.SHRINKING_SPLINES:
            select = True
        return Term(parameter, name, shape, select=select)

    def keys_and_numbers(self, nodes: Sequence[Node]) -> tuple[list[Node], list[Node]]:
        """Text and factor() are keys. If there is neither, whole numbers are taken as ids."""
        known = [n.is_call(*FACTORS) or self.is_category(self.variable(n)) for n in nodes]
        chosen = [bool(each) if True in known else each is None for each in known]
        keys = [n for n, is_key in zip(nodes, chosen, strict=True) if is_key]
        return keys, [n for n, is_key in zip(nodes, chosen, strict=True) if not is_key]

    def random_effect(self, node: Node, parameter: str) -> Term:
        parts = [*node.items, *filter(None, [node.options.get("by")])]
        keys, numbers = self.keys_and_numbers(parts) if len(parts) > 1 else (parts, [])
        guessed = [
            n
            for n in keys
            if n.kind == "name" and self.data.kind(self.variable(n).column) == "integer"
        ]
        if not keys or len(numbers) > 1 or len(guessed) > 1:
            self.fail(
                'With bs="re", wrap each key in factor(). One other column may be a slope.', node
            )
        slope = Margin(self.variable(numbers[0])) if numbers else None
        return level_term(parameter, self.distinct(keys, as_keys=True), slope)

    def level_curves(self, node: Node, parameter: str) -> Term:
        code = self.code(node)
        if len(node.items) != 2 or "by" in node.options:
            self.fail(f'bs="{code}" takes a number and a key, as in s(t, g, bs="{code}").', node)
        keys, numbers = self.keys_and_numbers(node.items)
        axis, key = (
            (numbers[0], keys[0])
            if len(keys) == 1
            and keys[0] is node.items[0]
            and self.is_category(self.variable(keys[0]))
            else node.items
        )
        options = {name: value for name, value in node.options.items() if name == "k"}
        name, shape = self.shape(replace(node, items=(axis,), options=options))
        by = self.key(key)
        return Term(parameter, f"vc({name}, by={by})", shape, ((by,),), zero_sum=code == "sz")

    def shape(self, node: Node) -> tuple[str, Shape]:
        """A smooth's normalised text and its shape."""
        variables = self.distinct(node.items)
        name = f"{node.text}({', '.join(map(str, variables))})"
        if node.text == SEASON:
            return self.season(node, variables[0])
        if node.text == TREND:
            return name, Shape("s", (Margin(variables[0], self.size(node, _TREND_KNOTS), TREND),))
        if node.text == "mrf":
            graph = node.options.get("graph")
            if graph is None or graph.kind not in ("name", "string"):
                self.fail("mrf() needs graph=, the name or path of a table of neighbours.", node)
            return name, Shape("mrf", (Margin(variables[0]),), graph=graph.text)
        margins = tuple(self.margin(node, *each) for each in enumerate(variables))
        if "period" in node.options and not any(margin.period for margin in margins):
            self.fail('period= needs bs="cc".', node.options["period"])
        shape = Shape(node.text, margins)
        if shape.is_isotropic and (
            margins[0] != replace(margins[1], variable=variables[0]) or margins[0].spline != "tp"
        ):
            self.fail('s() of two variables takes bs="tp" and one k. Otherwise write te().', node)
        if shape.size > limits.BASIS_SIZE:
            problem = f"{name} has more basis functions than the limit of {limits.BASIS_SIZE}."
            self.fail(f"{problem} Lower its k.", node)
        return name, shape

    def size(self, call: Node, default: int) -> int:
        given = call.options.get("k")
        return self.integer(call, given, "k", 4, limits.SPLINE_SIZE) if given else default

    def season(self, node: Node, variable: Variable) -> tuple[str, Shape]:
        given = node.options.get("period")
        if given and given.kind not in ("name", "string"):
            period = self.number(given, "period=", 1e-30)
            is_short = period % 1 == 0 and 1 < period <= _MOST_STEPS_A_SEASON
            text, size = f"{period:.12g}", max(int(period), 4) if is_short else _MOST_STEPS_A_SEASON
        else:
            unit = self.choice(given, "period", list(SEASONS)) if given else "year"
            if variable.helper or variable.computed:
                self.fail("A season of the calendar needs a date or timestamp column.", node)
            helper, period, size = SEASONS[unit]
            text, variable = f'"{unit}"', replace(variable, helper=helper)
        name = f"season({self.variable(node.items[0])}, period={text})"
        return name, Shape("s", (Margin(variable, self.size(node, size), SEASON, period),))

    def margin(self, call: Node, axis: int, variable: Variable) -> Margin:
        given = {}
        for name in ("k", "bs", "period"):
            if name in call.options:
                values = call.options[name].listed
                if len(values) not in (1, len(call.items)):
                    self.fail(f"{name}= takes one value, or one for each column.", values[0])
                given[name] = values[axis % len(values)]
        isotropic = call.text == "s" and len(call.items) == 2
        size = 30 if isotropic else 10 if call.text == "s" else 5
        # ti() has mgcv's margins, and three functions are too few for cubic B-splines.
        natural = call.text == "ti" or str(given.get("k")) == "3"
        usual = "tp" if isotropic else "cr" if natural else "ps"
        code = self.spline(given["bs"]) if "bs" in given else usual
        syntax = self.splines[code]
        if "k" in given and str(given["k"]) != "-1":
            size = self.integer(
                call, given["k"], "k", syntax.least_size + isotropic, limits.SPLINE_SIZE
            )
        if not syntax.takes_period:
            return Margin(variable, size, code)
        period = CALENDAR_PERIODS.get(variable.helper or "")
        if "period" in given:
            period = self.number(given["period"], "period=", 1e-30)
        return Margin(variable, size, code, period)

    def spline(self, node: Node) -> str:
        code = node.text.lower()
        if code in hints.SPLINES:
            self.fail(f'bs="{code}" is not supported. {hints.SPLINES[code]}', node)
        if code in ("re", *_LEVEL_CURVES):
            self.fail(
                f'bs="{code}" works in a plain s() alone. Otherwise write vc(..., by=).', node
            )
        codes = [each for each in self.splines if each not in _CURVES]
        return self.choice(replace(node, text=hints.SPLINE_TWINS.get(code, code)), "bs", codes)

    def rank(self, node: Node, default: int) -> int:
        given = node.options.get("dim")
        return default if given is None else self.integer(node, given, "dim", 1, limits.RANK)

    def level_effect(self, node: Node, parameter: str) -> Term:
        variables = self.distinct(node.items, as_keys=True)
        term = level_term(parameter, variables)
        if node.text == "fz":
            keys, name = tuple((variable,) for variable in variables), f"fz{term.name[3:]}"
            term = Term(
                parameter,
                name,
                keys=keys,
                dim=self.rank(node, 10),
                implicit=self.flag(node, "implicit"),
            )
        given = node.options["attributes"].listed if "attributes" in node.options else ()
        attributes = [each for item in given for each in self.attributes(item, term)]
        return replace(term, attributes=tuple(attributes))

    def attributes(self, node: Node, term: Term) -> list[Attribute]:
        if node.kind == "name" and not term.factorized:
            return [Attribute(term.keys[0], self.variable(node))]
        if node.kind != "call" or node.options or not node.items:
            self.fail("Name the key with its attributes, as in attributes=item(genre, year).", node)
        key = (Variable(self.data.resolve(node.text)),)
        if key not in term.keys:
            self.fail(f"{node.text} is not a key of {term.name}.", node)
        return [Attribute(key, self.variable(item)) for item in node.items]

    def varying(self, node: Node, parameter: str) -> Term:
        inner = node.items[0]
        if inner.is_call(*CALLS):
            self.check_term(inner)
            if inner.text not in _CURVES or "by" in inner.options:
                self.fail(f"{node.text}() takes a smooth without by=, or a number, first.", inner)
            text, shape = self.shape(inner)
        else:
            variable = self.variable(inner)
            text, shape = str(variable), Shape("column", (Margin(variable),))
        by = self.distinct(node.options["by"].listed, as_keys=True) if "by" in node.options else ()
        parts = [text, f"by={key_text(by)}"] if by else [text]
        if "times" in node.options:
            shape = replace(shape, times=self.variable(node.options["times"]))
            parts.append(f"times={shape.times}")
        term = Term(parameter, f"{node.text}({', '.join(parts)})", shape, (by,) if by else ())
        if node.text == "vc":
            if len(parts) == 1 or len(by) > limits.KEY_COLUMNS or not term.penalised:
                self.fail("vc() needs by= with its keys, or a smooth and times=.", node)
        else:
            if inner.is_call(TREND):
                self.fail("vf() takes no trend(). Write vc(trend(t), by=(a, b)).", inner)
            if len(by) != 2 or not term.smooth:
                self.fail("vf() takes a smooth and two keys, as in vf(s(t), by=(a, b)).", node)
            style = node.options.get("penalty")
            product = style and self.choice(style, "penalty", ("factors", "product")) == "product"
            keys = tuple((variable,) for variable in by)
            term = replace(term, keys=keys, dim=self.rank(node, 3), product_penalty=bool(product))
        return self.with_penalty(term, inner) if inner.is_call(*CALLS) else term

    def with_penalty(self, term: Term, node: Node) -> Term:
        for name in (*_PENALTY, "fx"):
            given = node.options.get(name)
            if given is None or (name == "fx" and not self.flag(node, name)):
                continue
            if not term.estimated:
                self.fail("Fix a term's penalty once, by df= or by lam=.", given)
            if name == "df":
                term = replace(term, df=self.number(given, "df=", 0.001))
            else:
                weights = (
                    [0.0]
                    if name == "fx"
                    else [self.number(n, "lam=", 0, 1e30) for n in given.listed]
                )
                term = replace(term, lam=tuple(weights))
        return term
