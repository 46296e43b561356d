"""How a scored row finds its level's numbers.

Spark always matches the ids. A large table's numbers come through that join too. A small table's
are read by each Python worker itself, which spares Spark from copying them into every row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from fastr_spark.errors import StorageError
from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Levels
from fastr_spark.model.estimates import CODE
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location

UNSEEN = -1
"""In place of a null code, for which pandas would make all codes floats."""


@dataclass(frozen=True)
class TableLookup:
    folder: Location
    levels: int
    unseen_row: Mapping[str, Array]
    """The cells to look up, each with the numbers of an unseen level."""
    by_code: bool
    byte_cells: Sequence[str] = ()
    """Further cells, which stay bytes."""

    @property
    def joined_columns(self) -> list[str]:
        cells = [*self.unseen_row, *self.byte_cells]
        return [CODE] if self.by_code else [CODE, *cells]

    def levels_of(self, joined: Mapping[str, pd.Series]) -> Levels:
        codes = joined[CODE].to_numpy()
        parts: dict[str, Any] = {}
        for name, default in self.unseen_row.items():
            if self.by_code:
                table = _whole_column(
                    self.folder, name, self.levels, default.astype("<f4").tobytes()
                )
                parts[name] = table.take(codes, axis=0)
            else:
                parts[name] = _filled(joined[name].tolist(), default)
        for name in self.byte_cells:
            if self.by_code:
                parts[name] = _whole_bytes(self.folder, name, self.levels)[codes]
            else:
                parts[name] = joined[name].to_numpy()
        return Levels(unseen=codes == UNSEEN, codes=codes, **parts)


def _filled(cells: Sequence[bytes | None], default: Array) -> Array:
    stand_in = default.astype("<f4").tobytes()
    return unpack([stand_in if cell is None else cell for cell in cells], len(default))


@lru_cache(maxsize=24)
def _whole_column(folder: Location, name: str, levels: int, default: bytes) -> Array:
    """(levels + 1, width): by code, then `default`. A model's files never change, so they may be
    kept."""
    width = len(default) // 4
    table = unpack([default], width).repeat(levels + 1, axis=0)
    for codes, cells in _parts(folder, name):
        table[codes] = unpack(cells, width)
    return table


@lru_cache(maxsize=4)
def _whole_bytes(folder: Location, name: str, levels: int) -> Array:
    table = np.full(levels + 1, None)
    for codes, cells in _parts(folder, name):
        table[codes] = np.array(cells, object)
    return table


def _parts(folder: Location, name: str) -> Iterator[tuple[Array, list[bytes]]]:
    if not (files := folder.parquet_files()):
        raise StorageError(f"The executors do not see the model's table {folder}.")
    for file in files:
        with (folder / file).open() as stream:
            part = parquet.read_table(stream, columns=[CODE, name], use_threads=False)
        yield part[CODE].to_numpy(), part[name].to_pylist()
