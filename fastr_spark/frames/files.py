"""Spark's side of the Parquet files in the working folder and in a model.

They hold only plain columns, so no setting for times or calendars has a say in them. A folder may
also be one that the executors hold.
"""

import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from fastr_spark import switches
from fastr_spark.errors import StorageError
from fastr_spark.frames import held
from fastr_spark.frames.plain import is_plain, is_readable, spark_schema, to_plain
from fastr_spark.frames.readers import note_reader
from fastr_spark.frames.sessions import setting
from fastr_spark.storage.cells import write_plainly
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location

# On files that are read whole, these cost more time than they save.
_UNPACKED = {
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
    "maxRecordsPerFile": "0",
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.column.statistics.enabled": "false",
}


def write(frame: DataFrame, folder: Location, **options: Any) -> None:
    """Into a new folder, which then holds these rows and no others."""
    if held.is_held(folder):
        held.keep(frame, folder)
        return
    frame.write.options(**_UNPACKED | options).parquet(folder.spark_path)
    if any(name.startswith("_committed_") for name in folder.children()):
        # Databricks leaves the files of failed attempts, and only Spark knows which count.
        counted = read(frame.sparkSession, folder, frame.schema).inputFiles()
        for name in folder.parquet_files().keys() - {
            unquote(e).rpartition("/")[2] for e in counted
        }:
            (folder / name).remove()


def read(
    spark: SparkSession, folder: Location, schema: StructType | str, names: Iterable[str] = ()
) -> DataFrame:
    """The files with these `names`, or else all."""
    if held.is_held(folder):
        return held.read(folder, spark.createDataFrame([], schema).schema)
    places = [folder / name for name in names] or [folder]
    # A session that skips lost files would score their levels as unseen.
    reader = spark.read.options(ignoreMissingFiles=False, ignoreCorruptFiles=False)
    return reader.schema(schema).parquet(*(each.spark_pattern for each in places))


def put(spark: SparkSession, table: pa.Table, folder: Location, number: int = 0) -> None:
    """Add rows that the driver has. `number` keeps the parts of a table in order."""
    name = f"part-{number:06d}-{uuid.uuid4().hex}.parquet"
    if held.is_held(folder):
        content = as_bytes(table)

        def rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for _ in batches:
                yield from pa.ipc.open_stream(content)

        frame = spark.range(0, 1, 1, 1).mapInArrow(rows, spark_schema(table.schema))
        held.refer_to(frame, folder / name)
        return
    with (folder / name).create() as stream:
        write_plainly(table, stream)


def put_all(
    spark: SparkSession, tables: Mapping[str, pa.Table], folder: Location
) -> dict[str, str]:
    """Each under its name. Returns their schemas."""
    for name, table in tables.items():
        put(spark, table, folder / name)
    return {name: spark_schema(table.schema).json() for name, table in tables.items()}


def fetch(spark: SparkSession, folder: Location, schema: StructType) -> Iterator[pa.Table]:
    """Bring the columns of `schema` to the driver, a part at a time."""
    if folder.is_local:
        return read_here([folder / name for name in folder.parquet_files()], schema.names)
    return map(from_bytes, collected(read(spark, folder, schema)))


def read_here(places: Iterable[Location], columns: list[str]) -> Iterator[pa.Table]:
    for place in places:
        with place.open() as stream:
            table = parquet.ParquetFile(stream).read(columns, use_threads=False)
        yield pa.table([table[name] for name in columns], columns)


def collected(frame: DataFrame) -> Iterator[bytes]:
    """The rows in Arrow's form, for `from_bytes`. Spark 3.5 has no call for that."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.record_batch([pa.array([as_bytes(batch)], pa.binary())], ["rows"])

    return (bytes(row[0]) for row in frame.mapInArrow(pack, "rows binary").toLocalIterator(True))


def as_bytes(rows: pa.Table | pa.RecordBatch) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), rows.schema) as writer:
        writer.write(rows)
    return bytes(sink.getvalue())


def from_bytes(content: bytes) -> pa.Table:
    return pa.ipc.open_stream(content).read_all()


def copy(spark: SparkSession, folder: Location, target: Location, schema: StructType) -> None:
    """By hard links, or else by the executors. No row passes through the driver."""
    if not (names := folder.parquet_files()):
        raise OSError(f"the table {folder} is gone")
    if all((folder / name).link_to(target / name) for name in names):
        return
    target.remove()
    rows = read(spark, folder, schema)
    write(rows, target)
    if not target.parquet_files() or read(spark, target, schema).count() != rows.count():
        raise OSError("the executors did not write where the driver looks; use a shared path")


def move(folder: Location, target: Location) -> None:
    """Add a table's files to another on the same file system."""
    for name in folder.parquet_files():
        (folder / name).move_to(target / name)


def stored_schema(fitted: Fitted, name: str) -> StructType:
    return StructType.fromJson(json.loads(fitted.info.table_schemas[name]))


def has_cell(fitted: Fitted, name: str, cell: str) -> bool:
    """The tables of earlier formats, and those of the filters, lack some."""
    return cell in stored_schema(fitted, name).names


def has_plain_ids(fitted: Fitted, name: str) -> bool:
    """Before format 3, a table kept times and collated text as such."""
    return all(is_plain(each) for each in stored_schema(fitted, name) if is_readable(each))


def level_table(spark: SparkSession, fitted: Fitted, name: str) -> DataFrame:
    """The ids in their plain form, and the columns that the module `estimates` names."""
    schema = stored_schema(fitted, name)
    try:
        table = read(spark, fitted.folder / name, schema)
    except AnalysisException as error:
        if (fitted.folder / name).exists():
            raise
        raise StorageError(
            f"The model's tables in {fitted.folder} are gone. If later fits have replaced the "
            "saved model, load it again, or use model.newest()."
        ) from error
    note_reader(table, fitted.folder)
    if has_plain_ids(fitted, name):
        return table
    return table.select(*(to_plain(F.col(each.name), each).alias(each.name) for each in schema))


def copy_table(spark: SparkSession, fitted: Fitted, name: str, target: Location) -> None:
    """As it is stored."""
    if has_plain_ids(fitted, name):
        copy(spark, fitted.folder / name, target, stored_schema(fitted, name))
    else:  # Spark would write its times anew, by the session's settings.
        (fitted.folder / name).copy_to(target)


def with_tables_in(spark: SparkSession, fitted: Fitted, folder: Location) -> Fitted:
    """The model with a copy of its tables, in the current format."""
    schemas = dict(fitted.info.table_schemas)
    for name in fitted.spec.stored_tables:
        if has_plain_ids(fitted, name):
            copy_table(spark, fitted, name, folder / name)
        else:
            write(table := level_table(spark, fitted, name), folder / name)
            schemas[name] = table.schema.json()
    return replace(fitted, info=replace(fitted.info, table_schemas=schemas), folder=folder)


def may_broadcast(spark: SparkSession) -> bool:
    return not setting(spark, "spark.sql.autoBroadcastJoinThreshold").startswith("-")


def is_small(spark: SparkSession, size: float) -> bool:
    """Whether every executor may hold a table of `size` bytes."""
    return size <= switches.BROADCAST_BYTES and may_broadcast(spark)


def joinable(frame: DataFrame, size: float) -> DataFrame:
    if size > switches.BROADCAST_BYTES:
        return frame.hint("merge")
    return frame.hint("broadcast" if is_small(frame.sparkSession, size) else "shuffle_hash")


def gathered(frame: DataFrame, rows: int) -> DataFrame:
    """In one partition if the rows are few. Grouping them then takes no shuffle."""
    return frame.coalesce(1) if rows <= switches.ONE_TASK_ROWS else frame
