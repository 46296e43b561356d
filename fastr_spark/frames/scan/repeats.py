"""Whether rows that are equal came about by chance, or are copies of one observation.

A *cell* is the rows that agree in everything but the label. By chance, a cell's labels differ
about as often as any two do, though perhaps much less where the model is strong. Copies, as a join
leaves them, never differ.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from fastr_spark.formula.terms import columns_of
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.plain import kept

NOTABLE_SHARE = 0.05
"""Of the rows. Fewer repeats change little, whatever they are."""
_SAMPLED = 1 << 14
_MOST_DIFFERING = 0.05
"""Of the disagreement that chance would give. Labels that differ even less often are copies."""
_LEAST_EXPECTED = 30
"""Cells whose labels should have differed. Fewer prove nothing."""


@dataclass(frozen=True)
class Repeats:
    share: float
    """Of the rows: those that equal an earlier one."""
    are_copies: bool = False

    @property
    def are_by_chance(self) -> bool:
        return self.share >= NOTABLE_SHARE and not self.are_copies

    @property
    def cautions(self) -> list[str]:
        if not self.are_copies:
            return []
        return [
            f"About {self.share:.0%} of the rows repeat another one, label and all, which is far "
            "more than chance explains. A join may have copied them. Each copy counts as fresh "
            "evidence, so the fit overfits and its standard errors are too small. Drop the "
            "duplicates, or if they are real observations, count them in a weightCol."
        ]


@dataclass(frozen=True)
class _Sample:
    """The pairs of a cell and a label whose cells have the least hashes, with their rows."""

    cells: Array
    labels: Array
    counts: Array

    @classmethod
    def of(cls, cells: Array, labels: Array, counts: Array) -> "_Sample":
        order = np.lexsort((labels, cells))
        cells, labels = cells[order], labels[order]
        is_new = np.append(True, (np.diff(cells) != 0) | (np.diff(labels) != 0))[: len(cells)]
        sums = np.bincount(is_new.cumsum() - 1, counts[order])
        return cls(cells[is_new][:_SAMPLED], labels[is_new][:_SAMPLED], sums[:_SAMPLED])

    def __add__(self, other: "_Sample") -> "_Sample":
        return _Sample.of(*map(np.append, vars(self).values(), vars(other).values()))

    def repeats(self) -> Repeats:
        rows = self.counts.sum()
        if not rows:
            return Repeats(0.0)
        share = float(1 - len(self.counts) / rows)
        cell = np.unique(self.cells, return_inverse=True)[1]
        sizes = np.bincount(cell, self.counts)
        equal_pairs = np.bincount(cell, self.counts * (self.counts - 1))
        shared = sizes > 1
        differing = np.sum(1 - equal_pairs[shared] / (sizes * (sizes - 1))[shared])
        label_shares = (
            np.bincount(np.unique(self.labels, return_inverse=True)[1], self.counts) / rows
        )
        expected = shared.sum() * (1 - label_shares @ label_shares)
        hardly_differ = expected >= _LEAST_EXPECTED and differing < _MOST_DIFFERING * expected
        # A large cell has many labels. Copies show there if all counts share a factor.
        in_multiples = np.gcd.reduce(self.counts.astype(int)) > 1
        are_copies = hardly_differ or (in_multiples and len(self.counts) >= _LEAST_EXPECTED)
        return Repeats(share, bool(are_copies and share >= NOTABLE_SHARE))


def find_repeats(scan: Scan, request: Request) -> Repeats:
    """By one more scan, from a sample of whole cells."""
    outcome = columns_of([request.roles.label], request.formula.derived)
    others = [name for name in request.content if name not in outcome]

    def of_batch(rows: Rows) -> _Sample:
        nothing = pa.array(np.zeros(rows.source.count, np.int64))
        cells = xxhash64([nothing, *(rows.source.plain(name).values for name in others)])
        cells, labels = kept(cells, rows.usable), kept(rows.outcome.label, rows.usable)
        return _Sample.of(cells, labels, np.ones(len(cells)))

    def of_part(part: Part) -> _Sample:
        return reduce(_Sample.__add__, map(of_batch, rows_of(part, request)))

    return scan.reduce(of_part, _Sample.__add__).repeats()
