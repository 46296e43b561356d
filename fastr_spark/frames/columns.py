"""The user's columns as Spark expressions. Fitting and scoring share them."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import eq, ge, gt, le, lt, ne, or_

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Expression, Variable
from fastr_spark.model.columns.coding import CALENDAR_NAMES
from fastr_spark.model.columns.expressions import evaluate
from fastr_spark.model.columns.inputs import NUMBER_KINDS, TIME_KINDS, Input
from fastr_spark.model.columns.staging import Source, resolve

_DAY = 86400


def _defined(value: Column) -> Column:
    return F.nanvl(value, F.lit(None))


def _comparison(compare: Callable[[Column, Column], Column]) -> Callable[..., Column]:
    return lambda left, right: compare(left, right).cast("double")


def _number_text(value: Column) -> Column:
    whole = (F.abs(value) < 1e15) & (value == F.rint(value))
    return F.when(whole, value.cast("long").cast("string")).otherwise(value.cast("string"))


_COMPARISONS = {"<": lt, ">": gt, "<=": le, ">=": ge, "==": eq, "!=": ne}
_FUNCTIONS: dict[str, Callable[..., Column]] = {
    **{name: getattr(F, name) for name in ("exp", "log", "log1p", "abs", "sin", "cos")},
    **{mark: _comparison(compare) for mark, compare in _COMPARISONS.items()},
    "sqrt": lambda value: _defined(F.sqrt(value)),
    "^": lambda value, power: _defined(F.pow(value, power)),
    "floor": lambda value: F.floor(value).cast("double"),
    "ifelse": lambda test, yes, no: F.when(test != 0, yes).when(test == 0, no),
    "fraction": lambda value: F.pmod(value, F.lit(1.0)),
    "ratio": F.try_divide,
    "filled": lambda value: F.coalesce(F.nanvl(value, F.lit(0.0)), F.lit(0.0)),
    "truth": lambda value: (value != 0).cast("double"),
    "defined": _defined,
    "text": _number_text,
}
_STATISTICS = {"mean": F.avg, "sd": F.stddev_samp, "min": F.min, "max": F.max}
_KINDS = (
    (T.IntegralType, "integer"),
    (T.DecimalType, "decimal"),
    (T.FractionalType, "float"),
    ((T.StringType, T.CharType, T.VarcharType), "string"),
    (T.BooleanType, "boolean"),
    (T.BinaryType, "binary"),
    (T.DateType, "date"),
    (T.TimestampType, "timestamp"),
    (T.TimestampNTZType, "timestamp_ntz"),
    (T.NullType, "null"),
)
_ARROW_TYPES: dict[T.DataType, pa.DataType] = {
    T.ByteType(): pa.int8(),
    T.ShortType(): pa.int16(),
    T.IntegerType(): pa.int32(),
    T.LongType(): pa.int64(),
    T.FloatType(): pa.float32(),
    T.DoubleType(): pa.float64(),
    T.StringType(): pa.string(),
    T.BooleanType(): pa.bool_(),
    T.BinaryType(): pa.binary(),
    T.DateType(): pa.date32(),
    T.TimestampType(): pa.timestamp("us", "UTC"),
    T.TimestampNTZType(): pa.timestamp("us"),
}


def arrow_type(spark_type: T.DataType) -> pa.DataType | None:
    """None for the likes of decimals and collated text."""
    return _ARROW_TYPES.get(spark_type)


def spark_schema(schema: pa.Schema) -> T.StructType:
    types = {arrow: spark for spark, arrow in _ARROW_TYPES.items()}
    return T.StructType([T.StructField(each.name, types[each.type]) for each in schema])


def column(name: str) -> Column:
    """A column by its literal name, dots and all."""
    return F.col("`" + name.replace("`", "``") + "`")


def kind_of(frame: DataFrame, name: str) -> str:
    found = frame.schema[resolve(name, frame.columns)].dataType
    for spark_type, kind in _KINDS:
        if isinstance(found, spark_type):
            return kind
    raise DataError(
        f"Column {name!r} has the type {found.simpleString()}. A model takes numbers, strings, "
        "booleans, binary, dates and timestamps."
    )


def string_array(values: Sequence[str]) -> Column:
    return F.from_json(F.lit(json.dumps(list(values))), "array<string>")


class SparkSource(Source):
    """Reads variables from a DataFrame. Calendar helpers use `time_zone`, not the session's.

    `names` gives the frame's name for a user's column, where the two differ.
    """

    def __init__(
        self,
        frame: DataFrame,
        time_zone: str,
        derived: Mapping[str, Expression],
        names: Mapping[str, str] | None = None,
    ):
        self.frame, self.time_zone, self.names = frame, time_zone, names or {}
        self.derived = derived
        self._kinds = {name: each.kind for name, each in derived.items()}

    def raw(self, name: str) -> Column:
        if name in self.derived:
            value: Column = evaluate(self.derived[name], self)
            return value != 0 if self.kind(name) == "boolean" else value
        return column(self.names.get(name) or resolve(name, self.frame.columns))

    def kind(self, name: str) -> str:
        if name not in self._kinds:
            self._kinds[name] = kind_of(self.frame, self.names.get(name, name))
        return self._kinds[name]

    def type_of(self, name: str) -> T.DataType:
        return self.frame.schema[resolve(self.names.get(name, name), self.frame.columns)].dataType

    def statistic(self, name: str, values: Column) -> float:
        found = self.frame.agg(_STATISTICS[name](values)).collect()[0][0]
        return float(found or 0)

    def is_missing(self, name: str) -> Column:
        raw = self.raw(name)
        return raw.isNull() | F.isnan(raw) if self.kind(name) == "float" else raw.isNull()

    def is_complete(self, names: Iterable[str]) -> Column:
        return ~reduce(or_, map(self.is_missing, names))

    def example(self, name: str) -> Column:
        """To show in a message."""
        return self.raw(name).cast("double" if self.kind(name) in NUMBER_KINDS else "string")

    def amount(self, name: str, role: str) -> Column:
        """A label, weight or offset, as a double."""
        self.require_amount(name, role)
        return self.raw(name).cast("double")

    def _wall_seconds(self, name: str) -> Column:
        """Since 1970 on the clock of the model's time zone."""
        raw, kind = self.raw(name), self.kind(name)
        if kind == "timestamp":
            return F.unix_micros(F.from_utc_timestamp(raw, self.time_zone)) / 1e6
        if kind == "timestamp_ntz":
            since = raw - F.lit("1970-01-01").cast("timestamp_ntz")
            return since.cast("decimal(20,6)").cast("double")
        if kind in ("date", "null"):
            return F.unix_date(raw.cast("date")).cast("double") * _DAY
        raise DataError(
            "weekday(), month(), hour() and a season of the calendar need a date or timestamp; "
            f"{name!r} is {kind}. Cast it, or give the season a number as its period."
        )

    def _calendar(self, variable: Variable) -> Column:
        """Counted from 0: the hour with its fraction, Monday, January."""
        seconds = self._wall_seconds(variable.column)
        if variable.helper == "hour":
            return F.pmod(seconds, F.lit(float(_DAY))) / 3600
        days = F.floor(seconds / _DAY).cast("int")
        if variable.helper == "weekday":
            return F.pmod(days + 3, F.lit(7)).cast("double")
        if variable.helper == "day_of_week":
            return F.pmod(seconds / _DAY + 3, F.lit(7.0))
        date = F.date_from_unix_date(days)
        month = (F.month(date) - 1).cast("double")
        share = (F.dayofmonth(date) - 1 + seconds / _DAY - days) / F.dayofmonth(F.last_day(date))
        return {"month": month, "share_of_month": share}.get(str(variable.helper), month + share)

    def number(self, variable: Variable, fitted: str | None = None) -> Column:
        """A double in the unit of the kind that was `fitted`: days for dates, else seconds."""
        name = variable.column
        if variable.helper:
            return self._calendar(variable)
        fitted = fitted or self.kind(name)
        if fitted not in TIME_KINDS:
            self.require(name, fitted, (*NUMBER_KINDS, "boolean"))
            return self.raw(name).cast("double")
        self.require(name, fitted, TIME_KINDS)
        if fitted == self.kind(name) == "timestamp":
            return F.unix_micros(self.raw(name)) / 1e6
        seconds = self._wall_seconds(name)
        if fitted == "timestamp":
            local = F.timestamp_micros((seconds * 1e6).cast("long"))
            return F.unix_micros(F.to_utc_timestamp(local, self.time_zone)) / 1e6
        return F.floor(seconds / _DAY).cast("double") if fitted == "date" else seconds

    def key(self, variable: Variable, fitted: str | None = None) -> Column:
        """A value that equals the level's in a table whose column was of the kind `fitted`."""
        name = variable.column
        if variable.helper:
            whole = F.floor(self._calendar(variable)).cast("int")
            names = CALENDAR_NAMES.get(variable.helper)
            return F.get(string_array(names), whole) if names else whole
        raw, kind = self.raw(name), self.kind(name)
        fitted = fitted or kind
        self.require(name, fitted, NUMBER_KINDS if fitted in NUMBER_KINDS else (fitted,))
        if kind == "float" and fitted == "integer":
            # pandas turns ids into floats beside a null. Past 2^53 they name no one id.
            return F.when((F.abs(raw) < 2.0**53) & (raw == F.rint(raw)), raw.cast("long"))
        return raw.cast("long") if kind == "integer" else raw

    def category(self, variable: Variable, fitted: str | None = None) -> Column:
        binary = not variable.helper and self.kind(variable.column) == "binary"
        return as_text(self.key(variable, fitted), binary)

    def position(self, each: Input) -> Column:
        # By name, since pyspark 3.5's own wrapper takes no column as the value.
        position = F.call_function(
            "array_position",
            string_array(each.levels or ()),
            self.category(each.variable, each.kind),
        )
        return F.coalesce(position - 1, F.lit(-1)).cast("double")

    def constant(self, value: float | str | None) -> Column:
        return F.lit(value)

    def call(self, function: str, *arguments: Column) -> Column:
        return _FUNCTIONS[function](*arguments)


def as_text(value: Column, binary: bool) -> Column:
    return F.hex(value) if binary else value.cast("string")
