"""Arrays that wait for the end of a pass."""

import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

from fastr_spark.model.arrays import Array


class Spill:
    """Records of several arrays. The first ones stay in memory, and the rest go to a file."""

    def __init__(self, folder: str, memory_bytes: int) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.memory = np.empty(memory_bytes, np.uint8)
        self.clear()

    def clear(self) -> None:
        self.records: list[list[Array | tuple[tuple[int, ...], np.dtype]]] = []
        self.used = self.file.seek(0)

    def close(self) -> None:
        self.file.close()

    def append(self, arrays: Sequence[Array]) -> None:
        self.records.append([])
        for each in arrays:
            if self.used + each.nbytes <= len(self.memory):
                kept = self.memory[self.used :][: each.nbytes].view(each.dtype).reshape(each.shape)
                kept[...], self.used = each, self.used + -(-each.nbytes // 64) * 64
                self.records[-1].append(kept)
            else:
                self.file.write(each.reshape(-1).data)
                self.records[-1].append((each.shape, each.dtype))

    def __iter__(self) -> Iterator[list[Array]]:
        self.file.seek(0)
        for record in self.records:
            yield [self._read(*each) if isinstance(each, tuple) else each for each in record]

    def _read(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        found = np.empty(shape, dtype)
        self.file.readinto(found.reshape(-1).data)
        return found
