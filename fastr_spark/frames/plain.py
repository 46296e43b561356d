"""Spark's columns into the plain form that `model/columns/plain.py` describes, and back."""

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.errors import DataError
from fastr_spark.model.columns.clocks import DAY, SECOND
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.plain import LEVEL_TYPES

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
_SPARK_TYPES: dict[pa.DataType, T.DataType] = {
    pa.int8(): T.ByteType(),
    pa.int16(): T.ShortType(),
    pa.int32(): T.IntegerType(),
    pa.int64(): T.LongType(),
    pa.float32(): T.FloatType(),
    pa.float64(): T.DoubleType(),
    pa.string(): T.StringType(),
    pa.bool_(): T.BooleanType(),
    pa.binary(): T.BinaryType(),
    pa.date32(): T.DateType(),
}


def kind_of(field: T.StructField) -> str:
    for spark_types, kind in _KINDS:
        if isinstance(field.dataType, spark_types):
            return kind
    raise DataError(
        f"Column {field.name!r} has the type {field.dataType.simpleString()}. A model takes "
        "numbers, strings, booleans, binary, dates and timestamps."
    )


def is_readable(field: T.StructField) -> bool:
    return any(isinstance(field.dataType, spark_types) for spark_types, _ in _KINDS)


def plain_type(field: T.StructField) -> pa.DataType:
    kind = kind_of(field)
    if isinstance(field.dataType, T.DecimalType):
        return pa.decimal128(field.dataType.precision, field.dataType.scale)
    if kind in ("integer", "float"):
        return next(arrow for arrow, spark in _SPARK_TYPES.items() if spark == field.dataType)
    return pa.bool_() if kind == "null" else LEVEL_TYPES[kind]


def spark_type(arrow: pa.DataType) -> T.DataType:
    if pa.types.is_decimal(arrow):
        return T.DecimalType(arrow.precision, arrow.scale)
    if pa.types.is_list(arrow):
        return T.ArrayType(spark_type(arrow.value_type))
    return _SPARK_TYPES[arrow]


def spark_schema(schema: pa.Schema) -> T.StructType:
    return T.StructType([T.StructField(each.name, spark_type(each.type)) for each in schema])


def is_plain(field: T.StructField) -> bool:
    return bool(field.dataType == spark_type(plain_type(field)))


def to_plain(value: Column, field: T.StructField) -> Column:
    kind = kind_of(field)
    if is_plain(field):
        return value
    if kind == "date":
        return F.unix_date(value)
    if kind == "timestamp":
        return F.unix_micros(value)
    if kind == "timestamp_ntz":
        # By its parts: a cast would go through the session's time zone.
        minutes = (F.hour(value) * 60 + F.minute(value)).cast("long")
        micros = (F.date_part(F.lit("second"), value) * SECOND).cast("long")
        return F.unix_date(value.cast("date")).cast("long") * DAY + minutes * 60 * SECOND + micros
    # Bytes have no collation.
    return value.cast("binary").cast("string") if kind == "string" else value.cast("boolean")


def from_plain(value: Column, kind: str) -> Column:
    if kind == "date":
        return F.date_from_unix_date(value)
    if kind == "timestamp":
        return F.timestamp_micros(value)
    if kind != "timestamp_ntz":
        return value
    micros, zero = F.pmod(value, F.lit(DAY)), F.lit(0)
    day = F.date_from_unix_date(F.round((value - micros) / DAY).cast("int"))
    seconds = (micros.cast("decimal(11,0)") / SECOND).cast("decimal(18,6)")
    return day.cast("timestamp_ntz") + F.make_dt_interval(zero, zero, zero, seconds)


def from_number(value: Column, kind: str) -> Column:
    """From a double in the kind's unit, which for times is days or seconds since 1970."""
    if kind not in TIME_KINDS:
        return value
    if kind == "date":
        return from_plain(F.round(value).cast("int"), kind)
    return from_plain(F.round(value * SECOND).cast("long"), kind)
