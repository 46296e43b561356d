"""The one reading of the user's rows: Spark writes the used columns, in their plain form.

All later steps read this copy, so they see the same rows however the input was computed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.plain import from_plain, plain_type, spark_schema
from fastr_spark.storage.locations import Location

# A row group is the least that one task can scan.
_ROW_GROUP_BYTES = 1 << 25


@dataclass(frozen=True)
class Snapshot:
    spark: SparkSession
    folder: Location
    kinds: Mapping[str, str]
    """By the user's names, in the order of `schema`."""
    schema: pa.Schema
    """Of the files. Their names are our own, since Parquet does not take all of the user's."""
    arranged: DataFrame | None = None
    """The same rows in the partitions and the order that scans must keep, if the files lack it."""

    @classmethod
    def take(cls, frame: DataFrame, names: Iterable[str], folder: Location) -> "Snapshot":
        columns = SparkColumns(frame, "UTC", {})
        fields = {each.name: each for each in map(columns.field, names)}
        schema = pa.schema((f"column{n}", plain_type(f)) for n, f in enumerate(fields.values()))
        plain = frame.select(*map(columns.plain, fields)).toDF(*schema.names)
        files.write(plain, folder, **{"parquet.block.size": _ROW_GROUP_BYTES})
        return cls(frame.sparkSession, folder, {n: columns.kind(n) for n in fields}, schema)

    @cached_property
    def plain(self) -> DataFrame:
        return files.read(self.spark, self.folder, spark_schema(self.schema))

    @cached_property
    def frame(self) -> DataFrame:
        """The copy, under the user's names and types."""
        return restored(self.plain, self.kinds)


def restored(plain: DataFrame, kinds: Mapping[str, str]) -> DataFrame:
    """`kinds` has a name and a kind for each column."""
    pairs = zip(kinds.items(), plain.columns, strict=True)
    return plain.select(*(from_plain(F.col(own), kind).alias(name) for (name, kind), own in pairs))
