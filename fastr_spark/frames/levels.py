"""The level index: a dense int32 code for each level.

Levels are hashed into buckets and ranked by falling count within each, so that `code mod workers`
deals the popular ones out in turn. Spark does that for a large key, and the driver for a small one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.errors import DataError
from fastr_spark.formula import limits
from fastr_spark.frames import files
from fastr_spark.frames.plain import spark_schema
from fastr_spark.frames.scan.counts import ROWS
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.tasks import Written
from fastr_spark.model.estimates import CODE, id_columns
from fastr_spark.storage.locations import Location

_BUCKETS = 64


@dataclass(frozen=True)
class LevelIndex:
    read: Callable[[], DataFrame]
    levels: int
    size: int
    """Bytes in memory, roughly."""
    ids: pa.Table | None = None
    """Of a small key: its id columns in the order of the codes."""

    @cached_property
    def frame(self) -> DataFrame:
        """The id columns, and `code`."""
        return self.read()


def index_levels(rows: DataFrame, ids: list[Column], folder: Location) -> LevelIndex:
    """No window sees all levels, and the driver sees none."""
    names = id_columns(len(ids))
    counts = rows.groupBy(*(each.alias(n) for each, n in zip(ids, names, strict=True))).count()
    bucket = F.pmod(F.xxhash64(*names), F.lit(_BUCKETS)).cast("int")
    order = Window.partitionBy("bucket").orderBy(F.desc("count"), *names)
    ranked = counts.withColumn("bucket", bucket).select(
        *names, "bucket", (F.row_number().over(order) - 1).alias("rank")
    )
    files.write(ranked, folder)
    stored = files.read(rows.sparkSession, folder, ranked.schema)
    sizes = {row[0]: row[1] for row in stored.groupBy("bucket").count().collect()}
    starts = list(accumulate((sizes.get(number, 0) for number in range(_BUCKETS)), initial=0))
    if starts[-1] > limits.LEVELS:
        raise DataError(f"A key has {starts[-1]:,} levels, above the limit of {limits.LEVELS:,}.")
    code = F.from_json(F.lit(str(starts)), "array<int>")[F.col("bucket")] + F.col("rank")
    size = 48 * starts[-1] + 2 * sum(folder.parquet_files().values())
    return LevelIndex(partial(stored.select, *names, code.alias(CODE)), starts[-1], size)


def index_counted(spark: SparkSession, counts: pa.Table, folder: Location) -> LevelIndex:
    """The same codes, from the id columns and `rows` of each level."""
    names = counts.column_names[:-1]
    bucket = xxhash64(counts[name].combine_chunks() for name in names) % _BUCKETS
    order = [("bucket", "ascending"), (ROWS, "descending"), *((n, "ascending") for n in names)]
    ids = counts.append_column("bucket", pa.array(bucket)).sort_by(order).select(names)
    table = ids.append_column(CODE, pa.array(np.arange(len(ids), dtype=np.int32)))
    files.put(spark, table, folder)
    read = partial(files.read, spark, folder, spark_schema(table.schema))
    return LevelIndex(read, len(ids), 48 * len(ids) + 2 * ids.nbytes, ids)


def attach_ids(
    spark: SparkSession, index: LevelIndex, shards: Written, name: str, folder: Location
) -> str:
    """Write the level table `name` under the user's ids, and return its schema."""
    own = shards.files(name)
    is_here = index.ids is not None and shards.folder.is_local
    if not is_here or sum(each.info().size for each in own) > switches.DRIVER_TABLE_BYTES:
        joined = shards.frame(spark, name).join(files.joinable(index.frame, index.size), CODE)
        files.write(joined, folder)
        return joined.schema.json()
    assert index.ids is not None
    for table in files.read_here(own, shards.schemas[name].names):
        ids = index.ids.take(table[CODE])
        table = pa.table([*table.columns, *ids.columns], table.column_names + ids.column_names)
        files.put(spark, table, folder)
    return spark_schema(table.schema).json()


def join_levels(
    rows: DataFrame, ids: list[Column], table: DataFrame, prefix: str, how: str
) -> DataFrame:
    """Add a level table's other columns to the rows, each named `prefix` and its own name."""
    names = [prefix + name for name in id_columns(len(ids))]
    renamed = table.toDF(*(prefix + name for name in table.columns))
    matches = [each == F.col(name) for each, name in zip(ids, names, strict=True)]
    return rows.join(renamed, matches or F.lit(True), how).drop(*names)
