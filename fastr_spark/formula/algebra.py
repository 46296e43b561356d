"""R's operators on terms: `a * b`, `a:b`, `a / b`, `(a + b)^2`, `.`, `- x`, `- 1` and `0 +`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from fastr_spark.formula import limits
from fastr_spark.formula.syntax import Node
from fastr_spark.formula.variables import VariableReader

Product: TypeAlias = tuple[Node, ...]


@dataclass
class Expansion:
    """`identify` gives the text by which two factors are the same. `dot` is what `.` stands for."""

    reader: VariableReader
    identify: Callable[[Node], str]
    dot: Sequence[str] = ()
    intercept: bool = True
    factors: dict[str, Node] = field(default_factory=dict)

    def products(self, node: Node) -> list[Product]:
        """As R orders them: by their number of factors, and those by their first appearance."""
        found, order = self._expand(node, adds=True), list(self.factors)
        found.sort(key=len)
        return [tuple(self.factors[n] for n in sorted(each, key=order.index)) for each in found]

    def _expand(self, node: Node, adds: bool) -> list[frozenset[str]]:
        node = node.bare
        if node.kind == "number":
            if float(node.text) not in (-1, 0, 1):
                self.reader.fail("A number stands in a formula as 0 or 1, or inside I().", node)
            self.intercept = (float(node.text) == 1) == adds
            return []
        if node.kind == "sum" or node.is_operator("-"):
            found: list[frozenset[str]] = []
            for item in node.items if node.kind == "sum" else (node,):
                if item.kind == "minus" or item.is_operator("-"):
                    gone = self._expand(item.items[0], not adds)
                    found = [each for each in found if each not in gone]
                else:
                    found = self._distinct([*found, *self._expand(item, adds)], item)
            return found
        if node.is_word("."):
            columns = (Node("name", name, node.position, quoted=True) for name in self.dot)
            return self._distinct([self._factor(each) for each in columns], node)
        if node.is_operator("^"):
            base = found = self._expand(node.items[0], adds)
            for _ in range(self.reader.integer(node, node.items[1], "the power", 1, 20) - 1):
                found = self._distinct([*found, *(a | b for a in base for b in found)], node)
            return found
        if not node.is_operator(":", "*", "/", "%in%"):
            return [self._factor(node)]
        left, right = (self._expand(each, adds) for each in node.items)
        if node.text == "/":
            return self._distinct([*left, *(each.union(*left) for each in right)], node)
        if node.text == "%in%":
            return self._distinct([each.union(*right) for each in left], node)
        both = [a | b for a in left for b in right]
        return self._distinct(both if node.text == ":" else [*left, *right, *both], node)

    def _factor(self, node: Node) -> frozenset[str]:
        name = self.identify(node)
        self.factors.setdefault(name, node)
        return frozenset([name])

    def _distinct(self, products: list[frozenset[str]], node: Node) -> list[frozenset[str]]:
        found = list(dict.fromkeys(products))
        if len(found) > limits.TERMS:
            self.reader.fail(f"The formula has more than the limit of {limits.TERMS} terms.", node)
        return found
