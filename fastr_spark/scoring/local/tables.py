"""A level table in this process: its ids in memory, and its numbers mapped from disk if large."""

import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from fastr_spark.formula.terms import Key, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.predictor import Levels
from fastr_spark.scoring.local.pandas_source import PandasSource
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location

_IN_MEMORY_BYTES = 1 << 25


class LocalTable:
    def __init__(
        self,
        folder: Location,
        key: Key,
        kinds: Sequence[str],
        unseen_row: dict[str, Array],
        time_zone: str,
    ) -> None:
        self.folder, self.key, self.kinds, self.unseen_row = folder, key, kinds, unseen_row
        names = [f"id{number}" for number in range(len(key))]
        self.ids = pd.concat(
            [each.to_pandas() for each in self._batches([*names, "n"])], ignore_index=True
        )
        self.count, self.numbers = len(self.ids), {}  # type: ignore[var-annotated]
        self.indexes: list[tuple[pd.Index, pd.Index]] = []
        """For each part of the key: its values, and its combinations with the parts before it."""
        places = np.zeros(self.count, np.int64)
        for name, variable, kind in zip(names, key, kinds, strict=True):
            values = self.ids[name]
            if kind in TIME_KINDS and not variable.helper:
                times = pd.to_datetime(values, utc=kind == "timestamp").to_frame()
                values = PandasSource(times, time_zone, {}).number(Variable(name), kind)
            codes, distinct = pd.factorize(values)
            places, combinations = pd.factorize(places * len(distinct) + codes)
            self.indexes.append((pd.Index(distinct), pd.Index(combinations)))

    def _batches(self, columns: list[str]) -> Any:
        for name in self.folder.parquet_files():
            with (self.folder / name).open() as stream:
                yield from parquet.ParquetFile(stream).iter_batches(1 << 14, columns=columns)

    def column(self, name: str) -> Array:
        """(levels + 1, width). The last line is an unseen level's."""
        if name not in self.numbers:
            shape, end = (self.count + 1, len(self.unseen_row[name])), 0
            if 4 * shape[0] * shape[1] <= _IN_MEMORY_BYTES:
                table = np.empty(shape, np.float32)
            else:
                with tempfile.TemporaryFile() as file:
                    table = np.asarray(np.memmap(file, np.float32, "w+", 0, shape))
            for batch in self._batches([name]):
                table[end : (end := end + len(batch))] = unpack(
                    batch.column(0).to_pylist(), shape[1]
                )
            table[-1], self.numbers[name] = self.unseen_row[name], table
        return np.asarray(self.numbers[name])

    def keys_of(self, source: PandasSource) -> Iterator[tuple[Any, ...]]:
        return zip(
            *(source.key(*each) for each in zip(self.key, self.kinds, strict=True)), strict=True
        )

    def find(self, source: PandasSource) -> Array:
        """Each row's line, or -1."""
        places = np.zeros(len(source.frame), np.int64)
        for variable, kind, (distinct, combinations) in zip(
            self.key, self.kinds, self.indexes, strict=True
        ):
            values = source.key(variable, kind)
            if values.dtype.kind == "f" and distinct.dtype.kind == "i":
                # pandas turns ids into floats beside a null. Past 2^53 they name no one id.
                whole = (np.abs(values) < 2.0**53) & (values == np.rint(values))
                codes = np.where(
                    whole, distinct.get_indexer(np.where(whole, values, 0).astype(np.int64)), -1
                )
            else:
                codes = distinct.get_indexer(values)
            if len(self.key) == 1:
                return np.asarray(codes)
            places = combinations.get_indexer(
                np.where((codes < 0) | (places < 0), -1, places * len(distinct) + codes)
            )
        return places

    def levels(self, lines: Array, with_errors: bool) -> Levels:
        names = list(self.unseen_row)[: None if with_errors else 1]
        return Levels(unseen=lines < 0, **{name: self.column(name)[lines] for name in names})
