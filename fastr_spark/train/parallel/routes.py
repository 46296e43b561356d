"""Level tables sharded by rows: level `code` is row `code // workers` of rank `code % workers`."""

from functools import cached_property

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.parallel.group import Group


def owned_codes(levels: int, group: Group) -> Array:
    return np.arange(group.rank, levels, group.size)


def distinct_codes(codes: Array, levels: int) -> tuple[Array, Array]:
    """The distinct codes, and each code's position among them. No cost grows with `levels`."""
    most = min(len(codes), levels)
    table = np.zeros(1 << (2 * most).bit_length(), np.int32)
    distinct, inverse = np.empty(most, np.int32), np.empty(len(codes), np.int32)
    return distinct[: kernels.deduplicate(codes, table, distinct, inverse)], inverse


def grouping(groups: Array, size: int) -> tuple[Array, Array]:
    """Each item's position in a stable sort by group, and the groups' sizes."""
    counts = np.bincount(groups, minlength=size)
    positions = np.empty(len(groups), np.int64)
    kernels.claim_positions(
        groups.astype(np.int32, copy=False), counts.cumsum() - counts, positions
    )
    return positions, counts


def placed(items: Array, positions: Array, out: Array | None = None) -> Array:
    out = np.empty_like(items) if out is None else out
    out[positions] = items
    return out


class Route:
    """The way between one minibatch and the owners of its levels.

    Making it routes the de-duplicated ids. `fetch` then brings rows here, and `send` takes
    results back. `inverse` (rows,) gives each minibatch row's position among the `count` ids.
    """

    def __init__(self, codes: Array, levels: int, group: Group) -> None:
        self.group, self.levels = group, levels
        distinct, inverse = distinct_codes(codes, levels)
        positions, self.counts_to = grouping(distinct % group.size, group.size)
        self.count = len(distinct)
        self.inverse = positions.astype(np.uint32).take(inverse)
        self.counts_from = group.counts_from(self.counts_to)
        wanted = placed(distinct // group.size, positions)
        self.slots = group.exchange(wanted, self.counts_to, self.counts_from)

    @cached_property
    def touched(self) -> tuple[Array, Array]:
        """This rank's distinct `slots`, and the position of each slot among them."""
        return distinct_codes(self.slots, self.levels)

    def fetch(self, shard: Array, out: Array | None = None) -> Array:
        """(count, ...): the rows of the minibatch's levels, from every rank's shard."""
        asked = shard.take(self.slots, axis=0)
        return self.group.exchange(asked, self.counts_from, self.counts_to, out)

    def send(self, results: Array) -> Array:
        """From (count, ...) here to one line for each of the owner's `slots`, which may repeat."""
        return self.group.exchange(results, self.counts_to, self.counts_from)

    def add(self, results: Array, shard: Array) -> None:
        """Add (count, width) results to the owners' (levels, width) shards."""
        kernels.add_rows(shard, self.slots, self.send(np.ascontiguousarray(results)))

    def summed(self, results: Array) -> Array:
        """(count, width): for each level, the sum of all ranks' results."""
        slots, positions = self.touched
        sums = np.zeros((len(slots), results.shape[1]))
        kernels.add_rows(sums, positions, self.send(results))
        return self.group.exchange(sums[positions], self.counts_from, self.counts_to)

    def totals(self, values: Array) -> Array:
        """(count,): the sum of a value a row, for each level."""
        return np.bincount(self.inverse, values, self.count).astype(np.float64, copy=False)
