"""Staging without a shuffle or a join: each task looks its ids up in the whole index."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.frames.scan.counts import positions
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import Part
from fastr_spark.frames.scan.source import ArrowSource, kept
from fastr_spark.model.arrays import HELD_OUT, Array
from fastr_spark.model.columns.staging import staged_values
from fastr_spark.model.layout import ModelSpec
from fastr_spark.storage import cells
from fastr_spark.storage.locations import Location

LOTS = 1 << 20


@dataclass(frozen=True)
class Split:
    """Which rows are held out."""

    marked: bool
    fraction: float
    by_position: bool
    """Whether a row's lot also follows from its place, and not only from its content."""

    def held_out(self, source: ArrowSource) -> Array:
        if self.marked:
            return source.marked
        count, seed = len(source.hash), source.layout.request.settings.seed
        seeds = np.full(count, seed, np.int32 if -(2**31) <= seed < 2**31 else np.int64)
        places = [source.first + np.arange(count)] * self.by_position
        return (xxhash64([source.hash, seeds, *places]) & LOTS - 1) < self.fraction * LOTS


def write_part(
    part: Part,
    spec: ModelSpec,
    indexes: Mapping[str, Location],
    split: Split,
    file_rows: int,
    folder: Location,
) -> tuple[dict[str, int], dict[str, str]]:
    """Returns the rows of each file, and the columns' types."""
    levels, written, dtypes = {}, {}, {}
    for name, file in indexes.items():
        with file.open() as stream:
            levels[name] = parquet.ParquetFile(stream).read(use_threads=False)
    for source in part.sources(file_rows):
        usable, values = source.usable, staged_values(spec, source.outcome)
        columns = {name: kept(each, usable).astype(np.float32) for name, each in values.items()}
        if split.marked or split.fraction:
            columns[HELD_OUT] = kept(split.held_out(source), usable)
        for name, block in spec.tables.items():
            columns[name] = positions(
                [kept(source.key(v), usable) for v in block.key], levels[name]
            )
        # Spark may run a task twice, so no two tries share a name.
        name = f"rows-{source.first:015d}-{uuid.uuid4().hex}.parquet"
        with (folder / name).create() as stream:
            cells.write_plainly(pa.table(columns), stream)
        written[name], dtypes = int(usable.sum()), {n: c.dtype.name for n, c in columns.items()}
    return written, dtypes
