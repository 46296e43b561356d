"""Level weights, sharded by rows."""

import mmap
import tempfile
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.routes import owned_codes

_COVARIANCE_BYTES, _PART_LEVELS = 1 << 25, 1 << 12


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
        self.rows = np.zeros((size, block.width + with_variances * block.factor_width), np.float32)
        self.embedding = nn.Parameter(torch.from_numpy(self.rows))
        """The same memory as `rows`."""
        self.covariances = np.zeros((size, 2 * with_variances, len(block.pairs[0])), np.float32)
        self.mapping: mmap.mmap | None = None
        self.counts = np.zeros((size, 2))
        self.features = np.zeros((size, 0), np.float32)
        self.feature_weights = np.zeros((0, block.width))

    def keep_covariances_in(self, folder: str) -> None:
        """On disk, if they are large. Nothing reads them before the end."""
        if self.covariances.nbytes > _COVARIANCE_BYTES:
            with tempfile.TemporaryFile(dir=folder) as file:
                file.truncate(self.covariances.nbytes)
                self.mapping = mmap.mmap(file.fileno(), 0)
            self.covariances = np.frombuffer(self.mapping, np.float32).reshape(
                self.covariances.shape
            )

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
        return weights - self.features[slots] @ self.feature_weights.astype(np.float32)

    def deviation_squares(self, columns: slice = slice(None)) -> Array:
        """The sum of the deviations' outer products, over this rank's levels with rows."""
        squares = np.zeros((self.weights[:, columns].shape[1],) * 2)
        for levels in self.parts():
            rows = self.deviations(levels)[:, columns].astype(np.float64)
            rows[self.training_weight[levels] <= 0] = 0
            squares += rows.T @ rows
        return squares
