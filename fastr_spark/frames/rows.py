"""The user's rows, and Spark's expressions over them."""

from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Key, Variable
from fastr_spark.frames.columns import SparkSource
from fastr_spark.frames.request import Request
from fastr_spark.model.binding import variables_by_use
from fastr_spark.model.columns.staging import Outcome


class Rows:
    """Each expression costs calls to the JVM, so it is made when it is first needed."""

    def __init__(self, source: SparkSource, request: Request) -> None:
        self.source, self.request = source, request
        self.kinds = {name: source.kind(name) for name in request.columns}
        for name, kind in self.kinds.items():
            if kind == "null":
                raise DataError(f"Column {name!r} holds nothing but nulls.")
        self.kinds |= {name: source.kind(name) for name in request.formula.derived}
        for role, name in request.roles.amounts.items():
            source.require_amount(name, role)
        numbers, self.categories = variables_by_use(request.formula, self.kinds)
        numbers += [request.along.time] if request.along else []
        self.numbers = list(dict.fromkeys(numbers))

    def check(self) -> None:
        """Raise what building the expressions would."""
        for name in self.request.formula.derived:
            self.source.raw(name)
        for each in (*self.numbers, *self.categories, *self.request.formula.variables):
            if each.helper or (
                each in self.numbers and self.kinds[each.column] in ("string", "binary")
            ):
                self.number(each)

    def number(self, variable: Variable) -> Column:
        return self.source.call("defined", self.source.number(variable))

    @cached_property
    def outcome(self) -> Outcome:
        return Outcome(self.source, self.request.roles)

    @cached_property
    def keys(self) -> dict[Key, list[Column]]:
        return {key: [self.source.key(each) for each in key] for key in self.request.formula.keys}

    @cached_property
    def usable(self) -> Column:
        return self.source.is_complete(self.request.required) & (self.outcome.weight > 0)

    @cached_property
    def marked(self) -> Column:
        name = self.request.roles.validation
        return self.source.amount(name, "validation indicator") != 0 if name else F.lit(False)

    @cached_property
    def hash(self) -> Column:
        """Equal for rows that differ only in weight."""
        return F.xxhash64(*map(self.source.raw, self.request.content))

    @property
    def frame(self) -> DataFrame:
        return self.source.frame
