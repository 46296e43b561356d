"""Rows as CSV and TSV hold them."""

import re

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.frames.columns import column

SEPARATORS = {"csv": ",", "tsv": "\t"}
_READ_AS_FORMULA = r"^(?![-+][0-9.]+([eE][-+]?[0-9]+)?$)[-+=@\t\r]"


def file_options(format: str) -> dict[str, str]:
    """For reading and writing a folder of such files."""
    return {
        "header": "true",
        "sep": SEPARATORS[format],
        "escape": '"',
        "ignoreLeadingWhiteSpace": "false",
        "ignoreTrailingWhiteSpace": "false",
    }


def flattened(rows: DataFrame) -> DataFrame:
    """Nested values become JSON, and bytes become hex."""
    columns = []
    for field in rows.schema:
        value = column(field.name)
        if isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
            value = F.to_json(value)
        elif isinstance(field.dataType, T.BinaryType):
            value = F.hex(value)
        columns.append(value.alias(field.name))
    return rows.select(*columns)


def for_spreadsheets(rows: DataFrame) -> DataFrame:
    """Flat rows, in which an apostrophe keeps text such as `=1+1` from being run."""
    rows, columns = flattened(rows), []
    for field in rows.schema:
        value = column(field.name)
        if isinstance(field.dataType, T.StringType):
            guarded = F.concat(F.lit("'"), value)
            value = F.when(value.rlike(_READ_AS_FORMULA), guarded).otherwise(value)
        guard = "'" if re.match(_READ_AS_FORMULA, field.name) else ""
        columns.append(value.alias(guard + field.name))
    return rows.select(*columns)
