"""Arrays that live on a worker's own disk, so that memory need not hold them."""

import math
import tempfile
from typing import Any

import numpy as np

from fastr_spark import switches
from fastr_spark.model.arrays import Array

# Each mapped file takes a descriptor, so arrays share large sparse ones.
_FILE_BYTES = 1 << 30


class Scratch:
    def __init__(self, folder: str) -> None:
        self.folder, self.in_memory = folder, 0
        self.free: Array = np.zeros(0, np.uint8)

    def zeros(self, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self.in_memory + size <= switches.SCRATCH_BYTES or not size:
            self.in_memory += size
            return np.zeros(shape, dtype)
        if size > len(self.free):
            with tempfile.TemporaryFile(dir=self.folder) as file:
                self.free = np.asarray(np.memmap(file, np.uint8, "w+", 0, max(size, _FILE_BYTES)))
        taken, self.free = self.free[:size], self.free[-(-size // 64) * 64 :]
        return taken.view(dtype).reshape(shape)

    def keep(self, array: Array) -> Array:
        kept = self.zeros(array.shape, array.dtype)
        kept[...] = array
        return kept
