"""A level table in this process: its ids in memory, and its numbers mapped from disk if large.

All of it is read at once, so the model no longer needs its folder.
"""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from fastr_spark import disks, switches
from fastr_spark.errors import StorageError, warn
from fastr_spark.formula.terms import Key
from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Levels
from fastr_spark.model.columns.plain import Plain, plain_of, to_numpy
from fastr_spark.model.columns.source import Source
from fastr_spark.model.estimates import CODE, COUNT, WEIGHTS, id_columns
from fastr_spark.scoring.local.pandas_rows import to_pandas
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location


class LocalTable:
    """Its lines are in the order of the levels' codes."""

    def __init__(
        self,
        folder: Location,
        key: Key,
        kinds: Sequence[str],
        unseen_row: Mapping[str, Array],
        byte_cells: Sequence[str],
    ) -> None:
        self.key, self.kinds, names = key, kinds, id_columns(len(key))
        files = [folder / name for name in folder.parquet_files()]
        if not files:
            raise StorageError(f"The model's table {folder} is gone. Load the model again.")
        columns = [CODE, COUNT, *names, *byte_cells]
        parts = [pa.Table.from_batches([each]) for each in _batches(files, columns)]
        table = pa.concat_tables(parts)
        order = np.argsort(table[CODE].to_numpy(), kind="stable")
        self.count, lines = len(order), np.argsort(order)
        self.ids = [plain_of(table[name].take(order)) for name in names]
        self.codes = np.append(table[CODE].to_numpy()[order], -1).astype(np.int32)
        self.rows = np.append(table[COUNT].to_numpy()[order], 0)
        self.byte_cells = {
            name: np.append(table[name].to_numpy()[order], np.array([None])) for name in byte_cells
        }
        self.numbers = {name: self._room(row) for name, row in unseen_row.items()}
        """Each (levels + 1, width). Here and above, the last line is an unseen level's."""
        end = 0
        for batch in _batches(files, list(unseen_row)):
            rows = lines[end : (end := end + len(batch))]
            for name, numbers in self.numbers.items():
                numbers[rows] = unpack(batch[name].to_pylist(), numbers.shape[1])
        self.indexes: list[tuple[pd.Index, pd.Index]] = []
        """For each part of the key: its values, and its combinations with the parts before it."""
        places = np.zeros(self.count, np.int64)
        for ids in self.ids:
            codes, distinct = pd.factorize(_comparable(ids.values))
            places, combinations = pd.factorize(places * len(distinct) + codes)
            self.indexes.append((pd.Index(distinct, distinct.dtype), pd.Index(combinations)))

    def _room(self, unseen: Array) -> Array:
        shape = self.count + 1, len(unseen)
        if 4 * shape[0] * shape[1] <= switches.LOCAL_TABLE_BYTES:
            table = np.zeros(shape, np.float32)
        else:
            with tempfile.TemporaryFile() as file:
                disks.reserve(file, 0, 4 * shape[0] * shape[1])
                table = np.asarray(np.memmap(file, np.float32, "w+", 0, shape))
        table[-1] = unseen
        return table

    def find(self, source: Source) -> Array:
        """(rows,): each one's line, or -1."""
        places = np.zeros(source.count, np.int64)
        for ids, (distinct, combinations) in zip(self._ids_in(source), self.indexes, strict=True):
            codes, known = np.full(source.count, -1), to_numpy(ids.is_valid())
            values = _comparable(ids.drop_null())
            codes[known] = distinct.get_indexer(pd.Index(values, values.dtype))
            if len(self.key) == 1:
                return codes
            places = combinations.get_indexer(
                np.where((codes < 0) | (places < 0), -1, places * len(distinct) + codes)
            )
        return places

    def _ids_in(self, source: Source) -> list[pa.Array]:
        for variable, kind in zip(self.key, self.kinds, strict=True):
            if source.plain(variable.column).has_rounded(kind):
                warn(
                    f"Column {variable.column!r} holds long ids as floats, which have lost their "
                    "last digits, so they count as unseen. pandas does that to integers beside a "
                    "null: give the column the dtype 'Int64' when you make it."
                )
        return source.ids(self.key, self.kinds)

    def levels(self, lines: Array, with_errors: bool) -> Levels:
        names = self.numbers if with_errors else [WEIGHTS]
        cells: dict[str, Any] = {name: self.numbers[name][lines] for name in names}
        cells |= {name: each[lines] for name, each in self.byte_cells.items()}
        return Levels(unseen=lines < 0, codes=self.codes[lines], **cells)

    def lines_of(self, codes: Array) -> Array:
        return np.searchsorted(self.codes[:-1], codes)

    def levels_at(self, lines: Array) -> pd.Series:
        """Of a key of one column, as the user spells them."""
        return to_pandas(Plain(self.kinds[0], self.ids[0].values.take(lines)))


def _batches(files: Sequence[Location], columns: list[str]) -> Iterator[pa.RecordBatch]:
    for file in files:
        with file.open() as stream:
            # Before format 3, instants were stored in nanoseconds, which overflow in 2262.
            reader = parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
            yield from reader.iter_batches(1 << 14, columns=columns)


def _comparable(ids: pa.Array) -> Array:
    """Of ids without nulls, in the one dtype that their kind has."""
    if pa.types.is_integer(ids.type):
        return to_numpy(ids.cast(pa.int64()))
    return to_numpy(ids.cast(pa.float64()) if pa.types.is_floating(ids.type) else ids)
