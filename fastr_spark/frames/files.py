"""Spark's side of the Parquet files in the working folder and in a model."""

import io
import json
import re
import sys
import threading
from contextlib import redirect_stdout

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location

_BROADCAST_BYTES = 1 << 26
_STREAMING_STEP = re.compile(
    r"ColumnarToRow|Project|Filter|FileScan|BatchScan|LocalTableScan|Scan |Range|InMemory|Adaptive"
)
_EXPLAINING = threading.Lock()


def write(frame: DataFrame, folder: Location, **options: str | int) -> DataFrame:
    """Write the rows, and return them as read from there."""
    # Dictionaries and statistics cost more time than they save on files that are read whole.
    speed = {"parquet.enable.dictionary": "false", "parquet.column.statistics.enabled": "false"}
    frame.write.options(**speed, **options).parquet(folder.spark_path)
    return read(frame.sparkSession, folder, frame.schema)


def read(spark: SparkSession, folder: Location, schema: StructType | str) -> DataFrame:
    return spark.read.schema(schema).parquet(folder.spark_pattern)


def level_table(spark: SparkSession, fitted: Fitted, name: str) -> DataFrame:
    """The id columns, and those that the module `estimates` names."""
    schema = StructType.fromJson(json.loads(fitted.info.table_schemas[name]))
    return read(spark, fitted.folder / name, schema)


def is_small(spark: SparkSession, size: float) -> bool:
    """Whether every executor may hold a table of `size` bytes."""
    forbidden = str(spark.conf.get("spark.sql.autoBroadcastJoinThreshold")).startswith("-")
    return size <= _BROADCAST_BYTES and not forbidden


def joinable(frame: DataFrame, size: float) -> DataFrame:
    if size > _BROADCAST_BYTES:
        return frame.hint("merge")
    return frame.hint("broadcast" if is_small(frame.sparkSession, size) else "shuffle_hash")


def is_cheap_to_sample(frame: DataFrame) -> bool:
    """Whether its first rows come without a shuffle or the user's own functions."""
    steps = _steps(frame)
    return all(map(_STREAMING_STEP.match, steps))


def _steps(frame: DataFrame) -> list[str]:
    with _EXPLAINING, redirect_stdout(_OwnOutput()) as plan:
        frame.explain()
    lines = filter(None, plan.getvalue().splitlines()[1:])
    return [re.sub(r"^[-+*()\d\s]+", "", line) for line in lines]


class _OwnOutput(io.StringIO):
    """Keeps what this thread prints, and passes on what others do."""

    def __init__(self) -> None:
        super().__init__()
        self.thread, self.usual = threading.get_ident(), sys.stdout

    def write(self, text: str) -> int:
        is_own = threading.get_ident() == self.thread
        return super().write(text) if is_own else self.usual.write(text)
