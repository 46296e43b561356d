"""Running a function over a snapshot's rows: in Spark's tasks, or here if they are few.

On a mounted disk each task reads its part of the files. Anywhere else Spark hands it the rows.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from typing import TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import DataFrame

from fastr_spark import switches
from fastr_spark.formula.terms import Expression
from fastr_spark.frames import tasks
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.frames.tasks import Batches, Tables, Written
from fastr_spark.model.columns.plain import Plain
from fastr_spark.model.columns.source import Source
from fastr_spark.storage.locations import Location

_Result = TypeVar("_Result")
_RowGroup: TypeAlias = tuple[Location, int]
BATCH_ROWS = 1 << 18
_ROWS_A_TASK, _MOST_TASKS = 1 << 24, 512


@dataclass(frozen=True)
class Part:
    """The rows of one task. There is at least one, and they may be read only once."""

    kinds: Mapping[str, str]
    schema: pa.Schema
    time_zone: str
    read: Callable[[], Iterable[pa.RecordBatch]]

    def sources(
        self, derived: Mapping[str, Expression], rows: int = BATCH_ROWS
    ) -> Iterator[Source]:
        """Of `rows` each, but for the last, however small the files are."""
        tables = (pa.Table.from_batches([each]).cast(self.schema) for each in self.read())
        return (self._source(table, derived) for table in tasks.regrouped(tables, rows))

    def _source(self, table: pa.Table, derived: Mapping[str, Expression]) -> Source:
        pairs = zip(self.kinds.items(), table.columns, strict=True)
        columns = {name: Plain(kind, values.combine_chunks()) for (name, kind), values in pairs}
        return Source(list(columns), len(table), columns.__getitem__, self.time_zone, derived)


class Scan:
    def __init__(
        self, snapshot: Snapshot, time_zone: str, slots: int, *, by_files: bool = False
    ) -> None:
        """With `by_files`, each file's rows are in one part."""
        self.snapshot, self.time_zone, self.slots = snapshot, time_zone, slots
        self.spark, is_mounted = snapshot.spark, snapshot.folder.is_local
        sizes = _row_groups(snapshot.folder) if is_mounted else {}
        self.rows = sum(sizes.values()) if is_mounted else snapshot.plain.count()
        self.is_here = is_mounted and self.rows <= switches.DRIVER_SCAN_ROWS
        self.tasks = 1 if self.is_here else min(max(slots, self.rows // _ROWS_A_TASK), _MOST_TASKS)
        """The most that a scan has."""
        self._part = partial(Part, snapshot.kinds, snapshot.schema, time_zone)
        shares = _shares(sizes, self.tasks, by_files=by_files)
        self.parts = [self._part(partial(_read, groups)) for groups in shares]
        """Those that are read from the files."""

    def reduce(
        self, function: Callable[[Part], _Result], merge: Callable[[_Result, _Result], _Result]
    ) -> _Result:
        """The parts' results, merged into one. There must be rows."""
        if self.is_here:
            with np.errstate(all="ignore"):
                return reduce(merge, map(function, self.parts))
        frame, parts_of = self._in_tasks()
        found = tasks.reduce_in_tasks(
            frame, lambda *given: map(function, parts_of(*given)), merge, tasks=self.tasks
        )
        assert found is not None
        return found

    def write(self, function: Callable[[Part], Tables], folder: Location) -> Written:
        if self.is_here:
            with np.errstate(all="ignore"):
                return tasks.write_here(chain.from_iterable(map(function, self.parts)), folder)
        frame, parts_of = self._in_tasks()

        def tables(task: int, batches: Batches) -> Tables:
            return chain.from_iterable(map(function, parts_of(task, batches)))

        return tasks.write_in_tasks(frame, tables, folder)

    def _in_tasks(self) -> tuple[DataFrame, Callable[[int, Batches], list[Part]]]:
        """The tasks' input, and what gives a task its part, or none if it has no rows."""
        parts, part_of, snapshot = self.parts, self._part, self.snapshot
        if parts:
            return tasks.numbered_tasks(self.spark, len(parts)), lambda task, _: [parts[task]]

        def handed(task: int, batches: Batches) -> list[Part]:
            first = next(filter(len, batches), None)
            return [] if first is None else [part_of(partial(chain, [first], batches))]

        if snapshot.arranged is not None:
            return snapshot.arranged, handed
        return snapshot.plain.coalesce(self.tasks), handed


def _read(groups: Sequence[_RowGroup]) -> Batches:
    for file, group in groups:
        with file.open() as stream:
            reader = parquet.ParquetFile(stream)
            yield from reader.iter_batches(BATCH_ROWS, [group], use_threads=False)


def _shares(sizes: Mapping[_RowGroup, int], count: int, *, by_files: bool) -> list[list[_RowGroup]]:
    """Up to `count` runs of row groups, with about as many rows each."""
    shares: dict[int, list[_RowGroup]] = {}
    total, done, share = sum(sizes.values()), 0, 0
    for group, rows in sizes.items():
        if not (by_files and group[1]):
            share = (done + rows // 2) * count // total
        shares.setdefault(share, []).append(group)
        done += rows
    return list(shares.values())


def _row_groups(folder: Location) -> dict[_RowGroup, int]:
    """The rows of each that has any, by its file and number."""

    def of_file(name: str) -> list[tuple[_RowGroup, int]]:
        with (folder / name).open() as stream:
            footer = parquet.read_metadata(stream)
        numbers = range(footer.num_row_groups)
        return [((folder / name, n), footer.row_group(n).num_rows) for n in numbers]

    with ThreadPoolExecutor(16) as pool:
        found = pool.map(of_file, folder.parquet_files())
        return {group: rows for groups in found for group, rows in groups if rows}
