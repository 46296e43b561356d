"""A DataFrame's columns, for Spark's joins and sums and for Python's tasks.

Spark itself only ever casts. Whatever takes more than that, such as a calendar, an expression or
an id of another type, is worked out by a `Source` in a task.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.formula.terms import Expression, Key, Variable
from fastr_spark.frames.plain import kind_of, plain_type, spark_type, to_plain
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.clocks import SECOND
from fastr_spark.model.columns.inputs import TIME_KINDS, Input
from fastr_spark.model.columns.plain import Plain
from fastr_spark.model.columns.source import Source, resolve
from fastr_spark.model.columns.staging import Outcome, Roles
from fastr_spark.model.families import Family
from fastr_spark.model.layout import ModelSpec


def column(name: str) -> Column:
    """A column by its literal name, dots and all."""
    return F.col("`" + name.replace("`", "``") + "`")


def number_array(numbers: Array) -> Column:
    """From one text, since Spark plans a long list of literals slowly."""
    return F.from_json(F.lit(json.dumps(numbers.tolist())), "array<double>")


def string_array(values: Sequence[str]) -> Column:
    return F.from_json(F.lit(json.dumps(list(values))), "array<string>")


def as_text(value: Column, binary: bool) -> Column:
    return F.hex(value) if binary else value.cast("string")


@dataclass(frozen=True)
class Passed:
    """Some columns on their way through a pandas function."""

    columns: Sequence[str]
    """All of the frame's."""
    types: Mapping[str, tuple[str, pa.DataType]]
    """The kind and plain type of those that are passed."""
    time_zone: str
    derived: Mapping[str, Expression]

    def source(self, given: Mapping[str, pd.Series], count: int) -> Source:
        numbers = {name: number for number, name in enumerate(self.types)}

        def fetch(name: str) -> Plain:
            (kind, arrow), nulls = self.types[name], given.get(f"null{numbers[name]}")
            values = given[f"value{numbers[name]}"]
            if nulls is not None:
                return Plain(kind, pa.array(values.to_numpy("int64"), mask=nulls.to_numpy(bool)))
            found = pa.array(values, arrow, from_pandas=True)
            whole = found.combine_chunks() if isinstance(found, pa.ChunkedArray) else found
            return Plain(kind, whole)

        return Source(self.columns, count, fetch, self.time_zone, self.derived)


class SparkColumns:
    """Calendars are those of `time_zone`, not the session's."""

    def __init__(self, frame: DataFrame, time_zone: str, derived: Mapping[str, Expression]) -> None:
        self.frame, self.time_zone, self.derived = frame, time_zone, derived
        self.columns: list[str] = frame.columns

    @classmethod
    def of(cls, frame: DataFrame, spec: ModelSpec) -> "SparkColumns":
        return cls(frame, spec.time_zone, spec.derived)

    def field(self, name: str) -> T.StructField:
        return self.frame.schema[resolve(name, self.columns)]

    def kind(self, name: str) -> str:
        return self.derived[name].kind if name in self.derived else kind_of(self.field(name))

    def plain(self, name: str) -> Column:
        field = self.field(name)
        return to_plain(column(field.name), field)

    def without_rows(self, used: list[str] | None = None) -> Source:
        """Raises what reading the rows would for their types. `used` gets the columns read."""

        def fetch(name: str) -> Plain:
            if used is not None and name not in used:
                used.append(name)
            return Plain(kind_of(self.field(name)), pa.array([], plain_type(self.field(name))))

        return Source(self.columns, 0, fetch, self.time_zone, self.derived)

    def passing(self, read: Callable[[Source], object]) -> tuple[dict[str, Column], Passed]:
        """The arguments that a pandas function needs, so as to call `read` on its rows."""
        used: list[str] = []
        read(self.without_rows(used))
        use_own_python(self.frame.sparkSession)
        types = {name: (kind_of(self.field(name)), plain_type(self.field(name))) for name in used}
        arguments = {}
        for number, (name, (_, arrow)) in enumerate(types.items()):
            value = self.plain(name)
            if arrow == pa.int64():  # Beside a null, pandas would round them to doubles.
                arguments[f"null{number}"], value = value.isNull(), F.coalesce(value, F.lit(0))
            arguments[f"value{number}"] = value
        return arguments, Passed(self.columns, types, self.time_zone, self.derived)

    def computed(self, read: Callable[[Source], Any]) -> Column:
        """`read` gives an array of the rows, in which NaN means null."""
        arguments, passed = self.passing(read)
        names, result = list(arguments), pa.array(read(self.without_rows())).type

        def compute(*series: pd.Series) -> pd.Series:
            source = passed.source(dict(zip(names, series, strict=False)), len(series[0]))
            return pa.array(read(source)).to_pandas(integer_object_nulls=True)

        function = F.pandas_udf(compute, spark_type(result))  # type: ignore[call-overload]
        return function(*(arguments.values() or [F.lit(0)]))

    def _is_as_fitted(self, variable: Variable, fitted: str | None) -> bool:
        is_column = not variable.helper and variable.column not in self.derived
        return is_column and fitted in (None, self.kind(variable.column))

    def number(self, variable: Variable, fitted: str | None = None) -> Column:
        """A double, as `Source.number` gives it."""
        self.without_rows().number(variable, fitted)
        if not self._is_as_fitted(variable, fitted):
            return self.computed(lambda source: source.number(variable, fitted))
        value = self.plain(variable.column).cast("double")
        return value / SECOND if self.kind(variable.column) in TIME_KINDS[1:] else value

    def staged(self, each: Input) -> Column:
        """Of a number that does not wrap."""
        return (self.number(each.variable, each.kind) - each.shift) / each.scale

    def label(self, roles: Roles) -> Column:
        if roles.trials:
            return self.computed(
                lambda rows: Outcome(rows, Roles(roles.label, trials=roles.trials)).label
            )
        self.without_rows().amount(roles.label, "label")
        return self.number(Variable(roles.label))

    def key(self, variable: Variable, fitted: str | None = None) -> Column:
        """A value that equals the level's in a table, as `Source.key` gives it."""
        if not self._is_as_fitted(variable, fitted):
            return self.computed(lambda source: source.key(variable, fitted).values)
        value, kind = self.plain(variable.column), self.kind(variable.column)
        return value.cast("long") if kind == "integer" else value

    def ids(self, key: Key, kinds: Sequence[str]) -> list[Column]:
        return [self.key(variable, kind) for variable, kind in zip(key, kinds, strict=True)]

    def is_usable(self, required: Iterable[str], roles: Roles, family: Family) -> Column:
        """As `Rows.usable`: whether a row is complete, and counts for something."""
        is_usable = self.is_complete(required) & family.keeps(self.number(Variable(roles.label)))
        for name in filter(None, [roles.weight, roles.trials]):
            is_usable &= self.number(Variable(name)) > 0
        return is_usable

    def is_complete(self, names: Iterable[str]) -> Column:
        """Whether a row has no null or NaN in these columns or expressions."""

        def is_known(name: str) -> Column:
            value = self.key(Variable(name))
            has_value = value.isNotNull()
            return has_value & ~F.isnan(value) if self.kind(name) == "float" else has_value

        return reduce(and_, map(is_known, names))
