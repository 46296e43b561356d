"""One pass over the rows: what the checks and the binding need to know, as sums that merge."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from fastr_spark.formula import limits
from fastr_spark.formula.terms import Key, Variable
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.census import census_of
from fastr_spark.frames.scan.counts import LevelCounts
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import Part
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.frames.scan.soundness import Soundness
from fastr_spark.model.arrays import Array
from fastr_spark.model.census import Census, TimeAxis
from fastr_spark.model.columns.categories import names_of
from fastr_spark.model.columns.plain import Plain, kept
from fastr_spark.model.columns.profile import Spread

_KEPT_HASHES = 1 << 14


@dataclass(frozen=True)
class Names:
    """A variable's categories. One more than `most` is enough to refuse them."""

    kind: str
    """Of their values."""
    texts: frozenset[str]
    most: int

    @classmethod
    def of(cls, column: Plain, rows: Array, zone: str, most: int) -> "Names":
        distinct = kept(column.values, rows).drop_null().unique()[: most + 1]
        texts = names_of(Plain(column.kind, distinct), zone).to_pylist()
        return cls(column.kind, frozenset(texts), most)

    def __add__(self, other: "Names") -> "Names":
        if len(self.texts) > self.most:
            return self
        return Names(self.kind, self.texts | other.texts, self.most)


@dataclass(frozen=True)
class Summary:
    counts: Array
    """All rows, those for training, and those of these with a fractional weight."""
    soundness: Soundness
    checksum: tuple[int, int]
    repeats: float
    spreads: list[Spread]
    """Of the label, the exposure and each number."""
    categories: list[Names]
    least_hashes: Array
    """Of the usable rows, distinct and rising."""
    levels: Mapping[Key, LevelCounts]
    census: Census

    def __add__(self, other: "Summary") -> "Summary":
        def pairs(name: str) -> Iterable[tuple[Any, Any]]:
            return zip(getattr(self, name), getattr(other, name), strict=True)

        return Summary(
            self.counts + other.counts,
            self.soundness + other.soundness,
            (self.checksum[0] ^ other.checksum[0], self.checksum[1] + other.checksum[1]),
            self.repeats + other.repeats,
            [a + b for a, b in pairs("spreads")],
            [a + b for a, b in pairs("categories")],
            np.union1d(self.least_hashes, other.least_hashes)[:_KEPT_HASHES],
            {key: each + other.levels[key] for key, each in self.levels.items()},
            self.census + other.census,
        )

    @property
    def distinct_rows(self) -> float:
        """Exact for few. For more, it follows from how closely their least hashes lie."""
        if len(self.least_hashes) < _KEPT_HASHES:
            return len(self.least_hashes)
        return (_KEPT_HASHES - 1) / (float(self.least_hashes[-1]) / 2.0**64 + 0.5)


def summarise(
    part: Part,
    request: Request,
    numbers: Sequence[Variable],
    categories: Sequence[Variable],
    most_levels: int,
    axis: TimeAxis | None,
) -> Summary:
    """A key's levels are counted while they are no more than `most_levels`."""
    counted = dict.fromkeys(request.keys.values(), most_levels)
    attributes = {each.variable for each in request.formula.attributes}
    most_names = {
        each: limits.ATTRIBUTE_CATEGORIES if each in attributes else limits.BASIS_SIZE
        for each in categories
    }

    def of_batch(rows: Rows) -> Summary:
        source, outcome, usable, training = rows.source, rows.outcome, rows.usable, rows.training
        repeats = kept(outcome.repeats, training)
        weighted = xxhash64([rows.hash, pa.array(outcome.weight, from_pandas=True)])
        counts = [len(usable), training.sum(), np.sum(repeats != np.rint(repeats))]
        values = [*outcome.to_summarise(request.family), *map(source.number, numbers)]
        return Summary(
            np.array(counts),
            Soundness.of(rows),
            (int(np.bitwise_xor.reduce(weighted)), int((weighted & (1 << 24) - 1).sum())),
            repeats.sum(),
            [Spread.of(each, outcome.weight, training) for each in values],
            [
                Names.of(source.category(each), training, source.time_zone, most)
                for each, most in most_names.items()
            ],
            _least(kept(rows.hash, usable)),
            {
                key: LevelCounts.of(rows.usable_ids(key) if most else [], most)
                for key, most in counted.items()
            },
            census_of(rows, axis),
        )

    def merge(one: Summary, other: Summary) -> Summary:
        both = one + other
        counted.update({key: 0 for key, each in both.levels.items() if not each.tables})
        return both

    found = reduce(merge, map(of_batch, rows_of(part, request)))
    for each in found.levels.values():
        each.merge()
    return found


def _least(hashes: Array) -> Array:
    rising = np.sort(hashes)
    return np.append(rising[:1], rising[1:][rising[1:] != rising[:-1]])[:_KEPT_HASHES]
