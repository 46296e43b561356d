"""One pass over the rows: what the checks and the binding need to know, as sums that merge."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from fastr_spark.formula import limits
from fastr_spark.formula.terms import Key, Variable
from fastr_spark.frames.rules import Breach, rules_of
from fastr_spark.frames.scan.counts import LevelCounts
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import Part
from fastr_spark.frames.scan.source import ArrowSource, kept
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.profile import Moments

TWIN_SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class Spread:
    """`squares` are summed around the mean, which keeps the variance exact for large values."""

    low: float = np.inf
    high: float = -np.inf
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: Array, weights: Array, rows: Array) -> "Spread":
        known = rows & ~np.isnan(values)
        values, weights = kept(values, known), kept(weights, known)
        if not len(values):
            return cls()
        low, high, weight = values.min(), values.max(), weights.sum()
        if low == high:
            return cls(low, high, weight, low)
        mean = (weights * values).sum() / weight
        return cls(low, high, weight, mean, (weights * (values - mean) ** 2).sum())

    def __add__(self, other: "Spread") -> "Spread":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, away = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        squares = self.squares + other.squares + away * away * self.weight * share
        ends = min(self.low, other.low), max(self.high, other.high)
        return Spread(*ends, weight, self.mean + away * share, squares)

    @property
    def moments(self) -> Moments:
        if not self.weight:
            return Moments(0.0, 0.0, 0.0, 0.0)
        sd = np.sqrt(self.squares / self.weight)
        return Moments(*map(float, (self.low, self.high, self.mean, sd)))


@dataclass(frozen=True)
class Summary:
    counts: Array
    """All rows, the usable, those for training, and those of these with a fractional weight."""
    missing: Array
    """For each required column."""
    breaches: list[Breach]
    checksum: tuple[int, int]
    repeats: float
    spreads: list[Spread]
    """Of the label, the exposure and each number."""
    categories: list[set[str]]
    first_hashes: Array
    levels: Mapping[Key, LevelCounts]

    def __add__(self, other: "Summary") -> "Summary":
        def pairs(name: str) -> Iterable[tuple[Any, Any]]:
            return zip(getattr(self, name), getattr(other, name), strict=True)

        hashes = self.first_hashes
        if len(hashes) < TWIN_SAMPLE_ROWS:
            hashes = np.concatenate([hashes, other.first_hashes])[:TWIN_SAMPLE_ROWS]
        return Summary(
            self.counts + other.counts,
            self.missing + other.missing,
            [a + b for a, b in pairs("breaches")],
            (self.checksum[0] ^ other.checksum[0], self.checksum[1] + other.checksum[1]),
            self.repeats + other.repeats,
            [a + b for a, b in pairs("spreads")],
            [a if len(a) > limits.BASIS_SIZE else a | b for a, b in pairs("categories")],
            hashes,
            {key: each + other.levels[key] for key, each in self.levels.items()},
        )


def summarise(
    part: Part,
    numbers: Sequence[Variable],
    categories: Sequence[Variable],
    most_levels: Mapping[Key, int],
) -> Summary:
    """A key's levels are counted while they are no more than its `most_levels`."""
    counted = dict(most_levels)

    def of_batch(source: ArrowSource) -> Summary:
        request, outcome = source.layout.request, source.outcome
        usable, training = source.usable, source.training
        repeats, weighted = (
            kept(outcome.repeats, training),
            xxhash64([source.hash, _nulled(outcome.weight)]),
        )
        counts = [len(usable), usable.sum(), training.sum(), np.sum(repeats != np.rint(repeats))]
        values = [*outcome.to_summarise(request.family), *map(source.number, numbers)]
        rules = rules_of(source, outcome, request.family.family, list(source.layout.raw), usable)
        texts = (kept(source.category(each), training).drop_null().unique() for each in categories)
        levels = {
            key: LevelCounts.of(
                [kept(source.key(each), usable) for each in key] if most else [], most
            )
            for key, most in counted.items()
        }
        return Summary(
            np.array(counts),
            np.array([each.sum() for each in source.missing.values()]),
            [rule.breach() for rule in rules],
            (int(np.bitwise_xor.reduce(weighted)), int((weighted & (1 << 24) - 1).sum())),
            repeats.sum(),
            [Spread.of(each, outcome.weight, training) for each in values],
            [set(each[: limits.BASIS_SIZE + 1].to_pylist()) for each in texts],
            kept(source.hash, usable)[: max(TWIN_SAMPLE_ROWS * 10 - source.first, 0)][
                :TWIN_SAMPLE_ROWS
            ],
            levels,
        )

    def merge(one: Summary, other: Summary) -> Summary:
        both = one + other
        counted.update({key: 0 for key, each in both.levels.items() if not each.tables})
        return both

    found = reduce(merge, map(of_batch, part.sources()))
    for each in found.levels.values():
        each.merge()
    return found


def _nulled(values: Array) -> pa.Array:
    return pa.array(values, from_pandas=True)
