"""Running a function over the files' rows: in Spark's tasks, or here if they are few."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import SparkSession

from fastr_spark.frames.scan.source import ArrowSource, Layout
from fastr_spark.frames.sessions import is_local
from fastr_spark.storage.locations import Location

_Result = TypeVar("_Result")
BATCH_ROWS = 1 << 18
# A job takes as long to start as this many rows take to read. Local Spark has no other machine to
# offer, and there the driver can read while the workers start.
_ROWS_IN_THE_DRIVER, _ROWS_IN_A_LOCAL_DRIVER = 1_000_000, 1 << 24
_ROWS_A_TASK, _MOST_TASKS, _MOST_THREADS = 1 << 24, 512, 4


def footers_of(files: Sequence[Location]) -> dict[Location, parquet.FileMetaData]:
    def read(file: Location) -> parquet.FileMetaData:
        with file.open() as stream:
            return parquet.read_metadata(stream)

    with ThreadPoolExecutor(16) as pool:
        return dict(zip(files, pool.map(read, files), strict=True))


@dataclass(frozen=True)
class Part:
    """The row groups of one task, and the number of their first row among all."""

    groups: tuple[tuple[Location, int], ...]
    first: int
    layout: Layout

    def sources(self, rows: int = BATCH_ROWS) -> Iterator[ArrowSource]:
        """Of `rows` each, but for the last, however small the files are."""
        waiting: list[pa.RecordBatch] = []
        count, first = 0, self.first
        for batch in self._batches():
            while count + len(batch) >= rows:
                waiting.append(batch.slice(0, rows - count))
                yield ArrowSource(_joined(waiting), self.layout, first)
                batch, waiting, count, first = batch.slice(rows - count), [], 0, first + rows
            waiting, count = [*waiting, batch], count + len(batch)
        if count:
            yield ArrowSource(_joined(waiting), self.layout, first)

    def _batches(self) -> Iterator[pa.RecordBatch]:
        types = self.layout.types
        for file, group in self.groups:
            with file.open() as stream:
                reader = parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
                for batch in reader.iter_batches(BATCH_ROWS, [group], list(types), False):
                    columns = [batch[n].cast(t) if t else batch[n] for n, t in types.items()]
                    yield pa.record_batch(columns, list(types))


def _joined(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    filled = [each for each in batches if len(each)]
    if len(filled) == 1:
        return filled[0]
    columns = [pa.concat_arrays(parts) for parts in zip(*(b.columns for b in filled), strict=True)]
    return pa.record_batch(columns, filled[0].schema.names)


class Scan:
    def __init__(
        self,
        spark: SparkSession,
        footers: Mapping[Location, parquet.FileMetaData],
        layout: Layout,
        slots: int,
    ) -> None:
        sizes = {
            (file, number): footer.row_group(number).num_rows
            for file, footer in footers.items()
            for number in range(footer.num_row_groups)
        }
        self.spark, self.layout, self.rows = spark, layout, sum(sizes.values())
        self.is_here = self.rows <= (
            _ROWS_IN_A_LOCAL_DRIVER if is_local(spark) else _ROWS_IN_THE_DRIVER
        )
        tasks = min(max(slots, self.rows // _ROWS_A_TASK), _MOST_TASKS)
        if self.is_here:
            tasks = min(tasks, 1 + self.rows // _ROWS_IN_THE_DRIVER, _MOST_THREADS)
        shares: dict[int, list[tuple[Location, int]]] = {}
        firsts: dict[int, int] = {}
        done = 0
        for group, rows in sizes.items():
            if rows:
                task = (done + rows // 2) * tasks // self.rows
                shares.setdefault(task, []).append(group)
                firsts.setdefault(task, done)
                done += rows
        self.parts = [Part(tuple(each), firsts[task], layout) for task, each in shares.items()]

    def map(self, function: Callable[[Part], _Result]) -> list[_Result]:
        """In the order of the rows."""
        parts = self.parts

        def run(part: Part) -> _Result:
            with np.errstate(all="ignore"):
                return function(part)

        def in_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for number in [n for batch in batches for n in batch["id"].to_pylist()]:
                result = pa.array([pickle.dumps(run(parts[number]))], pa.binary())
                yield pa.record_batch([result], ["result"])

        if self.is_here:
            with ThreadPoolExecutor(len(parts)) as pool:
                return list(pool.map(run, parts))
        tasks = self.spark.range(0, len(parts), 1, len(parts)).mapInArrow(in_task, "result binary")
        return [pickle.loads(row[0]) for row in tasks.collect()]
