"""How a scored row finds its level's numbers.

Spark always matches the ids. A large table's numbers come through that join too. A small table's
are held by each Python worker itself, which spares Spark from copying them into every row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Levels
from fastr_spark.model.estimates import CODE
from fastr_spark.scoring.supply import Supply
from fastr_spark.storage.cells import unpack

UNSEEN = -1
"""In place of a null code, for which pandas would make all codes floats."""
_LEVELS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class TableLookup:
    whole: Supply | None
    """None if the numbers come through the join."""
    levels: int
    unseen_row: Mapping[str, Array]
    """The cells to look up, each with the numbers of an unseen level."""
    byte_cells: Sequence[str] = ()
    """Further cells, which stay bytes."""

    @property
    def joined_columns(self) -> list[str]:
        cells = [*self.unseen_row, *self.byte_cells]
        return [CODE] if self.whole else [CODE, *cells]

    def levels_of(self, joined: Mapping[str, pd.Series]) -> Levels:
        codes = joined[CODE].to_numpy()
        parts: dict[str, Any] = {}
        for name, default in self.unseen_row.items():
            if self.whole:
                table = _whole_column(
                    self.whole, name, self.levels, default.astype("<f4").tobytes()
                )
                parts[name] = table.take(codes, axis=0)
            else:
                parts[name] = _filled(joined[name].tolist(), default)
        for name in self.byte_cells:
            if self.whole:
                parts[name] = _whole_bytes(self.whole, name, self.levels)[codes]
            else:
                parts[name] = joined[name].to_numpy()
        return Levels(unseen=codes == UNSEEN, codes=codes, **parts)


def _filled(cells: Sequence[bytes | None], default: Array) -> Array:
    stand_in = default.astype("<f4").tobytes()
    return unpack([stand_in if cell is None else cell for cell in cells], len(default))


@lru_cache(maxsize=24)
def _whole_column(whole: Supply, name: str, levels: int, default: bytes) -> Array:
    """(levels + 1, width): by code, then `default`."""
    width = len(default) // 4
    table = unpack([default], width).repeat(levels + 1, axis=0)
    for codes, cells in _parts(whole, name):
        table[codes] = unpack(cells, width)
    return table


@lru_cache(maxsize=4)
def _whole_bytes(whole: Supply, name: str, levels: int) -> Array:
    table = np.full(levels + 1, None)
    for codes, cells in _parts(whole, name):
        table[codes] = np.array(cells, object)
    return table


def _parts(whole: Supply, name: str) -> Iterator[tuple[Array, list[bytes]]]:
    for part in whole.batches([name], _LEVELS_AT_ONCE):
        yield part[CODE].to_numpy(), part[name].to_pylist()
