"""The label, weight and offset of a row, and the rules that they must meet."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.prepare.columns import Source
from fastr_spark.prepare.request import Roles
from fastr_spark.spec.families import Family


@dataclass(frozen=True)
class Rule:
    """`broken` is true where a row breaks the rule, and `value` is what to show of it."""

    name: str
    problem: str
    broken: Column
    value: Column

    def aggregates(self) -> Column:
        return F.struct(F.count(F.when(self.broken, 1)), F.min(F.when(self.broken, self.value)))

    def enforce(self, count: int, example: float) -> None:
        if count:
            rows = "1 row" if count == 1 else f"{count:,} rows"
            raise DataError(
                f"Column {self.name!r} has {rows} with {self.problem}, such as {example:.15g}."
            )


def finite_rule(name: str, value: Column) -> Rule:
    return Rule(name, "an infinite value", F.abs(value) == float("inf"), value)


class Outcome:
    """With trials, `label` is the share of successes and `weight` counts trials."""

    def __init__(self, source: Source, roles: Roles, family: Family) -> None:
        def optional(name: str | None, role: str, default: float) -> Column:
            return source.amount(name, role) if name else F.lit(default)

        given = source.amount(roles.label, "label")
        self.repeats = optional(roles.weight, "weight", 1.0)
        self.trials = optional(roles.trials, "trials", 1.0)
        self.offset = optional(roles.offset, "offset", 0.0)
        self.weight = self.repeats * self.trials
        self.label = F.when(self.trials > 0, given / self.trials) if roles.trials else given

        amounts = {roles.label: given, roles.offset: self.offset}
        counts = {roles.weight: self.repeats, roles.trials: self.trials}
        self.rules = [
            finite_rule(name, value) for name, value in (amounts | counts).items() if name
        ]
        self.rules += [
            Rule(name, "a negative value", v < 0, v) for name, v in counts.items() if name
        ]
        support, high = family.support, self.trials * family.support.high if roles.trials else None
        high = F.lit(float(support.high)) if high is None else high
        outside = (given < float(support.low)) | (given > high)
        at_end = (given == float(support.low)) | (given == high)
        if support.only_ends:
            outside = ~at_end
        elif not support.takes_ends:
            outside = outside | at_end
        problem = f"a label outside family {family.name}, which takes {support.text}"
        known = ~F.isnan(given) & ~F.isnan(high)
        self.rules.append(Rule(roles.label, problem, outside & known, given))
