"""Spark's side of the Parquet files in the working folder and in a model."""

from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from fastr_spark.cluster.storage import Location

_BROADCAST_BYTES = 1 << 26


def write(frame: DataFrame, folder: Location, **options: str | int) -> DataFrame:
    """Write the rows, and return them as read from there."""
    # Dictionaries and statistics cost more time than they save on files that are read whole.
    speed = {"parquet.enable.dictionary": "false", "parquet.column.statistics.enabled": "false"}
    frame.write.options(**speed, **options).parquet(folder.spark_path)
    return read(frame.sparkSession, folder, frame.schema)


def read(spark: SparkSession, folder: Location, schema: StructType | str) -> DataFrame:
    return spark.read.schema(schema).parquet(folder.spark_pattern)


def is_small(spark: SparkSession, size: float) -> bool:
    """Whether every executor may hold a table of `size` bytes."""
    forbidden = str(spark.conf.get("spark.sql.autoBroadcastJoinThreshold")).startswith("-")
    return size <= _BROADCAST_BYTES and not forbidden


def joinable(frame: DataFrame, size: float) -> DataFrame:
    return frame.hint("broadcast" if is_small(frame.sparkSession, size) else "merge")


def is_plain_scan(frame: DataFrame) -> bool:
    """Whether the rows come unchanged from Parquet files, so that reading them again is cheap and
    gives the same. Spark Connect does not show its plans, so there the answer is no."""
    with suppress(Exception):
        plan = frame._jdf.queryExecution().optimizedPlan()
        if plan.nodeName() == "Project" and plan.outputSet().subsetOf(plan.child().outputSet()):
            plan = plan.child()
        return bool(
            plan.nodeName() == "LogicalRelation" and plan.relation().toString().lower() == "parquet"
        )
    return False
