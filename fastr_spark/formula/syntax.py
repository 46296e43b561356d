"""Formula text to a tree. Nothing is evaluated, and no name has a meaning yet."""

import re
from dataclasses import dataclass, field
from typing import NoReturn

from fastr_spark.errors import FormulaError
from fastr_spark.formula import limits

_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_NAME})
    |`(?P<quoted>(?:[^`]|``)+)`
    |"(?P<string>[^"]*)" | '(?P<string2>[^']*)'
    |(?P<mark>[~+;,=()])""",
    re.VERBOSE,
)
_INTERACTION_HINT = " For an interaction write fac(a, b), fz(a, b), te(x, z) or vc(x, by=a)."
_HINTS = {
    "*": _INTERACTION_HINT,
    ":": _INTERACTION_HINT,
    "|": " For lme4's (1 | g) write fac(g), and for (0 + x | g) write vc(x, by=g).",
    "-": " Terms cannot be subtracted. Put a column name with a hyphen in backticks.",
    "`": " A backtick needs a partner and a name between them.",
    '"': " This quote is never closed.",
    "'": " This quote is never closed.",
}


@dataclass(frozen=True)
class Node:
    """A name, number, string, tuple or call."""

    kind: str
    text: str
    position: int
    items: tuple["Node", ...] = ()
    options: dict[str, "Node"] = field(default_factory=dict)


@dataclass(frozen=True)
class Equation:
    left: Node | None
    terms: tuple[Node, ...]


def quote(name: str) -> str:
    """A column name as it is written in a formula."""
    return name if re.fullmatch(_NAME, name) else "`" + name.replace("`", "``") + "`"


def parse_equations(formula: str) -> list[Equation]:
    parser = _Parser(formula)
    equations = [parser.equation()]
    while parser.accept(";") and parser.next.kind != "end":
        equations.append(parser.equation())
    parser.finish("'+' between terms")
    return equations


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression(depth=0)
    parser.finish("nothing more")
    return node


def _tokens(formula: str) -> list[Node]:
    if len(formula) > limits.FORMULA_LENGTH:
        problem = f"The formula is longer than the limit of {limits.FORMULA_LENGTH} characters."
        raise FormulaError(problem, formula, limits.FORMULA_LENGTH)
    tokens, position = [], 0
    while position < len(formula):
        if formula[position].isspace():
            position += 1
            continue
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            character = formula[position]
            problem = f"Unexpected {character!r}.{_HINTS.get(character, '')}"
            raise FormulaError(problem, formula, position)
        kind, text = match.lastgroup.rstrip("2"), match[match.lastgroup]
        if kind == "quoted":
            kind, text = "name", text.replace("``", "`")
        tokens.append(Node(kind, text, position))
        position = match.end()
    return [*tokens, Node("end", "", len(formula))]


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.remaining = _tokens(formula)[::-1]

    @property
    def next(self) -> Node:
        return self.remaining[-1]

    def accept(self, mark: str) -> bool:
        found = self.next.kind == "mark" and self.next.text == mark
        if found:
            self.remaining.pop()
        return found

    def fail(self, expected: str) -> NoReturn:
        found = "the end" if self.next.kind == "end" else repr(self.next.text)
        raise FormulaError(f"Expected {expected}, found {found}.", self.formula, self.next.position)

    def finish(self, expected: str) -> None:
        if self.next.kind != "end":
            self.fail(expected)

    def equation(self) -> Equation:
        left = None
        if not self.accept("~"):
            left = self.expression(depth=0)
            if not self.accept("~"):
                self.fail("'~' after the label")
        terms = [self.expression(depth=0)]
        while self.accept("+"):
            terms.append(self.expression(depth=0))
        return Equation(left, tuple(terms))

    def expression(self, depth: int) -> Node:
        first = self.next
        if depth > limits.FORMULA_NESTING:
            problem = f"Brackets nest deeper than the limit of {limits.FORMULA_NESTING}."
            raise FormulaError(problem, self.formula, first.position)
        if self.accept("("):
            return self.bracketed(Node("tuple", "", first.position), depth)
        if first.kind in ("mark", "end"):
            self.fail("a column or a term")
        self.remaining.pop()
        if first.kind == "name" and self.accept("("):
            return self.bracketed(Node("call", first.text, first.position), depth)
        return first

    def bracketed(self, head: Node, depth: int) -> Node:
        items: list[Node] = []
        options: dict[str, Node] = {}
        while not self.accept(")"):
            if (items or options) and not self.accept(","):
                self.fail("',' or ')'")
            item = self.expression(depth + 1)
            if head.kind == "call" and item.kind == "name" and self.accept("="):
                if item.text in options:
                    raise FormulaError(f"{item.text}= is given twice.", self.formula, item.position)
                options[item.text] = self.expression(depth + 1)
            else:
                items.append(item)
        return Node(head.kind, head.text, head.position, tuple(items), options)
