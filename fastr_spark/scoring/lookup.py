"""How a scored row finds its level's numbers.

Spark always matches the ids. A large table's numbers come through that join too. A small table's
are read by each Python worker itself, which spares Spark from copying them into every row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import pandas as pd
from pyarrow import parquet

from fastr_spark.errors import StorageError
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE
from fastr_spark.model.predictor import Levels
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

    @property
    def joined_columns(self) -> list[str]:
        return [CODE] if self.by_code else [CODE, *self.unseen_row]

    def levels_of(self, joined: Mapping[str, pd.Series]) -> Levels:
        codes, parts = joined[CODE].to_numpy(), {}
        for name, default in self.unseen_row.items():
            if self.by_code:
                table = _whole_column(
                    self.folder, name, self.levels, default.astype("<f4").tobytes()
                )
                parts[name] = table.take(codes, axis=0)
            else:
                parts[name] = _filled(joined[name].tolist(), default)
        return Levels(unseen=codes == UNSEEN, **parts)


def _filled(cells: Sequence[bytes | None], default: Array) -> Array:
    stand_in = default.astype("<f4").tobytes()
    return unpack([stand_in if cell is None else cell for cell in cells], len(default))


@lru_cache(maxsize=24)
def _whole_column(folder: Location, name: str, levels: int, default: bytes) -> Array:
    """(levels + 1, width): by code, then `default`. A model's files never change, so they may be
    kept."""
    width, files = len(default) // 4, folder.parquet_files()
    if not files:
        raise StorageError(f"The executors do not see the model's table {folder}.")
    table = unpack([default], width).repeat(levels + 1, axis=0)
    for file in files:
        with (folder / file).open() as stream:
            part = parquet.read_table(stream, columns=[CODE, name], use_threads=False)
        table[part[CODE].to_numpy()] = unpack(part[name].to_pylist(), width)
    return table
