"""A whole level table for every task that scores against it.

On a mounted disk each Python worker reads the files. Anywhere else Spark broadcasts the columns
that are needed, once for each executor.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import SparkSession

from fastr_spark.errors import StorageError
from fastr_spark.frames import files
from fastr_spark.frames.sessions import is_classic
from fastr_spark.model.estimates import CODE
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location


@dataclass(frozen=True)
class Supply:
    """A model's files never change, so the folder tells one table from another."""

    folder: Location
    sent: Any = field(default=None, compare=False)
    """A broadcast of its rows in Arrow's form. Spark Connect has none, so there it is the list."""

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """With the column `code`, and at most `rows` at a time."""
        wanted = [CODE, *columns]
        if self.sent is not None:
            for content in self.sent if isinstance(self.sent, list) else self.sent.value:
                yield from files.from_bytes(content).select(wanted).to_batches(rows)
            return
        if not (names := self.folder.parquet_files()):
            raise StorageError(f"The executors do not see the model's table {self.folder}.")
        for name in names:
            with (self.folder / name).open() as stream:
                reader = parquet.ParquetFile(stream)
                yield from reader.iter_batches(rows, columns=wanted, use_threads=False)


def supply(spark: SparkSession, fitted: Fitted, name: str, columns: Iterable[str]) -> Supply:
    folder = fitted.folder / name
    if folder.is_local:
        return Supply(folder)
    schema = files.stored_schema(fitted, name)
    fields = ", ".join(f"{n} {schema[n].dataType.simpleString()}" for n in sorted({CODE, *columns}))
    return _sent(spark, folder, fields)


@lru_cache(maxsize=8)
def _sent(spark: SparkSession, folder: Location, schema: str) -> Supply:
    rows = list(files.collected(files.read(spark, folder, schema)))
    return Supply(folder, spark.sparkContext.broadcast(rows) if is_classic(spark) else rows)
