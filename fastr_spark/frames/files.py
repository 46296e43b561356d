"""Spark's side of the Parquet files in the working folder and in a model.

They hold only plain columns, so no setting for times or calendars has a say in them.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from fastr_spark import switches
from fastr_spark.frames.plain import is_plain, is_readable, to_plain
from fastr_spark.frames.sessions import setting
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location

# On files that are read whole, these cost more time than they save.
_UNPACKED = {
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
    "maxRecordsPerFile": "0",
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.column.statistics.enabled": "false",
}


def write(frame: DataFrame, folder: Location, by: str | None = None, **options: Any) -> None:
    """With `by`, into one folder for each value of that column."""
    frame.write.options(**_UNPACKED | options).parquet(folder.spark_path, partitionBy=by)


def read(
    spark: SparkSession, folder: Location, schema: StructType | str, names: Iterable[str] = ()
) -> DataFrame:
    """The files with these `names`, or else all."""
    places = [folder / name for name in names] or [folder]
    return spark.read.schema(schema).parquet(*(each.spark_pattern for each in places))


def _stored_schema(fitted: Fitted, name: str) -> StructType:
    return StructType.fromJson(json.loads(fitted.info.table_schemas[name]))


def has_plain_ids(fitted: Fitted, name: str) -> bool:
    """Before format 3, a table kept times and collated text as such."""
    return all(is_plain(each) for each in _stored_schema(fitted, name) if is_readable(each))


def level_table(spark: SparkSession, fitted: Fitted, name: str) -> DataFrame:
    """The ids in their plain form, and the columns that the module `estimates` names."""
    schema = _stored_schema(fitted, name)
    table = read(spark, fitted.folder / name, schema)
    if has_plain_ids(fitted, name):
        return table
    return table.select(*(to_plain(F.col(each.name), each).alias(each.name) for each in schema))


def with_tables_in(spark: SparkSession, fitted: Fitted, folder: Location) -> Fitted:
    """The model with a copy of its tables, in the current format."""
    schemas = dict(fitted.info.table_schemas)
    for name in fitted.spec.stored_tables:
        if has_plain_ids(fitted, name):
            (fitted.folder / name).copy_to(folder / name)
        else:
            write(table := level_table(spark, fitted, name), folder / name)
            schemas[name] = table.schema.json()
    return replace(fitted, info=replace(fitted.info, table_schemas=schemas), folder=folder)


def is_small(spark: SparkSession, size: float) -> bool:
    """Whether every executor may hold a table of `size` bytes."""
    forbidden = setting(spark, "spark.sql.autoBroadcastJoinThreshold").startswith("-")
    return size <= switches.BROADCAST_BYTES and not forbidden


def joinable(frame: DataFrame, size: float) -> DataFrame:
    if size > switches.BROADCAST_BYTES:
        return frame.hint("merge")
    return frame.hint("broadcast" if is_small(frame.sparkSession, size) else "shuffle_hash")


def gathered(frame: DataFrame, rows: int) -> DataFrame:
    """In one partition if the rows are few. Grouping them then takes no shuffle."""
    return frame.coalesce(1) if rows <= switches.ONE_TASK_ROWS else frame
