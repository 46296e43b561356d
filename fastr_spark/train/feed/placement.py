"""Which rank works on which rows of a key.

A level's rows go to the rank that owns its weights. A rank that would get too many *lends* its
largest levels. Those are laid end to end and cut into *pieces*, which fill all ranks up evenly.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.routes import grouping
from fastr_spark.train.parallel.tables import Table

_TOLERATED_LOAD = 1.05
_LEAST_LENT_SHARE = 0.01
"""Of a rank's even share of the rows. It bounds the number of pieces."""
# With fewer, a piece's matrix would cost more to send than its rows do to sum.
_LEAST_ROWS_A_WEIGHT = 4
_none = partial(np.zeros, 0, np.int64)


@dataclass(frozen=True)
class Placement:
    """A *slot* is one of this rank's own levels, or after those one of its pieces."""

    group: Group
    own_rows: Array
    """(own levels,): those that stay here. A lent level has none."""
    lent: Array = field(default_factory=_none)
    """The codes of all ranks' lent levels, rising."""
    lent_rows: Array = field(default_factory=_none)
    bounds: Array = field(default_factory=_none)
    """(ranks + 1,): which of the lent rows each rank takes."""

    @classmethod
    def with_owners(cls, table: Table, group: Group) -> "Placement":
        return cls(group, table.staged_rows)

    @classmethod
    def balanced(cls, table: Table, group: Group) -> "Placement":
        """Every rank must call it."""
        rows = table.staged_rows
        loads = group.gathered(np.array([rows.sum()]))
        if loads.max() <= max(_TOLERATED_LOAD * loads.mean(), loads.mean() + switches.EXCESS_ROWS):
            return cls(group, rows)
        slots = _to_lend(rows, table.block.width, even_share=loads.mean())
        offered = group.gathered(np.column_stack([table.codes[slots], rows[slots]]))
        lent, lent_rows = offered[np.argsort(offered[:, 0])].T
        rows[slots] = 0
        kept = group.gathered(np.array([rows.sum()]))
        return cls(group, rows, lent, lent_rows, _filled_evenly(kept, int(lent_rows.sum())))

    @property
    def _lent_here(self) -> Array:
        """(lent levels,): the rows of each that this rank takes."""
        if not len(self.lent):
            return self.lent_rows
        first, stop = self.bounds[self.group.rank : self.group.rank + 2]
        return np.diff(np.clip(np.append(0, self.lent_rows.cumsum()), first, stop))

    @property
    def pieces(self) -> Array:
        """The codes of the levels that this rank has a piece of, rising."""
        return np.asarray(self.lent[self._lent_here > 0], np.int32)

    @property
    def piece_rows(self) -> Array:
        return np.asarray(self._lent_here[self._lent_here > 0])

    @property
    def rows(self) -> Array:
        """(slots,)."""
        return np.append(self.own_rows, self.piece_rows)

    @property
    def lent_slots(self) -> Array:
        """Of this rank's own levels, rising."""
        own = self.lent[self.lent % self.group.size == self.group.rank]
        return np.asarray(own // self.group.size, np.int32)

    def slots_of(self, codes: Array) -> Array:
        """(rows,) int32, for rows that have arrived here."""
        slots = codes // self.group.size
        rows, numbers = _among(codes, self.pieces)
        slots[rows] = len(self.own_rows) + numbers
        return slots

    def ranks_of(self, codes: Array, dealt: Array) -> Array:
        """(rows,): where each goes. Every rank must call it for each batch.

        `dealt` (lent levels,) counts their rows in the batches so far, and is brought up to date.
        """
        ranks = codes % self.group.size
        if not len(self.lent):
            return ranks
        rows, levels = _among(codes, self.lent)
        positions, counts = grouping(levels, len(self.lent))
        by_rank = self.group.gathered(counts[None])
        firsts = self.lent_rows.cumsum() - self.lent_rows + dealt
        firsts += by_rank[: self.group.rank].sum(axis=0)
        places = positions + (firsts - (counts.cumsum() - counts))[levels]
        ranks[rows] = np.searchsorted(self.bounds, places, "right") - 1
        dealt += by_rank.sum(axis=0)
        return ranks


def _among(codes: Array, rising: Array) -> tuple[Array, Array]:
    """The rows whose code is one of `rising`, and which one it is."""
    if not len(rising):
        return _none(), _none()
    rows = np.flatnonzero(np.isin(codes, rising))
    return rows, np.searchsorted(rising, codes[rows])


def _to_lend(rows: Array, width: int, *, even_share: float) -> Array:
    """The slots of the largest levels, until the others have no more than an even share."""
    least = max(_LEAST_LENT_SHARE * even_share, _LEAST_ROWS_A_WEIGHT * width)
    large = np.flatnonzero(rows >= least)
    large = large[np.argsort(-rows[large], kind="stable")]
    left_before = rows.sum() - (rows[large].cumsum() - rows[large])
    return np.asarray(large[left_before > even_share])


def _filled_evenly(kept: Array, total: int) -> Array:
    """(ranks + 1,): bounds that share `total` rows out among the ranks that have kept fewest."""
    heights = (total + np.sort(kept).cumsum()) / np.arange(1, len(kept) + 1)
    taken = np.maximum(heights.min() - kept, 0)
    return np.append(0, np.rint(taken.cumsum())).astype(np.int64)
