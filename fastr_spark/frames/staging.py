"""From checked rows to Parquet files of int32 codes and float32 values.

One scan works out every value. Spark then reads its result only for a join or a shuffle.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.preparation import Prepared
from fastr_spark.frames.scan.counts import positions
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import BATCH_ROWS
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import ROWS, write_rows
from fastr_spark.frames.series import Neighbours, with_rows_before
from fastr_spark.frames.tasks import Batches, Tables, regrouped, write_in_tasks
from fastr_spark.holdout.splits import is_drawn
from fastr_spark.model.arrays import HELD_OUT, LABEL, WEIGHT
from fastr_spark.model.columns.plain import kept
from fastr_spark.model.columns.staging import staged_values
from fastr_spark.model.estimates import CODE, id_columns
from fastr_spark.model.layout import ModelSpec
from fastr_spark.storage.locations import Location
from fastr_spark.train.settings import Settings

_DRAW = "draw"
"""A random number for each row. It follows from the row's content and the seed, so that neither
the order of the rows nor their partitions matter."""
_MOSTLY = 0.7


@dataclass(frozen=True)
class Staged:
    folder: Location
    files: tuple[tuple[Location, ...], ...]
    """Those of each worker."""
    dtypes: dict[str, str]
    settings: Settings


@dataclass(frozen=True)
class _StagedColumns:
    """What the scan writes of some rows."""

    spec: ModelSpec
    levels: Mapping[str, pa.Table]
    """Of the keys with few levels. The others keep their ids, for Spark to join."""
    marked: bool
    fraction: float
    keeps_draws: bool
    neighbours: Neighbours = field(default_factory=Neighbours)

    def __call__(self, rows: Rows) -> dict[str, Any]:
        usable, values = rows.usable, staged_values(self.spec, rows.outcome)
        columns = {name: kept(each, usable).astype(np.float32) for name, each in values.items()}
        if self.fraction or self.keeps_draws:
            seed, hashes = rows.request.settings.seed, kept(rows.hash, usable)
            seeds = np.full(len(hashes), seed, np.int32 if -(2**31) <= seed < 2**31 else np.int64)
            draws = xxhash64([hashes, seeds])
            if self.fraction:
                columns[HELD_OUT] = is_drawn(draws, self.fraction)
            if self.keeps_draws:
                columns[_DRAW] = draws
        if self.marked:
            columns[HELD_OUT] = kept(rows.marked, usable)
        for name, key in rows.request.keys.items():
            ids = rows.usable_ids(key)
            if name in self.levels:
                columns[name] = positions(ids, self.levels[name])
            else:
                columns |= zip(_id_names(name, len(ids)), ids, strict=True)
        if self.spec.series and self.spec.serial:
            own = {name: columns[name] for name in (LABEL, *(e.name for e in self.spec.inputs))}
            columns |= with_rows_before(own, rows, self.spec.series, self.neighbours)
        return columns


def _id_names(table: str, parts: int) -> list[str]:
    return [f"{table}_{name}" for name in id_columns(parts)]


def stage(prepared: Prepared, workers: int, folder: Location, *, is_warm: bool) -> Staged:
    spec, findings, settings = prepared.spec, prepared.findings, prepared.request.settings
    fraction, returns = _split(prepared, is_warm=is_warm)
    shuffles = settings.method.shuffles
    file_rows = BATCH_ROWS if workers == 1 else min(BATCH_ROWS, findings.rows // (4 * workers) + 1)
    # Where most rows repeat by chance, one draw for all of them would hold out whole cells.
    # Copies must stay together, or the held-out rows would reward learning them by heart.
    mostly_repeat = findings.repeats.are_by_chance and findings.repeats.share >= _MOSTLY
    draws_apart = mostly_repeat and bool(fraction or shuffles)
    indexes = prepared.every_index
    levels = {name: index.ids for name, index in indexes.items() if index.ids is not None}
    columns = _StagedColumns(spec, levels, bool(findings.marked), fraction, shuffles or draws_apart)
    if not columns.keeps_draws and len(levels) == len(indexes):
        written = write_rows(prepared.scan, prepared.request, columns, folder, file_rows)
    else:
        values = write_rows(prepared.scan, prepared.request, columns, folder.parent / "values")
        frame = values.frame(prepared.scan.spark, ROWS)
        if draws_apart:
            frame = _with_own_draws(frame, fraction)
        frame = _with_codes(frame, prepared)
        if shuffles:
            parts = workers * -(-findings.rows // (workers * 8 * BATCH_ROWS))
            frame = frame.repartition(parts, _DRAW).sortWithinPartitions(_DRAW)
        written = write_in_tasks(frame.drop(_DRAW), partial(_in_files, file_rows), folder)
        values.folder.remove()
    schema = written.schemas[ROWS]
    dtypes = {each.name: np.dtype(each.type.to_pandas_dtype()).name for each in schema}
    settings = replace(settings, returns_held_out=returns)
    return Staged(folder, _deal(folder, written.sizes[ROWS], workers), dtypes, settings)


def _in_files(rows: int, task: int, batches: Batches) -> Tables:
    return ((ROWS, table) for table in regrouped(batches, rows))


def _with_own_draws(frame: DataFrame, fraction: float) -> DataFrame:
    """Duplicates are told apart by their number among themselves."""
    duplicates = Window.partitionBy(_DRAW).orderBy(WEIGHT if WEIGHT in frame.columns else _DRAW)
    frame = frame.withColumn(_DRAW, F.xxhash64(_DRAW, F.row_number().over(duplicates)))
    return frame.withColumn(HELD_OUT, is_drawn(F.col(_DRAW), fraction)) if fraction else frame


def _with_codes(frame: DataFrame, prepared: Prepared) -> DataFrame:
    """In place of the ids of keys with many levels."""
    for name, index in prepared.every_index.items():
        if index.ids is None:
            ids = _id_names(name, len(prepared.request.keys[name]))
            table = files.joinable(index.frame, index.size)
            frame = join_levels(frame, [*map(F.col, ids)], table, "index_", "inner")
            frame = frame.withColumnRenamed(f"index_{CODE}", name).drop(*ids)
    return frame


def _split(prepared: Prepared, *, is_warm: bool) -> tuple[float, bool]:
    """The share of rows to hold out at random, and whether they join the fit in the end."""
    request, rows = prepared.request, prepared.findings.rows
    if request.roles.validation:
        return 0.0, False
    if request.validation_fraction is not None:
        return request.validation_fraction, False
    return request.settings.method.held_out(rows, prepared.spec.factorized and not is_warm)


def _deal(
    folder: Location, sizes: dict[str, int], workers: int
) -> tuple[tuple[Location, ...], ...]:
    """Each file goes to the rank that has the least so far."""
    shares: list[list[Location]] = [[] for _ in range(workers)]
    loads = [0] * workers
    for name, size in sizes.items():
        rank = loads.index(min(loads))
        shares[rank].append(folder / name)
        loads[rank] += size
    return tuple(map(tuple, shares))
