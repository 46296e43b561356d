"""The rows of each level of a key, while its levels are few enough for one process."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import id_columns

ROWS = "rows"


@dataclass
class LevelCounts:
    tables: list[pa.Table]
    """The id columns and `rows`. None is left once there are more than `most` levels."""
    most: int

    @classmethod
    def of(cls, ids: Sequence[pa.Array], most: int) -> "LevelCounts":
        if not most:
            return cls([], most)
        columns = dict(zip(id_columns(len(ids)), ids, strict=True))
        found = cls([pa.table(columns | {ROWS: np.ones(len(ids[0]), np.int64)})], most)
        found.merge()
        return found

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        both = LevelCounts(
            self.tables + other.tables if self.tables and other.tables else [], self.most
        )
        if sum(map(len, both.tables)) > 2 * self.most:
            both.merge()
        return both

    def merge(self) -> None:
        """Into one table, with one line a level."""
        if self.tables:
            table = pa.concat_tables(self.tables)
            ids = [each.combine_chunks() for each in table.columns[:-1]]
            places, count = _numbered(ids)
            examples = np.empty(count, np.int64)
            examples[places] = np.arange(len(places))
            rows = np.bincount(places, table[ROWS].to_numpy(), count).astype(np.int64)
            merged = table.take(examples).set_column(len(ids), ROWS, pa.array(rows))
            self.tables = [merged] if count <= self.most else []


def _numbered(ids: Sequence[pa.Array]) -> tuple[Array, int]:
    """Each row's number among the distinct ones, in order of first appearance, and their count."""
    found = ids[0].dictionary_encode("encode")
    for column in ids[1:]:
        further = column.dictionary_encode("encode")
        both = found.indices.to_numpy().astype(np.int64) << 32 | further.indices.to_numpy()
        found = pa.array(both).dictionary_encode()
    return found.indices.to_numpy(), len(found.dictionary)


def positions(ids: Sequence[pa.Array], levels: pa.Table) -> Array:
    """(rows,) int32: where each row's level is among the distinct `levels`, which hold them all."""
    known = [each.combine_chunks() for each in levels.columns[: len(ids)]]
    if len(ids) == 1:
        found: Array = pc.index_in(ids[0], known[0]).to_numpy()
        return found
    places, _ = _numbered([pa.concat_arrays(pair) for pair in zip(known, ids, strict=True)])
    return places[len(levels) :]
