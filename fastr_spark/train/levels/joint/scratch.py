"""Arrays that live on a worker's own disk, so that memory need not hold them."""

import math
import tempfile
import weakref
from typing import IO, Any

import numpy as np

from fastr_spark import disks, switches
from fastr_spark.model.arrays import Array

# Each mapped file takes a descriptor, so arrays share large sparse ones.
_FILE_BYTES = 1 << 30


class Scratch:
    def __init__(self, folder: str) -> None:
        self.folder, self.in_memory = folder, 0
        self.file: IO[bytes] | None = None
        self.mapped: Array = np.zeros(0, np.uint8)
        self.taken = 0

    def zeros(self, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self.in_memory + size <= switches.SCRATCH_BYTES or not size:
            self.in_memory += size
            return np.zeros(shape, dtype)
        if self.file is None or self.taken + size > len(self.mapped):
            self.file, self.taken = tempfile.TemporaryFile(dir=self.folder), 0  # noqa: SIM115
            weakref.finalize(self, self.file.close)
            self.mapped = np.asarray(
                np.memmap(self.file, np.uint8, "w+", 0, max(size, _FILE_BYTES))
            )
        disks.reserve(self.file, self.taken, size)
        taken = self.mapped[self.taken : self.taken + size]
        self.taken += -(-size // 64) * 64
        return taken.view(dtype).reshape(shape)

    def keep(self, array: Array) -> Array:
        kept = self.zeros(array.shape, array.dtype)
        kept[...] = array
        return kept
