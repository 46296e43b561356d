"""Spark's side of the Parquet files in the working folder and in a model."""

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


def joinable(frame: DataFrame, size: float) -> DataFrame:
    """Ask for a broadcast of a table of `size` bytes if it is small, and for a shuffle if not."""
    threshold = frame.sparkSession.conf.get("spark.sql.autoBroadcastJoinThreshold")
    if size <= _BROADCAST_BYTES and not str(threshold).startswith("-"):
        return frame.hint("broadcast")
    return frame.hint("merge")
