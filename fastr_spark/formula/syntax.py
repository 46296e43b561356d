"""Formula text to a tree, with R's operators and their precedence. Nothing is evaluated, and no
name has a meaning yet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

from fastr_spark.errors import FormulaError
from fastr_spark.formula import limits

_NAME = r"(?:[^\W\d]|\.(?![0-9]))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
    |(?P<name>{_NAME})
    |`(?P<quoted>(?:[^`]|``)+)`
    |"(?P<string>[^"]*)" | '(?P<string2>[^']*)'
    |(?P<mark>%in%|%%|%/%|\|\||[<>=!]=|\*\*|[-+*/^:<>!&|~;,=()])""",
    re.VERBOSE,
)
_HINTS = {
    "$": " Name the column alone, without its table.",
    "[": " Filter the rows in Spark before the fit.",
    "%": " The operators with a percent sign are %in%, %% and %/%.",
    "`": " A backtick needs a partner and a name between them.",
    '"': " This quote is never closed.",
    "'": " This quote is never closed.",
}
COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_SUM, _NEGATION, _POWER = 5, 9, 10
_PRECEDENCE = (
    {"|": 1, "||": 1, "&": 2, "+": _SUM, "-": _SUM, "*": 6, "/": 6, ":": 8, "^": _POWER}
    | dict.fromkeys(COMPARISONS, 4)
    | dict.fromkeys(("%in%", "%%", "%/%"), 7)
)
_TIGHT = ("/", "^", ":", "%%", "%/%")
_TALLEST = 50
_RESERVED = ("pi", "TRUE", "FALSE")


@dataclass(frozen=True)
class Node:
    """A name, number, string, tuple, call, operator, or sum. What a sum subtracts is `minus`."""

    kind: str
    text: str
    position: int
    items: tuple["Node", ...] = ()
    options: dict[str, "Node"] = field(default_factory=dict)
    quoted: bool = False
    height: int = 0

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.text in names

    def is_operator(self, *marks: str) -> bool:
        return self.kind == "operator" and self.text in marks

    def is_word(self, *words: str) -> bool:
        return self.kind == "name" and not self.quoted and self.text in words

    @property
    def bare(self) -> "Node":
        """Without the brackets around it."""
        return self.items[0].bare if self.kind == "tuple" and len(self.items) == 1 else self

    @property
    def listed(self) -> tuple["Node", ...]:
        """The values of `c(a, b)` or `(a, b)`, or else the node alone."""
        return self.items if (self.kind == "tuple" or self.is_call("c")) and self.items else (self,)

    def __str__(self) -> str:
        """As R prints it."""
        parts = [str(each) for each in self.items]
        if self.kind in ("call", "tuple"):
            parts += [f"{name} = {value}" for name, value in self.options.items()]
            return f"{self.text}({', '.join(parts)})"
        if self.kind == "sum":
            pairs = zip(self.items[1:], parts[1:], strict=True)
            return parts[0] + "".join(
                f" {'' if n.kind == 'minus' else '+ '}{text}" for n, text in pairs
            )
        if self.kind == "minus":
            return f"- {parts[0]}"
        if self.kind == "operator":
            mark = self.text if self.text in _TIGHT else f" {self.text} "
            return self.text + parts[0] if len(parts) == 1 else mark.join(parts)
        if self.kind == "string":
            return f"'{self.text}'" if '"' in self.text else f'"{self.text}"'
        if self.kind == "number":
            return f"{float(self.text):.15g}"
        return f"`{self.text}`" if self.quoted and self.text in _RESERVED else quote(self.text)


@dataclass(frozen=True)
class Equation:
    left: Node | None
    right: Node


def quote(name: str) -> str:
    """A column name as it is written in a formula."""
    plain = re.fullmatch(_NAME, name) and not name.startswith(".")
    return name if plain else "`" + name.replace("`", "``") + "`"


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
            tokens.append(Node("name", text.replace("``", "`"), position, quoted=True))
        else:
            tokens.append(Node(kind, "^" if (kind, text) == ("mark", "**") else text, position))
        position = match.end()
    return [*tokens, Node("end", "", len(formula))]


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula, self.open = formula, 0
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
        return Equation(left, self.expression(depth=0))

    def above(
        self, head: Node, items: Sequence[Node], options: dict[str, Node] | None = None
    ) -> Node:
        height = 1 + max((n.height for n in (*items, *(options or {}).values())), default=0)
        self.check_height(height, head)
        return replace(head, items=tuple(items), options=options or {}, height=height)

    def check_height(self, height: int, node: Node) -> None:
        if height > _TALLEST:
            problem = f"More than the limit of {_TALLEST} operators act on each other."
            raise FormulaError(problem, self.formula, node.position)

    def expression(self, depth: int, least: int = 0) -> Node:
        """Up to the first operator that binds no tighter than `least`."""
        self.open += 1
        self.check_height(self.open, self.next)
        left = self.operand(depth)
        while self.next.kind == "mark" and (rank := _PRECEDENCE.get(self.next.text, 0)) > least:
            if rank == _SUM:
                left = self.sum(left, depth)
            else:
                mark = replace(self.remaining.pop(), kind="operator")
                left = self.above(
                    mark, [left, self.expression(depth, rank - 1 if rank == _POWER else rank)]
                )
        self.open -= 1
        return left

    def sum(self, first: Node, depth: int) -> Node:
        items = [first]
        while self.next.kind == "mark" and self.next.text in ("+", "-"):
            mark, item = self.remaining.pop(), self.expression(depth, _SUM)
            items.append(
                item if mark.text == "+" else self.above(replace(mark, kind="minus"), [item])
            )
        return self.above(Node("sum", "+", first.position), items)

    def operand(self, depth: int) -> Node:
        first = self.next
        if depth > limits.FORMULA_NESTING:
            problem = f"Brackets nest deeper than the limit of {limits.FORMULA_NESTING}."
            raise FormulaError(problem, self.formula, first.position)
        if self.accept("("):
            return self.bracketed(Node("tuple", "", first.position), depth)
        if self.accept("-") or self.accept("!"):
            item = self.expression(depth, _NEGATION if first.text == "-" else 3)
            if first.text == "-" and item.kind == "number" and not item.text.startswith("-"):
                return Node("number", f"-{item.text}", first.position)
            return self.above(replace(first, kind="operator"), [item])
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
        return self.above(head, items, options)
