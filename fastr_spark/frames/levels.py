"""The level index: a dense int32 code for each level, made without the driver seeing one."""

from dataclasses import dataclass
from itertools import accumulate

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.frames import files
from fastr_spark.model.estimates import CODE
from fastr_spark.storage.locations import Location

_BUCKETS = 64


def id_columns(count: int) -> list[str]:
    """The names under which an index or a level table keeps the user's ids."""
    return [f"id{number}" for number in range(count)]


@dataclass(frozen=True)
class LevelIndex:
    frame: DataFrame
    """The id columns, and `code`."""
    levels: int
    size: int
    """Bytes in memory, roughly."""


def index_levels(rows: DataFrame, ids: list[Column], folder: Location) -> LevelIndex:
    """Levels are hashed into buckets and ranked by falling count within each. No window sees all
    levels, and `code mod workers` deals the popular ones out in turn."""
    names = id_columns(len(ids))
    counts = rows.groupBy(*(each.alias(n) for each, n in zip(ids, names, strict=True))).count()
    bucket = F.pmod(F.xxhash64(*names), F.lit(_BUCKETS)).cast("int")
    order = Window.partitionBy("bucket").orderBy(F.desc("count"), *names)
    ranked = counts.withColumn("bucket", bucket).select(
        *names, "bucket", (F.row_number().over(order) - 1).alias("rank")
    )
    stored = files.write(ranked, folder)
    sizes = {row[0]: row[1] for row in stored.groupBy("bucket").count().collect()}
    starts = list(accumulate((sizes.get(number, 0) for number in range(_BUCKETS)), initial=0))
    if starts[-1] > limits.LEVELS:
        raise DataError(f"A key has {starts[-1]:,} levels, above the limit of {limits.LEVELS:,}.")
    code = F.from_json(F.lit(str(starts)), "array<int>")[F.col("bucket")] + F.col("rank")
    size = 48 * starts[-1] + 2 * sum(folder.parquet_files().values())
    return LevelIndex(stored.select(*names, code.alias(CODE)), starts[-1], size)


def join_levels(
    rows: DataFrame, ids: list[Column], table: DataFrame, prefix: str, how: str
) -> DataFrame:
    """Add a level table's other columns to the rows, each named `prefix` and its own name."""
    names = [prefix + name for name in id_columns(len(ids))]
    renamed = table.toDF(*(prefix + name for name in table.columns))
    matches = [each == F.col(name) for each, name in zip(ids, names, strict=True)]
    return rows.join(renamed, matches or F.lit(True), how).drop(*names)
