"""The rows in buckets of whole series, and a bucket's series as blocks for the filters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.frames import files
from fastr_spark.frames.plain import spark_schema
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import map_in_tasks
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import Written
from fastr_spark.model.arrays import LABEL, Array
from fastr_spark.model.bands import LEAN, MULTIPLE
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.plain import kept, to_numpy
from fastr_spark.model.estimates import WEIGHTS, id_columns
from fastr_spark.model.series import HISTORY, Series, unpacked_history
from fastr_spark.model.timetable import nearest
from fastr_spark.storage.locations import Location
from fastr_spark.train.feed.sizing import Needs

_Result = TypeVar("_Result")
TIME, _BUCKET = "time", "bucket"
_BLOCK_CELLS = 1 << 18


def bucket_needs(rows: int, covariates: int) -> Needs:
    """Of a task: its libraries, its rows and their histories, and one block with its trial fits."""
    return Needs(0.6e9 + rows * (150 + 24 * covariates) + _BLOCK_CELLS * (600 + 80 * covariates))


def series_columns(series: Series, covariates: list[Input], rows: Rows) -> dict[str, object]:
    """What the buckets have of the usable rows."""
    source = rows.source
    ids = source.ids(series.key, series.kinds)
    columns = dict(zip(id_columns(len(ids)), ids, strict=True))
    columns[TIME] = source.number(series.time.variable, series.time.kind)
    columns[LABEL] = rows.outcome.label
    for number, covariate in enumerate(covariates):
        columns[f"covariate{number}"] = source.staged(covariate)
    return {name: kept(each, rows.usable) for name, each in columns.items()}


def bucket_count(rows: int, *, wanted: int | None = None) -> int:
    return max(wanted or 1, -(-rows // switches.ROWS_A_WORKER))


@dataclass(frozen=True)
class Histories:
    """Some series on the past times of a timetable."""

    ids: list[pa.Array]
    values: Array
    """(1 + covariates, series, times): the labels first. NaN is a gap."""
    earlier: Array
    """(2, series): the lean and the multiple that a model has for them, or NaN."""


class Bucket:
    """Whole series: their new rows, and in an update their lines of the model's table."""

    def __init__(self, rows: pa.Table, known: pa.Table | None, parts: int) -> None:
        self.rows, self.known, names = rows, known, id_columns(parts)
        tables = [rows] if known is None else [rows, known]
        ids = [
            pa.chunked_array([c for t in tables for c in t[n].chunks], rows[n].type) for n in names
        ]
        ids, series = [each.combine_chunks() for each in ids], np.zeros(sum(map(len, tables)), int)
        for each in ids:
            codes = each.dictionary_encode()
            series = np.unique(series, return_inverse=True)[1] * len(codes.dictionary)
            series += to_numpy(codes.indices)
        _, firsts, series = np.unique(series, return_index=True, return_inverse=True)
        # In an order that neither the rows' own nor the buckets decide.
        hashes = xxhash64(each.take(firsts) for each in ids) if ids else np.zeros(len(firsts), int)
        order = np.argsort(hashes, kind="stable")
        self.hashes, self.ids = hashes[order], [each.take(firsts[order]) for each in ids]
        self.count, series = len(order), np.argsort(order)[series]
        self.of_rows, self.of_known = series[: len(rows)], series[len(rows) :]

    @cached_property
    def times(self) -> Array:
        return to_numpy(self.rows[TIME].combine_chunks())

    @cached_property
    def labels(self) -> Array:
        return to_numpy(self.rows[LABEL].combine_chunks())

    def changes(self) -> tuple[Array, Array]:
        """Of the time and of the label, between the rows of a series."""
        order = np.lexsort((self.labels, self.times, self.of_rows))
        is_same_series = np.diff(self.of_rows[order]) == 0
        return np.diff(self.times[order])[is_same_series], np.diff(self.labels[order])[
            is_same_series
        ]

    def blocks(self, past: Array, before: Array | None = None) -> Iterator[Histories]:
        """So few series at a time that memory stays small. `before` are the model's past times."""
        size = max(_BLOCK_CELLS // len(past), 1)
        for first in range(0, self.count, size):
            yield self.histories(slice(first, min(first + size, self.count)), past, before)

    def histories(self, series: slice, past: Array, before: Array | None = None) -> Histories:
        names = [name for name in self.rows.column_names if name == LABEL or "covariate" in name]
        count, early = series.stop - series.start, 2 * past[0] - past[min(1, len(past) - 1)]
        values, earlier = (
            np.full((len(names), count, len(past)), np.nan),
            np.full((2, count), np.nan),
        )
        if self.known is not None and before is not None:
            places = nearest(past, before)
            lines = np.flatnonzero((self.of_known >= series.start) & (self.of_known < series.stop))
            cells = (self.known[name].take(lines).to_pylist() for name in (HISTORY, WEIGHTS))
            for own, history, weights in zip(
                self.of_known[lines] - series.start, *cells, strict=True
            ):
                found = unpacked_history(history, len(names))
                is_kept = ~np.isnan(found[0]) & (before[-found.shape[1] :] >= past[0])
                values[:, own, places[-found.shape[1] :][is_kept]] = found[:, is_kept]
                earlier[:, own] = np.frombuffer(weights, "<f4")[[LEAN, MULTIPLE]]
        is_own = (self.of_rows >= series.start) & (self.of_rows < series.stop)
        rows = np.flatnonzero(is_own & (self.times >= (early + past[0]) / 2))
        cells = (self.of_rows[rows] - series.start) * len(past) + nearest(past, self.times[rows])
        for line, name in zip(values, names, strict=True):
            line.ravel()[cells] = to_numpy(self.rows[name].take(rows).combine_chunks())
        # Uneven rows that meet at one time count as their mean.
        sums, counts = (
            np.bincount(cells, each, values[0].size) for each in (self.labels[rows], None)
        )
        values[0].ravel()[counts > 1] = sums[counts > 1] / counts[counts > 1]
        return Histories([each[series] for each in self.ids], values, earlier)


@dataclass(frozen=True)
class Buckets:
    spark: SparkSession
    rows: list[list[Location]]
    known: list[list[Location]]
    schema: pa.Schema
    parts: int

    @classmethod
    def of(
        cls, spark: SparkSession, rows: Written, *, known: Location | None, parts: int, count: int
    ) -> "Buckets":
        """`known` is a model's table of series. Past one bucket, Spark shuffles both."""
        sources = [
            [rows.folder / name for name in rows.sizes],
            [known / name for name in known.parquet_files()] if known else [],
        ]
        if count == 1 or not parts:
            return cls(spark, sources[:1], sources[1:], rows.schema, parts)
        names, frames = id_columns(parts), [rows.frame(spark)]
        if known:
            cells = [pa.field(name, pa.binary()) for name in (WEIGHTS, HISTORY)]
            schema = pa.schema([*(rows.schema.field(name) for name in names), *cells])
            frames.append(files.read(spark, known, spark_schema(schema)))
        found: list[list[list[Location]]] = [[[]] * count, [[]] * count]
        for number, frame in enumerate(frames):
            folder = rows.folder.parent / f"buckets-{number}"
            frame = frame.withColumn(_BUCKET, F.pmod(F.xxhash64(*names), F.lit(count)))
            files.write(frame.repartition(_BUCKET), folder, _BUCKET)
            places = (folder / f"{_BUCKET}={each}" for each in range(count))
            found[number] = [[each / name for name in each.parquet_files()] for each in places]
        return cls(spark, found[0], found[1], rows.schema, parts)

    def map(self, function: Callable[[int, Bucket], _Result]) -> list[_Result]:
        """Here if there is one bucket, and else in a task each."""
        rows, known, schema, parts = self.rows, self.known, self.schema, self.parts

        def run(number: int) -> _Result:
            table = (
                _read(known[number], [*id_columns(parts), WEIGHTS, HISTORY])
                if known[number]
                else None
            )
            own = _read(rows[number], schema.names) if rows[number] else schema.empty_table()
            return function(number, Bucket(own, table, parts))

        numbers = [n for n in range(len(rows)) if rows[n] or known[n]]
        return map_in_tasks(self.spark, run, numbers, is_here=len(rows) == 1)


def _read(places: Sequence[Location], names: list[str]) -> pa.Table:
    tables = []
    for place in places:
        with place.open() as stream:
            table = parquet.ParquetFile(stream).read(names, use_threads=False)
        tables.append(pa.table([table[name] for name in names], names))
    return pa.concat_tables(tables)


def group_codes(ids: pa.Array, levels: pa.Array) -> Array:
    return to_numpy(pc.index_in(ids, levels).fill_null(-1))
