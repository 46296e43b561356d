"""Files as Spark's rows, for tasks whose Python reaches no shared storage.

A file is cut into *pieces*, each a row with the file's name, an offset and some bytes. Spark stores
and shuffles those as it does any rows, with its own credentials and without reading what they hold.
A *parcel* is the pieces of some files, stored as one table.
"""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.storage.locations import Location

_SCHEMA = pa.schema(
    {"name": pa.string(), "offset": pa.int64(), "content": pa.binary(), "result": pa.binary()}
)
SCHEMA = "name string, offset long, content binary, result binary"
"""A task's result travels in a row of its own."""
# Spark hands Python 10,000 rows at once, whatever their size.
_PIECE_BYTES = 1 << 12
_BATCH_BYTES = 1 << 23
# So many whole numbers hold one for each partition, but for a chance of 1e-14.
_KEYS_A_PARTITION = 32


@dataclass(frozen=True)
class Parcel:
    folder: Location
    """Where the table is. A file with the name `a/b` is known as `folder/a/b`."""

    def _pieces(self, spark: SparkSession) -> DataFrame:
        return files.read(spark, self.folder, SCHEMA).where("name IS NOT NULL")

    def pieces(self, spark: SparkSession) -> DataFrame:
        """With each file's whole path as its name."""
        path = F.concat(F.lit(f"{self.folder.path}/"), "name").alias("name")
        return self._pieces(spark).select(path, "offset", "content")

    def sizes(self, spark: SparkSession) -> dict[str, int]:
        """By name. They are rounded up to whole pieces, so that no content is read."""
        lasts = self._pieces(spark).groupBy("name").max("offset").collect()
        return {name: offset + _PIECE_BYTES for name, offset in lasts}

    def readable(self, spark: SparkSession) -> set[str]:
        """The files' paths, after a reading of every piece."""
        lengths = self.pieces(spark).groupBy("name").agg(F.sum(F.length("content")))
        return {row[0] for row in lengths.collect()}

    def results(self, spark: SparkSession) -> list[bytes]:
        rows = files.read(spark, self.folder, SCHEMA).select("result").dropna().collect()
        return [bytes(row[0]) for row in rows]


@dataclass(frozen=True)
class LooseFiles(Parcel):
    """Ordinary files, which Spark cuts as it reads them."""

    names: tuple[str, ...]

    def _pieces(self, spark: SparkSession) -> DataFrame:
        patterns = [(self.folder / name).spark_pattern for name in self.names]
        whole = spark.read.format("binaryFile").load(patterns)
        offsets = F.sequence(F.lit(0), F.col("length") - 1, F.lit(_PIECE_BYTES))
        cut = F.transform(offsets, lambda at: F.col("content").substr(at + 1, F.lit(_PIECE_BYTES)))
        name = F.substring_index("path", "/", -1).alias("name")
        numbered = whole.select(name, F.posexplode(cut).alias("number", "content"))
        return numbered.withColumn("offset", F.col("number").cast("long") * _PIECE_BYTES)


def pieces_of(name: str, stream: pa.NativeFile) -> Iterator[pa.RecordBatch]:
    offset = 0
    while content := stream.read_buffer(_BATCH_BYTES):
        starts = np.arange(0, content.size, _PIECE_BYTES)
        bounds = pa.py_buffer(np.append(starts, content.size).astype(np.int32))
        columns = [
            pa.repeat(name, len(starts)),
            pa.array(offset + starts),
            pa.Array.from_buffers(pa.binary(), len(starts), [None, bounds, content]),
            pa.nulls(len(starts), pa.binary()),
        ]
        yield pa.record_batch(columns, schema=_SCHEMA)
        offset += content.size


def pieces_in(folder: str) -> Iterator[pa.RecordBatch]:
    """Of all files under a local folder."""
    for file in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
        with pa.OSFile(str(file)) as stream:
            yield from pieces_of(file.relative_to(folder).as_posix(), stream)


def result_row(result: bytes) -> pa.RecordBatch:
    return pa.RecordBatch.from_pylist([{"result": result}], _SCHEMA)


def addressed(
    spark: SparkSession, parcels: Sequence[Parcel], wanted: Sequence[Sequence[Location]]
) -> DataFrame:
    """Partition n has the pieces of the files `wanted[n]`, and a row without a name."""
    count = len(wanted)
    orders = [{"task": n, "names": [each.path for each in own]} for n, own in enumerate(wanted)]
    listed = F.from_json(
        F.lit(json.dumps(orders)), "array<struct<task: int, names: array<string>>>"
    )
    # Spark puts a row into the partition that its key's hash gives, so find a key for each.
    candidates = spark.range(0, _KEYS_A_PARTITION * count, 1, 1)
    partition = F.pmod(F.hash("id"), F.lit(count)).alias("task")
    keys = candidates.groupBy(partition).agg(F.min("id").alias("key"))
    tasks = spark.range(0, 1, 1, 1).select(F.inline(listed)).join(keys.hint("shuffle_hash"), "task")
    addresses = tasks.select("key", F.explode("names").alias("name"))
    pieces = reduce(lambda one, other: one.union(other), (each.pieces(spark) for each in parcels))
    sent = pieces.join(addresses.hint("broadcast"), "name")
    return sent.unionByName(keys.select("key"), allowMissingColumns=True).repartition(count, "key")


def receive(batches: Iterable[pa.RecordBatch], folder: str) -> set[str]:
    """Put the pieces together, in any order, as files under a local folder. Returns their paths."""
    paths = set()
    for batch in batches:
        pieces = zip(*(batch[each].to_pylist() for each in _SCHEMA.names[:3]), strict=True)
        for name, own in groupby(pieces, lambda piece: piece[0]):
            if name is None:
                continue
            paths.add(path := folder + name)
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                for _, offset, content in own:
                    file.seek(offset)
                    file.write(content)
    return paths
