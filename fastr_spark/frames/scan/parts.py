"""Running a function over a snapshot's rows: in Spark's tasks, or here if they are few."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import SparkSession

from fastr_spark import switches
from fastr_spark.formula.terms import Expression
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.model.columns.plain import Plain
from fastr_spark.model.columns.source import Source
from fastr_spark.storage.locations import Location

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
BATCH_ROWS = 1 << 18
_ROWS_A_TASK, _MOST_TASKS = 1 << 24, 512


@dataclass(frozen=True)
class Part:
    """The row groups of one task."""

    number: int
    groups: tuple[tuple[Location, int], ...]
    kinds: Mapping[str, str]
    schema: pa.Schema
    time_zone: str

    def sources(
        self, derived: Mapping[str, Expression], rows: int = BATCH_ROWS
    ) -> Iterator[Source]:
        """Of `rows` each, but for the last, however small the files are."""
        waiting = self.schema.empty_table()
        for batch in self._batches():
            waiting = pa.concat_tables([waiting, batch])
            while len(waiting) >= rows:
                yield self._source(waiting[:rows], derived)
                waiting = waiting[rows:]
        if len(waiting):
            yield self._source(waiting, derived)

    def _batches(self) -> Iterator[pa.Table]:
        for file, group in self.groups:
            with file.open() as stream:
                reader = parquet.ParquetFile(stream)
                for batch in reader.iter_batches(BATCH_ROWS, [group], use_threads=False):
                    yield pa.Table.from_batches([batch]).cast(self.schema)

    def _source(self, table: pa.Table, derived: Mapping[str, Expression]) -> Source:
        pairs = zip(self.kinds.items(), table.columns, strict=True)
        columns = {name: Plain(kind, values.combine_chunks()) for (name, kind), values in pairs}
        return Source(list(columns), len(table), columns.__getitem__, self.time_zone, derived)


class Scan:
    def __init__(
        self, snapshot: Snapshot, time_zone: str, slots: int, by_files: bool = False
    ) -> None:
        """With `by_files`, each file's rows are in one part."""
        self.snapshot, self.time_zone, self.slots = snapshot, time_zone, slots
        sizes = _row_groups(snapshot.folder)
        self.spark, self.rows = snapshot.spark, sum(sizes.values())
        self.is_here = self.rows <= switches.DRIVER_SCAN_ROWS
        tasks = 1 if self.is_here else min(max(slots, self.rows // _ROWS_A_TASK), _MOST_TASKS)
        shares: dict[int, list[tuple[Location, int]]] = {}
        done = share = 0
        for group, rows in sizes.items():
            if not (by_files and group[1]):
                share = (done + rows // 2) * tasks // self.rows
            shares.setdefault(share, []).append(group)
            done += rows
        self.parts = [
            Part(number, tuple(groups), snapshot.kinds, snapshot.schema, time_zone)
            for number, groups in enumerate(shares.values())
        ]

    def map(self, function: Callable[[Part], _Result]) -> list[_Result]:
        """In the order of the rows."""
        return map_in_tasks(self.spark, function, self.parts, self.is_here)


def map_in_tasks(
    spark: SparkSession, function: Callable[[_Item], _Result], items: Sequence[_Item], is_here: bool
) -> list[_Result]:
    """One task an item, unless it all `is_here`."""

    def run(item: _Item) -> _Result:
        with np.errstate(all="ignore"):
            return function(item)

    def in_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in [n for batch in batches for n in batch["id"].to_pylist()]:
            result = pa.array([pickle.dumps(run(items[number]))], pa.binary())
            yield pa.record_batch([result], ["result"])

    if is_here:
        return list(map(run, items))
    tasks = spark.range(0, len(items), 1, len(items)).mapInArrow(in_task, "result binary")
    return [pickle.loads(row[0]) for row in tasks.collect()]


def _row_groups(folder: Location) -> dict[tuple[Location, int], int]:
    """The rows of each that has any, by its file and number."""

    def of_file(name: str) -> list[tuple[tuple[Location, int], int]]:
        with (folder / name).open() as stream:
            footer = parquet.read_metadata(stream)
        numbers = range(footer.num_row_groups)
        return [((folder / name, n), footer.row_group(n).num_rows) for n in numbers]

    with ThreadPoolExecutor(16) as pool:
        found = pool.map(of_file, folder.parquet_files())
        return {group: rows for groups in found for group, rows in groups if rows}
