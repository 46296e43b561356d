"""What is averaged, and the records in which the steps hand on their sums."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from fastr_spark.model.arrays import Array
from fastr_spark.model.averaging import Averaging
from fastr_spark.model.bases import Basis
from fastr_spark.model.layout import Block, Effect, Side
from fastr_spark.reporting.averages.contrasts import Contrast
from fastr_spark.storage.cells import pack, unpack_column
from fastr_spark.storage.fitted import Fitted

PART, CELL, GROUP, SUMS, LEVEL = "part", "cell", "group", "sums", "level"
RECORD = f"{PART} int, {CELL} long, `{GROUP}` long, {SUMS} binary, {LEVEL} binary"
OF_GROUP = -1
"""The part of a group's own sums. That of a key's sums is its place in `Question.blocks`."""
WEIGHT, SKIPPED, VALUE, VARIANCE, HEAD = range(5)
"""In a group's own sums. Then come its swept weights, their `VARIANCE`, and its gradient."""
NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Question:
    """Each of the `contrasts` gives a line of the answer.

    A curve under the identity link is linear in the weights of the terms that move along it. So it
    takes one contrast, and sums those weights. `swept` then has their bases on the grid, each
    (lines, L), and no row need meet the grid.
    """

    fitted: Fitted
    """As the executors need it."""
    contrasts: Sequence[Contrast]
    averaging: Averaging | None
    blocks: Sequence[Block]
    """The keys whose levels' errors count."""
    swept: Mapping[Basis, Array] = field(default_factory=dict)

    @property
    def lines(self) -> int:
        return max([len(self.contrasts), *map(len, self.swept.values())])

    @cached_property
    def cuts(self) -> list[str]:
        """An ordinal label's. Their gradient follows that of the replicated weights."""
        return list(self.fitted.estimates.constants) if self.fitted.spec.response.levels else []

    @property
    def replicated(self) -> int:
        return len(self.averaging.conditional) if self.averaging else self.fitted.spec.shared.width

    @cached_property
    def swept_places(self) -> dict[Effect, tuple[Array, Array]]:
        """Of each swept term's weights in a group's sums, and of their variances."""
        places, start = {}, HEAD
        for effect in (each for each in self.fitted.spec.effects if each.basis in self.swept):
            weights, variances = np.split(start + np.arange(2 * effect.basis.size), 2)
            places[effect], start = (weights, variances), start + 2 * effect.basis.size
        return places

    @cached_property
    def gradient_start(self) -> int:
        return HEAD + sum(2 * each.basis.size for each in self.swept_places)

    @property
    def group_width(self) -> int:
        return self.gradient_start + self.replicated + len(self.cuts)

    def factor_width(self, side: Side) -> int:
        """Among a level's sums, which have its linear weights and then such a part a side."""
        return side.effect.width if side.effect.basis in self.swept else side.term.dim

    def level_width(self, block: Block) -> int:
        factors = (side for side in block.sides if side.term.factorized)
        return block.linear_width + sum(map(self.factor_width, factors))

    def joined(self, block: Block) -> tuple[int, int]:
        """Where its levels start among the replicated weights, and how many of them are there."""
        key = self.averaging.keys.get(block.name) if self.averaging else None
        return (int(key.span[0]), int(key.span[1])) if key else (0, 0)

    def pattern(self, block: Block) -> Array:
        """(lines, linear width): what turns a gradient of the swept contrast into each line's."""
        pattern = np.ones((self.lines if self.swept else 1, block.linear_width))
        for side in block.sides:
            if side.effect.basis in self.swept and not side.term.factorized:
                pattern[:, side.columns] = self.swept[side.effect.basis]
        return pattern


def records(
    part: int, cells: Array, groups: Array, sums: Array, levels: Array | None = None
) -> pa.RecordBatch:
    """`sums` is (records, ...). `levels` has the covariances and couplings of each one's level."""
    ids = map(pa.array, (np.full(len(cells), part, np.int32), cells, groups))
    levels = np.zeros((len(cells), 0)) if levels is None else levels
    return pa.record_batch(
        [*ids, pack(sums, _dtype(part)), pack(levels)], [PART, CELL, GROUP, SUMS, LEVEL]
    )


def _dtype(part: int) -> str:
    return "<f8" if part == OF_GROUP else "<f4"


def merged(
    batch: pa.RecordBatch, part: int, by: str, shape: tuple[int, int]
) -> tuple[pa.RecordBatch, Array]:
    """The first record of each run of one part, and that run's sums (runs, *shape)."""
    own = batch.filter(pa.array(batch[PART].to_numpy() == part))
    sums = unpack_column(own[SUMS], shape[0] * shape[1], _dtype(part))
    firsts = run_starts(own[by].to_numpy())
    if len(firsts) < len(own):
        own, sums = own.take(firsts), np.add.reduceat(sums, firsts, dtype=np.float64)
    return own, sums.reshape(len(own), *shape)


def run_starts(values: Array) -> Array:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])


def whole_runs(batches: Iterable[pa.RecordBatch], by: str, most: int) -> Iterator[pa.RecordBatch]:
    """Sorted records, in batches of up to `most` runs of the column `by`, of which none is cut."""
    waiting: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        if waiting and waiting[0][by][0] == batch[by][-1]:
            waiting.append(batch)
            continue
        whole = concatenated([*waiting, batch])
        starts = run_starts(whole[by].to_numpy())
        for first, end in pairwise([*starts[:-1:most], starts[-1]]):
            yield whole.slice(first, end - first)
        waiting = [whole.slice(starts[-1])]
    if waiting:
        yield concatenated(waiting)


def concatenated(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    return pa.Table.from_batches(batches).combine_chunks().to_batches()[0]
