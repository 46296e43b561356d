"""The rules that labels, weights and offsets must meet."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.frames.columns import SparkSource
from fastr_spark.model.columns.inputs import NUMBER_KINDS
from fastr_spark.model.columns.staging import Outcome
from fastr_spark.model.families import Family


@dataclass(frozen=True)
class Rule:
    """`broken` is true where a row breaks the rule, and `value` is what to show of it."""

    name: str
    problem: str
    broken: Column
    value: Column
    advice: str = ""

    def aggregates(self) -> Column:
        return F.struct(F.count(F.when(self.broken, 1)), F.min(F.when(self.broken, self.value)))

    def enforce(self, count: int, example: float | str) -> None:
        if count:
            rows = "1 row" if count == 1 else f"{count:,} rows"
            shown = repr(example) if isinstance(example, str) else f"{example:.15g}"
            raise DataError(
                f"Column {self.name!r} has {rows} with {self.problem}, such as "
                f"{shown}.{self.advice}"
            )


def finite_rule(name: str, value: Column) -> Rule:
    return Rule(name, "an infinite value", F.abs(value) == float("inf"), value)


def defined_rule(name: str, source: SparkSource, usable: Column) -> Rule:
    """Dropping the rows where `log(y)` has no value would bias the fit in silence."""
    first, *others = source.derived[name].columns
    broken = usable & source.is_missing(name)
    for each in (first, *others):
        broken = broken & ~source.is_missing(each)
    example = source.raw(first).cast("double" if source.kind(first) in NUMBER_KINDS else "string")
    advice = " Filter those rows out, or change the expression: log1p() takes zeros."
    return Rule(first, f"a value for which {name} is undefined", broken, example, advice)


def outcome_rules(outcome: Outcome, family: Family) -> list[Rule]:
    roles, given, support = outcome.roles, outcome.given, family.support
    amounts = {roles.label: given, roles.offset: outcome.offset}
    counts = {roles.weight: outcome.repeats, roles.trials: outcome.trials}
    rules = [finite_rule(name, value) for name, value in (amounts | counts).items() if name]
    rules += [Rule(name, "a negative value", v < 0, v) for name, v in counts.items() if name]
    high = outcome.trials * support.high if roles.trials else F.lit(float(support.high))
    outside = (given < float(support.low)) | (given > high)
    at_end = (given == float(support.low)) | (given == high)
    if support.only_ends:
        outside = ~at_end
    elif not support.takes_ends:
        outside = outside | at_end
    problem = f"a label outside family {family.name}, which takes {support.text}"
    known = ~F.isnan(given) & ~F.isnan(high)
    return [*rules, Rule(roles.label, problem, outside & known, given)]
