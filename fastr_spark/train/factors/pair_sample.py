"""A bounded sample of a `vf` term's observed pairs, the same for any number of workers."""

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.layout import Side
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.routes import Route

MOST_PAIRS = 5000
# Multiplying by an odd number permutes the 64-bit integers, so a hash names its pair.
_MIX = 0x9E3779B97F4A7C15
_UNMIX = pow(_MIX, -1, 2**64)


class PairSample:
    """Keeps the pairs with the smallest hashes, which is all of them if they are few."""

    def __init__(self, sides: list[Side]) -> None:
        self.sides = sides
        self.hashes = np.zeros(0, np.uint64)

    def add(self, batch: Columns) -> None:
        first, second = (batch[side.block].astype(np.uint64) for side in self.sides)
        hashes = (first << np.uint64(32) | second) * np.uint64(_MIX)
        if len(self.hashes) == MOST_PAIRS:
            hashes = hashes[hashes < self.hashes[-1]]
        if len(hashes):  # Sorting is several times faster than NumPy's own `unique`.
            both = np.sort(np.concatenate([self.hashes, hashes]))
            self.hashes = both[np.append(True, both[1:] != both[:-1])][:MOST_PAIRS]

    def coefficients(self, state: AdditiveModel) -> Array:
        """(pairs, L): the coefficients of each pair's curve."""
        group = state.group
        everyone = group.gathered(self.hashes.view(np.int64)).view(np.uint64)
        pairs = np.unique(everyone)[:MOST_PAIRS] * np.uint64(_UNMIX)
        product = np.ones(())
        for side, codes in zip(self.sides, divmod(pairs, np.uint64(2**32)), strict=True):
            table = state.tables[side.block]
            route = Route(codes.astype(np.int32), table.block.levels, group)
            product = product * route.fetch(table.rows)[route.inverse][:, side.columns]
        return product.reshape(len(pairs), -1, self.sides[0].term.dim).sum(axis=2)
