"""Running a function on each partition of a frame, for its result or for the tables that it makes.

On a mounted disk a task writes its tables itself. Anywhere else they leave it as a parcel.
"""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, islice
from typing import TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession

from fastr_spark import switches
from fastr_spark.disks import scratch_folder
from fastr_spark.frames import files, parcels
from fastr_spark.frames.parcels import Parcel
from fastr_spark.frames.plain import spark_schema
from fastr_spark.storage.cells import write_plainly
from fastr_spark.storage.locations import Location

_Result = TypeVar("_Result")
Batches: TypeAlias = Iterator[pa.RecordBatch]
Tables: TypeAlias = Iterable[tuple[str, pa.Table]]
"""Each with the name of its group. The tables of a group have one schema."""
_Record: TypeAlias = tuple[str, str, int, pa.Schema]
"""A file's group, name, size and schema."""
_Writer: TypeAlias = Callable[[pa.Table, pa.NativeFile], None]
_BYTES_A_TASK = 1 << 25


def numbered_tasks(spark: SparkSession, count: int) -> DataFrame:
    """For tasks that need no rows but their number."""
    return spark.range(0, count, 1, count)


def task_number() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


def map_in_tasks(frame: DataFrame, work: Callable[[int, Batches], _Result]) -> list[_Result]:
    """`work` gets a partition's number and its rows. The results are in that order."""
    results = _results(frame, lambda task, batches: [work(task, batches)])
    return [pickle.loads(row["result"]) for row in results.collect()]


def reduce_in_tasks(
    frame: DataFrame,
    work: Callable[[int, Batches], Iterable[_Result]],
    merge: Callable[[_Result, _Result], _Result],
    *,
    tasks: float,
) -> _Result | None:
    """Merges all that `work` gives for the partitions, of which there are about `tasks`.

    The order is the same in every run. None stands for no result at all.
    """
    results, mergers = _results(frame, partial(_merged, work, merge)), switches.DRIVER_RESULTS

    def unpickled(task: int, batches: Batches) -> Iterator[_Result]:
        return (pickle.loads(cell.as_py()) for batch in batches for cell in batch["result"])

    if tasks > mergers:
        dealt = results.repartition(mergers, "task").sortWithinPartitions("task")
        results = _results(dealt, partial(_merged, unpickled, merge))
    found = [pickle.loads(row["result"]) for row in results.collect()]
    return reduce(merge, found) if found else None


def _merged(
    work: Callable[[int, Batches], Iterable[_Result]],
    merge: Callable[[_Result, _Result], _Result],
    task: int,
    batches: Batches,
) -> list[_Result]:
    """One result, or none."""
    results = iter(work(task, batches))
    return [reduce(merge, results, first) for first in islice(results, 1)]


def _results(frame: DataFrame, work: Callable[[int, Batches], Iterable[object]]) -> DataFrame:
    def run(batches: Iterable[pa.RecordBatch]) -> Batches:
        task = task_number()
        with np.errstate(all="ignore"):
            results = list(work(task, iter(batches)))
        for _ in batches:  # Spark gives up a Python worker that leaves rows unread.
            pass
        for result in results:
            yield pa.RecordBatch.from_pydict({"task": [task], "result": [pickle.dumps(result)]})

    return frame.mapInArrow(run, "task long, result binary")


@dataclass(frozen=True)
class Written:
    """Parquet files, as their writers named them. A task that ran twice may have left others."""

    folder: Location
    sizes: dict[str, dict[str, int]]
    """In bytes, by group and by the file's name in `folder`."""
    schemas: dict[str, pa.Schema]

    @classmethod
    def of(cls, folder: Location, records: Iterable[_Record]) -> "Written":
        written = cls(folder, {}, {})
        for group, name, size, schema in sorted(records, key=lambda record: record[:2]):
            written.sizes.setdefault(group, {})[name] = size
            written.schemas[group] = schema
        return written

    @classmethod
    def found_in(
        cls, spark: SparkSession, folder: Location, schemas: dict[str, pa.Schema]
    ) -> "Written":
        """What the workers of one attempt left in `folder/group`. None of them ran twice."""
        if folder.is_local:
            listed = {group: (folder / group).parquet_files() for group in schemas}
            sizes = {f"{g}/{name}": size for g, own in listed.items() for name, size in own.items()}
        else:
            sizes = Parcel(folder).sizes(spark)
        groups = {name: name.partition("/")[0] for name in sizes}
        return cls.of(
            folder,
            ((g, name, sizes[name], schemas[g]) for name, g in groups.items() if g in schemas),
        )

    @property
    def records(self) -> list[_Record]:
        return [
            (group, name, size, self.schemas[group])
            for group, own in self.sizes.items()
            for name, size in own.items()
        ]

    def files(self, group: str) -> list[Location]:
        return [self.folder / name for name in self.sizes.get(group, ())]

    def frame(self, spark: SparkSession, group: str) -> DataFrame:
        schema = spark_schema(self.schemas[group])
        if self.folder.is_local:
            return files.read(spark, self.folder, schema, self.sizes[group])
        pieces = Parcel(self.folder).pieces(spark)
        own = pieces.where(pieces["name"].startswith(f"{self.folder.path}/{group}/"))
        tasks = 1 + sum(self.sizes[group].values()) // _BYTES_A_TASK
        return own.repartition(tasks, "name").mapInArrow(_unpacked, schema)

    def fetch(self, spark: SparkSession, group: str) -> Iterator[pa.Table]:
        """Bring a group's rows to the driver."""
        if self.folder.is_local:
            return files.read_here(self.files(group), self.schemas[group].names)
        tables = map(files.from_bytes, files.collected(self.frame(spark, group)))
        return chain(
            [self.schemas[group].empty_table()], (t.cast(self.schemas[group]) for t in tables)
        )

    def move(self, spark: SparkSession, group: str, target: Location) -> None:
        """Make a group's rows an ordinary table."""
        if not self.folder.is_local:
            files.write(self.frame(spark, group), target)
            return
        for file in self.files(group):
            file.move_to(target / file.name)


def write_here(
    tables: Tables, folder: Location, task: int = 0, writer: _Writer = write_plainly
) -> Written:
    """`folder` is on a disk of this process."""
    records = []
    for name, group, table in _named(tables, task):
        with (folder / name).create() as stream:
            writer(table, stream)
            records.append((group, name, stream.tell(), table.schema))
    return Written.of(folder, records)


def write_in_tasks(
    frame: DataFrame,
    work: Callable[[int, Batches], Tables],
    folder: Location,
    writer: _Writer = write_plainly,
) -> Written:
    """`work` gets a partition's number and its rows. `folder` is a new one."""

    def write(task: int, batches: Batches) -> Written:
        return write_here(work(task, batches), folder, task, writer)

    def send(batches: Iterable[pa.RecordBatch]) -> Batches:
        task, records = task_number(), []
        with np.errstate(all="ignore"):
            for name, group, table in _named(work(task, iter(batches)), task):
                writer(table, file := pa.BufferOutputStream())
                records.append((group, name, file.tell(), table.schema))
                yield from parcels.pieces_of(name, pa.BufferReader(file.getvalue()))
        yield parcels.result_row(pickle.dumps(Written.of(folder, records)))

    if folder.is_local:
        parts = map_in_tasks(frame, write)
    else:
        files.write(frame.mapInArrow(send, parcels.SCHEMA), folder)
        parts = list(map(pickle.loads, Parcel(folder).results(frame.sparkSession)))
    return Written.of(folder, (record for part in parts for record in part.records))


def _named(tables: Tables, task: int) -> Iterator[tuple[str, str, pa.Table]]:
    for number, (group, table) in enumerate(tables):
        yield f"{group}/part-{task:05d}-{number:09d}-{uuid.uuid4().hex}.parquet", group, table


def _unpacked(pieces: Iterable[pa.RecordBatch]) -> Batches:
    """The rows of the Parquet files whose pieces these are."""
    with scratch_folder() as scratch:
        for path in sorted(parcels.receive(pieces, scratch)):
            yield from parquet.ParquetFile(path).iter_batches(use_threads=False)


def regrouped(batches: Iterable[pa.Table | pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """In tables of `rows` each, but for the last."""
    waiting: list[pa.Table] = []
    for batch in batches:
        waiting.append(batch if isinstance(batch, pa.Table) else pa.Table.from_batches([batch]))
        if sum(map(len, waiting)) >= rows:
            table = pa.concat_tables(waiting)
            whole = len(table) - len(table) % rows
            yield from (table[at : at + rows] for at in range(0, whole, rows))
            waiting = [table[whole:]]
    if sum(map(len, waiting)):
        yield pa.concat_tables(waiting)
