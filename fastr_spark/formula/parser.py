"""The meaning of a formula: from its tree to checked terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fastr_spark.errors import suggestion
from fastr_spark.formula import limits
from fastr_spark.formula.algebra import Expansion, Product
from fastr_spark.formula.selection import with_selection
from fastr_spark.formula.smooths import CALLS, CallReader, SplineSyntax, fixed_effect, level_term
from fastr_spark.formula.syntax import Equation, Node, parse_equations, quote
from fastr_spark.formula.terms import (
    INTERCEPT,
    MEAN,
    POPULAR,
    RECENT,
    REMEMBERING,
    Expression,
    Formula,
    Margin,
    Remembering,
    Serial,
    Shape,
    Term,
    columns_of,
    key_text,
)
from fastr_spark.formula.variables import FUNCTIONS, Data

_HIGHEST_DEGREE = 12
_OTHER_CALLS = ("poly", "bs", "ns", "offset", "ar1")


def parse_formula(
    text: str,
    splines: Mapping[str, SplineSyntax],
    parameters: Sequence[str],
    data: Data,
    select: bool | None = None,
) -> Formula:
    reader = _Reader(text, data, splines)
    first, *others = parse_equations(text)
    label, trials = reader.outcome(first.left)
    dot = [n for n in data.columns if n not in columns_of((label, trials), reader.derived)]
    reader.equation(first, MEAN, dot)
    for equation in others:
        parameter = equation.left.text if equation.left and equation.left.kind == "name" else ""
        free = [n for n in parameters if all(t.parameter != n for t in reader.terms.values())]
        if parameter not in free:
            problem = f"{parameter!r} is not a parameter of this family that can take a formula."
            reader.fail(f"{problem} {suggestion(parameter, free)}", equation.left or equation.right)
        reader.equation(equation, parameter, dot)
    formula = Formula(
        label,
        with_selection(reader.listed_terms(), select),
        trials=trials,
        offset=reader.offset(),
        serial=reader.serial,
        remembering=tuple(reader.remembering.values()),
    )
    variables = [*formula.variables, *(each.variable for each in formula.attributes)]
    for clash in (v for v in variables if not v.computed and v.column in reader.derived):
        reader.fail(f"{clash} is both a column and an expression. Rename the column.", first.right)
    named = {label, trials, formula.offset, *(each.column for each in variables)}
    return replace(formula, derived={n: e for n, e in reader.derived.items() if n in named})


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


def shorthand_for_clicks(label: str | None, user: str, item: str, time: str | None) -> str:
    """The rank is the most that the fit may choose, and it may drop any term."""
    user, item = quote(user), quote(item)
    terms = [f"fz({user}, {item}, dim=128)"]
    when = f"{quote(time)}, " if time else ""
    if time:
        curve = f"s({quote(time)}, k=8)"
        terms += [f"vc({curve}, by={item})", f"vf({curve}, by=({user}, {item}), dim=8)"]
        terms.append(f"recent({when}by=({user}, {item}))")
    terms += [f"again({when}by=({user}, {item}))", f"popular({when}by={item})"]
    return f"{quote(label) if label else ''} ~ {' + '.join(terms)}".strip()


def _is_special(node: Node) -> bool:
    return node.is_call(*CALLS, *REMEMBERING, "offset", "ar1") or node.is_operator("|", "||")


class _Reader(CallReader):
    def __init__(self, text: str, data: Data, splines: Mapping[str, SplineSyntax]) -> None:
        super().__init__(text, data, splines)
        self.terms: dict[str, Term] = {}
        self.offsets: list[Node] = []
        self.bars = 0
        self.serial: Serial | None = None
        self.remembering: dict[str, Remembering] = {}

    def outcome(self, left: Node | None) -> tuple[str | None, str | None]:
        """The label and the trials."""
        if left is None or not left.is_call("cbind"):
            return self.label(left) if left else None, None
        self.check_call(left, (2,))
        total = Expression("+", tuple(map(self.expression, left.items)))
        return self.label(left.items[0]), self.computed(left, total).column

    def offset(self) -> str | None:
        if not self.offsets:
            return None
        total = Expression("+", tuple(self.expression(each.items[0]) for each in self.offsets))
        return self.computed(self.offsets[0], total, " + ".join(map(str, self.offsets))).column

    def identify(self, node: Node) -> str:
        return quote(self.data.resolve(node.text)) if node.kind == "name" else str(node)

    def equation(self, equation: Equation, parameter: str, dot: Sequence[str]) -> None:
        right, absorbed = equation.right, []
        if right.is_operator("|"):
            right, absorbed = right.items[0], self.fixed_effects(right.items[1], parameter)
        if right.is_operator("|", "||"):
            self.fail("Put a level term in brackets, as in (1 | g).", right)
        keys = [each.column for term, _ in absorbed for each in term.keys[0]]
        expansion = Expansion(self, self.identify, [name for name in dot if name not in keys])
        products = expansion.products(right)
        if not expansion.intercept and parameter != MEAN:
            self.fail(f"The formula of {parameter} always has an intercept.", equation.right)
        self.add(Term(parameter, INTERCEPT, held=not expansion.intercept), equation.right)
        for product in products:
            node = product[0]
            if len(product) > 1 or not _is_special(node):
                self.add(self.parametric(product, parameter), node)
            elif node.is_call("offset"):
                self.check_call(node, (1,))
                if parameter != MEAN:
                    self.fail("An offset adds to the mean's predictor alone.", node)
                self.offsets.append(node)
            elif node.is_call("ar1"):
                self.check_call(node, (1,), ("by",))
                if self.serial or parameter != MEAN:
                    self.fail("A model takes one ar1(), in the formula of the mean.", node)
                by = node.options["by"].listed if "by" in node.options else ()
                self.serial = Serial(self.variable(node.items[0]), self.distinct(by, as_keys=True))
            elif node.is_call(*REMEMBERING):
                self.remember(node)
            elif node.kind == "operator":
                self.bar(node, parameter)
            else:
                self.add(self.term(node, parameter), node)
        for term, node in absorbed:
            self.add(term, node)
        for term in (each for each in self.terms.values() if each.zero_sum):
            if not any(each.is_common_to(term) for each in self.terms.values()):
                self.fail(
                    f'bs="sz" gives what the levels share to s({term.shape.margins[0]}). Add that '
                    'term, or write bs="fs".',
                    equation.right,
                )

    def fixed_effects(self, right: Node, parameter: str) -> list[tuple[Term, Node]]:
        """Those after fixest's bar, where `a^b` is one for each pair."""

        def parts(node: Node) -> list[Node]:
            if node.is_operator("^", ":"):
                return [each for item in node.items for each in parts(item)]
            if node.kind not in ("name", "call"):
                self.fail("Fixed effects are keys, as in y ~ x | a + b^c.", node)
            return [node]

        nodes = right.items if right.kind == "sum" else (right,)
        keys = [self.distinct(parts(node), as_keys=True) for node in nodes]
        return [(fixed_effect(parameter, key), n) for key, n in zip(keys, nodes, strict=True)]

    def listed_terms(self) -> list[Term]:
        """Fixed effects take the intercept's place, whether or not the formula took it out."""
        absorbing = {term.parameter for term in self.terms.values() if term.absorbed}
        return [
            replace(term, held=False, unlisted=True)
            if term.name == INTERCEPT and term.parameter in absorbing
            else term
            for term in self.terms.values()
        ]

    def remember(self, node: Node) -> None:
        kind = node.text
        self.check_call(node, (1,) if kind == RECENT else (0, 1), ("by",))
        by = self.distinct(node.options["by"].listed, as_keys=True) if "by" in node.options else ()
        if len(by) != (1 if kind == POPULAR else 2):
            keys = "item" if kind == POPULAR else "(user, item)"
            self.fail(f"{kind}() needs its keys, as in {kind}(t, by={keys}).", node)
        time = self.variable(node.items[0]) if node.items else None
        if kind in self.remembering:
            self.fail(f"The term {kind}() appears twice.", node)
        if (time and time.helper) or any(each.time != time for each in self.remembering.values()):
            self.fail("recent(), again() and popular() all take the same column of times.", node)
        self.remembering[kind] = Remembering(kind, time, by)

    def add(self, term: Term, node: Node) -> None:
        earlier = self.terms.get(term.label)
        if earlier and term.smooth and earlier.shape != term.shape:
            # The options tell two smooths of one column apart.
            term = replace(term, name=str(node).replace(" = ", "="))
        if term.label in self.terms:
            self.fail(f"The term {term.name} appears twice.", node)
        if len(self.terms) > limits.TERMS:
            self.fail(f"The formula has more than the limit of {limits.TERMS} terms.", node)
        self.terms[term.label] = term

    def parametric(self, product: Product, parameter: str) -> Term:
        margins = tuple(map(self.parametric_margin, product))
        name = ":".join(map(str, margins))
        plain = len(margins) == 1 and not margins[0].text
        name = f"`{INTERCEPT}`" if name == INTERCEPT else name
        return Term(parameter, name, Shape("column" if plain else "product", margins))

    def parametric_margin(self, node: Node) -> Margin:
        if _is_special(node):
            self.fail(
                f"{node} cannot be in an interaction. Write s(x, by=f), te(x, z) or (x | g).", node
            )
        if node.kind == "operator":
            self.fail(f"Put arithmetic and comparisons inside I(), as in I({node}).", node)
        if node.is_call("bs", "ns"):
            return self.regression_spline(node)
        if not node.is_call("poly"):
            if node.kind == "call" and node.text not in FUNCTIONS:
                self.unknown(node, [*CALLS, *FUNCTIONS, *REMEMBERING, *_OTHER_CALLS])
            return Margin(self.variable(node))
        self.check_call(node, (1,) if "degree" in node.options else (2,), ("degree", "raw"))
        degree = self.integer(
            node, node.options.get("degree", node.items[-1]), "degree", 1, _HIGHEST_DEGREE
        )
        kind = "powers" if self.flag(node, "raw") else "poly"
        return Margin(self.variable(node.items[0]), degree, kind, text=str(node))

    def regression_spline(self, node: Node) -> Margin:
        """R's `bs` and `ns`."""
        options = ("df", "knots", "Boundary.knots", *(["degree"] if node.text == "bs" else []))
        self.check_call(node, (1,) if "df" in node.options else (1, 2), options)
        given = dict(zip(["df"], node.items[1:], strict=False)) | node.options
        degree = self.integer(node, given["degree"], "degree", 1, 5) if "degree" in given else 3
        knots, ends = (
            tuple(sorted(self.number(each, f"{name}=", -1e300) for each in given[name].listed))
            if name in given
            else None
            for name in ("knots", "Boundary.knots")
        )
        if ends and (len(ends) != 2 or ends[0] == ends[1]):
            self.fail("Boundary.knots= takes two different numbers.", given["Boundary.knots"])
        size = least = degree if node.text == "bs" else 1
        if knots:
            size += len(knots)
        elif "df" in given:
            size = self.integer(node, given["df"], "df", least, limits.SPLINE_SIZE)
        variable = self.variable(node.items[0])
        return Margin(variable, size, node.text, None, str(node), degree, knots, ends)

    def bar(self, node: Node, parameter: str) -> None:
        """lme4's `(1 + x | g)` becomes `fac(g)` and `vc(x, by=g)`, with one prior."""
        effects = Expansion(self, self.identify)
        slopes = [self.parametric(each, parameter) for each in effects.products(node.items[0])]
        groups = Expansion(self, self.identify).products(node.items[1])
        if not groups or not (slopes or effects.intercept):
            self.fail("A level term needs an effect and a key, as in (1 | g).", node)
        for group in groups:
            key, self.bars = self.distinct(group, as_keys=True), self.bars + 1
            terms = [level_term(parameter, key)] if effects.intercept else []
            terms += [
                replace(t, name=f"vc({t.name}, by={key_text(key)})", keys=(key,)) for t in slopes
            ]
            for term in terms:
                self.add(replace(term, bar=self.bars, correlated=node.text == "|"), node)
