"""The rows in buckets of whole series, and a bucket's series as blocks for the filters."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession

from fastr_spark import switches
from fastr_spark.frames import files
from fastr_spark.frames.plain import spark_schema
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import ROWS
from fastr_spark.frames.tasks import Batches, Tables, Written, reduce_in_tasks, write_in_tasks
from fastr_spark.model.arrays import LABEL, Array
from fastr_spark.model.bands import LEAN, MULTIPLE, SIZE
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.plain import kept, to_numpy
from fastr_spark.model.estimates import WEIGHTS, id_columns
from fastr_spark.model.series import HISTORY, Series, unpacked_history
from fastr_spark.model.timetable import nearest
from fastr_spark.storage.locations import Location
from fastr_spark.train.feed.sizing import Needs

_Result = TypeVar("_Result")
TIME = "time"
_BLOCK_CELLS = 1 << 18


def bucket_needs(rows: int, covariates: int) -> Needs:
    """Of a task: its libraries, its rows and their histories, and one block with its trial fits."""
    return Needs(0.6e9 + rows * (150 + 24 * covariates) + _BLOCK_CELLS * (600 + 80 * covariates))


def series_columns(series: Series, covariates: list[Input], rows: Rows) -> dict[str, object]:
    """What the buckets have of the usable rows. A category that the model lacks is NaN."""
    source = rows.source
    ids = source.ids(series.key, series.kinds)
    columns = dict(zip(id_columns(len(ids)), ids, strict=True))
    columns[TIME] = source.number(series.time.variable, series.time.kind)
    columns[LABEL] = rows.outcome.label
    for number, covariate in enumerate(covariates):
        values = source.staged(covariate)
        is_unknown = covariate.levels is not None and values < 0
        columns[f"covariate{number}"] = np.where(is_unknown, np.nan, values)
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

    @property
    def covariates(self) -> list[Array]:
        names = [name for name in self.rows.column_names if "covariate" in name]
        return [to_numpy(self.rows[name].combine_chunks()) for name in names]

    def means(self, values: Array) -> Array:
        """(series,), of `values` (rows,)."""
        rows = np.bincount(self.of_rows, minlength=self.count)
        return np.bincount(self.of_rows, values, self.count) / np.maximum(rows, 1)

    def sizes(self) -> Array:
        """(series,): the mean label. In an update it is the model's, and 0 for a new series."""
        if self.known is None:
            return self.means(np.abs(self.labels))
        sizes, cells = np.zeros(self.count), self.known[WEIGHTS].to_pylist()
        sizes[self.of_known] = [np.frombuffer(each, "<f4")[SIZE] for each in cells]
        return sizes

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
        count = series.stop - series.start
        margin = np.diff(past).max() / 2 if len(past) > 1 else np.inf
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
        rows = np.flatnonzero(
            is_own & (self.times >= past[0] - margin) & (self.times <= past[-1] + margin)
        )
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
    """One bucket is worked on by the driver. Several are the partitions of a shuffle by series."""

    spark: SparkSession
    rows: Written
    known: Location | None
    """A model's table of series."""
    parts: int
    """Of the key."""
    wanted: int

    @property
    def count(self) -> int:
        return self.wanted if self.parts else 1

    def reduce(
        self,
        function: Callable[[int, Bucket], _Result],
        merge: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        """Merges the results of those that have any series. At least one has."""
        if self.count == 1:
            return self.of_the_only(function)
        frame, buckets_of = self._shuffled()

        def run(task: int, batches: Batches) -> list[_Result]:
            return [function(task, each) for each in buckets_of(batches)]

        found = reduce_in_tasks(frame, run, merge, tasks=self.count)
        assert found is not None
        return found

    def of_the_only(self, function: Callable[[int, Bucket], _Result]) -> _Result:
        with np.errstate(all="ignore"):
            return function(0, self._only)

    def write(
        self, function: Callable[[int, Bucket], Mapping[str, pa.Table]], folder: Location
    ) -> dict[str, str]:
        """Write each of the tables under its name in `folder`. Returns their schemas."""
        if self.count == 1:
            return files.put_all(self.spark, self.of_the_only(function), folder)
        frame, buckets_of = self._shuffled()

        def run(task: int, batches: Batches) -> Tables:
            for each in buckets_of(batches):
                yield from function(task, each).items()

        written = write_in_tasks(frame, run, self.rows.folder.parent / "series-tables")
        for name in written.schemas:
            written.move(self.spark, name, folder / name)
        return {name: spark_schema(each).json() for name, each in written.schemas.items()}

    @property
    def _known_schema(self) -> pa.Schema:
        ids = map(self.rows.schemas[ROWS].field, id_columns(self.parts))
        return pa.schema([*ids, (WEIGHTS, pa.binary()), (HISTORY, pa.binary())])

    @cached_property
    def _only(self) -> Bucket:
        rows, known = pa.concat_tables(self.rows.fetch(self.spark, ROWS)), None
        if self.known:
            tables = files.fetch(self.spark, self.known, spark_schema(self._known_schema))
            known = pa.concat_tables(each.cast(self._known_schema) for each in tables)
        return Bucket(rows, known, self.parts)

    def _shuffled(self) -> tuple[DataFrame, Callable[[Batches], list[Bucket]]]:
        """The tasks' rows, and what makes a task's bucket of them, or none if it has no rows."""
        schema, parts = self.rows.schemas[ROWS], self.parts
        frame, known_schema = self.rows.frame(self.spark, ROWS), self.known and self._known_schema
        if self.known:
            known = files.read(self.spark, self.known, spark_schema(self._known_schema))
            frame = frame.unionByName(known, allowMissingColumns=True)

        def buckets_of(batches: Batches) -> list[Bucket]:
            if not (given := list(filter(len, batches))):
                return []
            table = pa.Table.from_batches(given)
            is_new, lines = table[TIME].is_valid(), None
            if known_schema:
                lines = (
                    table.select(known_schema.names).filter(pc.invert(is_new)).cast(known_schema)
                )
            return [Bucket(table.select(schema.names).filter(is_new).cast(schema), lines, parts)]

        return frame.repartition(self.count, *id_columns(parts)), buckets_of


def group_codes(ids: pa.Array, levels: pa.Array) -> Array:
    return to_numpy(pc.index_in(ids, levels).fill_null(-1))
