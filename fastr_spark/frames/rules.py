"""The rules that labels, weights and offsets must meet, for Spark's columns and NumPy's alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.model.columns.staging import Outcome, Vector
from fastr_spark.model.families import Family


@dataclass(frozen=True)
class Breach:
    """How many rows break a rule, and the least of their values."""

    name: str
    problem: str
    advice: str
    count: int
    example: Any

    def __add__(self, other: "Breach") -> "Breach":
        examples = [each.example for each in (self, other) if each.count]
        return replace(self, count=self.count + other.count, example=min(examples, default=None))

    def enforce(self) -> None:
        if self.count:
            rows = "1 row" if self.count == 1 else f"{self.count:,} rows"
            is_text = isinstance(self.example, str | bytes)
            shown = repr(self.example) if is_text else f"{self.example:.15g}"
            raise DataError(
                f"Column {self.name!r} has {rows} with {self.problem}, such as "
                f"{shown}.{self.advice}"
            )


@dataclass(frozen=True)
class Rule:
    """`broken` is true where a row breaks the rule, and `value` is what to show of it."""

    name: str
    problem: str
    broken: Vector
    value: Vector
    advice: str = ""

    def aggregates(self) -> Column:
        """For Spark: the arguments of `enforce`."""
        return F.struct(F.count(F.when(self.broken, 1)), F.min(F.when(self.broken, self.value)))

    def enforce(self, count: int, example: float | str) -> None:
        Breach(self.name, self.problem, self.advice, count, example).enforce()

    def breach(self) -> Breach:
        """For NumPy."""
        count = int(self.broken.sum())
        example = (
            pc.min(pa.array(self.value).filter(pa.array(self.broken))).as_py() if count else None
        )
        return Breach(self.name, self.problem, self.advice, count, example)


def rules_of(
    source: Any, outcome: Outcome, family: Family, names: Sequence[str], usable: Vector
) -> list[Rule]:
    """Those of the columns and expressions with these `names`, and of the outcome."""
    computed = [name for name in names if name in source.derived and source.derived[name].columns]
    floats = [name for name in names if source.kind(name) == "float"]
    rules = [_defined_rule(name, source, usable) for name in computed]
    rules += [_finite_rule(name, source.example(name)) for name in floats]
    return rules + outcome_rules(outcome, family)


def _finite_rule(name: str, value: Vector) -> Rule:
    return Rule(name, "an infinite value", (value == math.inf) | (value == -math.inf), value)


def _defined_rule(name: str, source: Any, usable: Vector) -> Rule:
    """Dropping the rows where `log(y)` has no value would bias the fit in silence."""
    first, *others = source.derived[name].columns
    broken = usable & source.is_missing(name)
    for each in (first, *others):
        broken = broken & ~source.is_missing(each)
    advice = " Filter those rows out, or change the expression: log1p() takes zeros."
    return Rule(
        first, f"a value for which {name} is undefined", broken, source.example(first), advice
    )


def outcome_rules(outcome: Outcome, family: Family) -> list[Rule]:
    source, roles, support = outcome.source, outcome.roles, family.support
    amounts = {roles.label: outcome.given, roles.offset: outcome.offset}
    counts = {roles.weight: outcome.repeats, roles.trials: outcome.trials}
    rules = [_finite_rule(name, value) for name, value in (amounts | counts).items() if name]
    rules += [Rule(name, "a negative value", v < 0, v) for name, v in counts.items() if name]
    given, low = source.call("defined", outcome.given), float(support.low)
    high = float(support.high)
    high = source.call("defined", outcome.trials) * high if roles.trials else high
    outside = (given < low) | (given > high)
    if support.only_ends:
        outside = outside | ((given > low) & (given < high))
    elif not support.takes_ends:
        outside = outside | (given == low) | (given == high)
    problem = f"a label outside family {family.name}, which takes {support.text}"
    return [*rules, Rule(roles.label, problem, outside, given)]
