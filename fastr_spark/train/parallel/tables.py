"""Level weights, sharded by rows."""

import math
import mmap
import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import nn

from fastr_spark import disks, switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block
from fastr_spark.model.ranges import empty_ranges
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.categories import WideAttribute
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.routes import owned_codes

_PART_LEVELS = 1 << 12


class Table(nn.Module):
    """This rank's shard of one key's embedding table. Its gradient is sparse.

    `rows` (levels, width [+ factor width]) is what a lookup fetches: the weights and, under
    newton, the factors' posterior variances.
    """

    def __init__(self, block: Block, group: Group, with_variances: bool) -> None:
        super().__init__()
        self.block = block
        self.codes = owned_codes(block.levels, group)
        size = len(self.codes)
        variances = block.factor_width if with_variances else 0
        self.rows = np.zeros((size, block.width + variances), np.float32)
        self.embedding = nn.Parameter(torch.from_numpy(self.rows))
        """The same memory as `rows`."""
        self.with_variances = with_variances
        self.folder: str | None = None
        self.mapping: mmap.mmap | None = None
        self.counts = np.zeros((size, 2))
        self.ranges = empty_ranges(size, block.ranged)
        self.couplings = np.zeros((size, 0), np.float32)
        self.features = np.zeros((size, 0), np.float32)
        self.feature_weights = np.zeros((0, block.width))
        self.dense: Array | slice = slice(None)
        """The lines of `feature_weights` that `features` meet. The others are those of `wide`."""
        self.wide: list[WideAttribute] = []
        self.memory: Callable[[Array], list[bytes | None]] | None = None
        """From slots to their cells, if the model remembers events."""

    @cached_property
    def covariances(self) -> Array:
        """(levels, 2 or 0, pairs). Large ones lie in `folder`, since only the end reads them."""
        shape = len(self.codes), 2 if self.with_variances else 0, len(self.block.pairs[0])
        if 4 * math.prod(shape) <= switches.COVARIANCE_BYTES:
            return np.zeros(shape, np.float32)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            file.truncate(4 * math.prod(shape))
            disks.reserve(file, 0, 4 * math.prod(shape))
            self.mapping = mmap.mmap(file.fileno(), 0)
        return np.frombuffer(self.mapping, np.float32).reshape(shape)

    def spare_memory(self) -> None:
        """Hand the covariances that were just used back to their file."""
        if self.mapping is not None:
            self.mapping.madvise(mmap.MADV_DONTNEED)

    def parts(self) -> Iterator[slice]:
        """The levels, so few at a time that work on them takes little memory."""
        for levels in slices(len(self.codes), _PART_LEVELS):
            yield levels
            self.spare_memory()

    @property
    def weights(self) -> Array:
        return self.rows[:, : self.block.width]

    @property
    def factor_variances(self) -> Array:
        return self.rows[:, self.block.width :]

    @property
    def staged_rows(self) -> Array:
        return self.counts[:, 0].astype(np.int64)

    @property
    def training_weight(self) -> Array:
        return self.counts[:, 1]

    def deviations(self, slots: slice | Array) -> Array:
        """(levels, width): the weights less their prior means."""
        rows = self.rows[slots] if isinstance(slots, slice) else self.rows.take(slots, axis=0)
        weights = rows[:, : self.block.width]
        if not self.features.shape[1]:
            return weights
        return weights - self.prior_means(slots)

    def prior_means(self, slots: slice | Array) -> Array:
        means = self.features[slots] @ self.feature_weights[self.dense].astype(np.float32)
        return sum((e.values(self.feature_weights[e.rows], slots) for e in self.wide), means)

    def deviation_squares(self, columns: slice = slice(None)) -> Array:
        """The sum of the deviations' outer products, over this rank's levels with rows."""
        squares = np.zeros((self.weights[:, columns].shape[1],) * 2)
        for levels in self.parts():
            rows = self.deviations(levels)[:, columns].astype(np.float64)
            rows[self.training_weight[levels] <= 0] = 0
            squares += rows.T @ rows
        return squares
