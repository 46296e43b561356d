"""The rules that the rows' values must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.errors import DataError
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import categories
from fastr_spark.model.columns.inputs import NUMBER_KINDS
from fastr_spark.model.columns.plain import kept
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import Outcome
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
            shown = repr(self.example) if isinstance(self.example, str) else f"{self.example:.15g}"
            raise DataError(
                f"Column {self.name!r} has {rows} with {self.problem}, such as "
                f"{shown}.{self.advice}"
            )


@dataclass(frozen=True)
class Rule:
    """`broken` (rows,) is true where a row breaks the rule, and `values` are what to show of it."""

    name: str
    problem: str
    broken: Array
    values: Array | pa.Array
    advice: str = ""

    def breach(self) -> Breach:
        count = int(self.broken.sum())
        example = pc.min(kept(self.values, self.broken)).as_py() if count else None
        return Breach(self.name, self.problem, self.advice, count, example)


def rules_of(outcome: Outcome, family: Family, names: Sequence[str], usable: Array) -> list[Rule]:
    """Those of the columns and expressions with these `names`, and of the outcome."""
    source = outcome.source
    computed = [name for name in names if name in source.derived and source.derived[name].columns]
    floats = [name for name in names if source.kind(name) == "float"]
    rules = [_defined_rule(name, source, usable) for name in computed]
    rules += [_finite_rule(name, source.plain(name).doubles()) for name in floats]
    return rules + outcome_rules(outcome, family)


def _finite_rule(name: str, values: Array) -> Rule:
    return Rule(name, "an infinite value", np.isinf(values), values)


def _defined_rule(name: str, source: Source, usable: Array) -> Rule:
    """Dropping the rows where `log(y)` has no value would bias the fit in silence."""
    names = source.derived[name].columns
    broken = usable & source.plain(name).missing
    for each in names:
        broken &= ~source.plain(each).missing
    first = source.plain(names[0])
    if first.kind in NUMBER_KINDS:
        values = first.doubles()
    else:
        values = categories.names_of(first, source.time_zone) if broken.any() else first.values
    advice = " Filter those rows out, or change the expression: log1p() takes zeros."
    return Rule(names[0], f"a value for which {name} is undefined", broken, values, advice)


def outcome_rules(outcome: Outcome, family: Family) -> list[Rule]:
    roles, support, given = outcome.roles, family.support, outcome.given
    amounts = {roles.label: given, roles.offset: outcome.offset}
    counts = {roles.weight: outcome.repeats, roles.trials: outcome.trials}
    rules = [_finite_rule(name, value) for name, value in (amounts | counts).items() if name]
    rules += [Rule(name, "a negative value", v < 0, v) for name, v in counts.items() if name]
    low, high = support.low, outcome.trials * support.high if roles.trials else support.high
    outside = (given < low) | (given > high)
    if support.only_ends:
        outside |= (given > low) & (given < high)
    elif not support.takes_ends:
        outside |= (given == low) | (given == high)
    problem = f"a label outside family {family.name}, which takes {support.text}"
    return [*rules, Rule(roles.label, problem, outside, given)]
