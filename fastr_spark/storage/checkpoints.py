"""Checkpoints: one file a rank, and a marker that says they are all there."""

import io
import json
import time
import zipfile
from typing import Any, Protocol

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.storage.locations import Location

FORMAT_VERSION = 1
MARKER = "latest.json"
_MOST_TIME_SHARE = 0.05
_NOTES = "notes"


class Ranks(Protocol):
    rank: int
    size: int

    def sum(self, values: float) -> Array: ...

    def max(self, values: float) -> Array: ...


def copy_into(targets: dict[str, Array], sources: dict[str, Array]) -> None:
    for name, array in targets.items():
        array[...] = sources[name]


class Resumable(Protocol):
    def arrays(self) -> dict[str, Array]:
        """Restored by writing into them."""

    def is_sharded(self, name: str) -> bool:
        """Whether that array has a line for each of this rank's levels."""

    def upgraded(self, stored: dict[str, Array]) -> dict[str, Array]:
        """The arrays of an earlier release, as this one lays them out."""

    def notes(self) -> dict[str, Any]:
        """The rest of the state, as JSON values."""

    def restore(self, notes: dict[str, Any]) -> None: ...


class Checkpoints:
    """The folder's name is a fingerprint of the data and settings, so no other fit finds it."""

    def __init__(self, folder: Location | None, group: Ranks) -> None:
        self.folder, self.group = folder, group
        self.next_due = 0.0
        self.latest: int | None = None

    def _file(self, folder: Location, iteration: int, rank: int | None = None) -> Location:
        return (
            folder / f"iteration-{iteration}-rank-{self.group.rank if rank is None else rank}.npz"
        )

    def save(self, iteration: int, solver: Resumable) -> None:
        """Skips its turn while writing would take over a twentieth of the time."""
        if self.folder is None or self.group.max(time.monotonic() < self.next_due):
            return
        started = time.monotonic()
        notes = np.frombuffer(json.dumps(solver.notes()).encode(), np.uint8)
        with self._file(self.folder, iteration).create() as stream:
            arrays: dict[str, Any] = solver.arrays() | {_NOTES: notes}
            np.savez(_Unseekable(stream), **arrays)
        self.group.sum(0)
        if self.group.rank == 0:
            marker = {
                "format_version": FORMAT_VERSION,
                "iteration": iteration,
                "workers": self.group.size,
            }
            (self.folder / MARKER).publish(json.dumps(marker))
        self.group.sum(0)
        if self.latest is not None:
            self._file(self.folder, self.latest).remove()
        self.latest = iteration
        self.next_due = started + (time.monotonic() - started) / _MOST_TIME_SHARE

    def resume(self, solver: Resumable) -> int:
        """The iterations already done. If any rank's file is damaged, all start afresh."""
        if self.folder is None:
            return 0
        arrays, iteration, stored = solver.arrays(), 0, {}
        try:
            marker = (self.folder / MARKER).read_json()
            if marker["format_version"] == FORMAT_VERSION:
                stored = solver.upgraded(self._load(self.folder, marker, solver))
                if all(stored[name].shape == array.shape for name, array in arrays.items()):
                    iteration = int(marker["iteration"])
        except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile):
            iteration = 0
        if self.group.max(iteration == 0):
            return 0
        copy_into(arrays, stored)
        solver.restore(json.loads(stored[_NOTES].tobytes()))
        self.latest = iteration
        return iteration

    def _load(
        self, folder: Location, marker: dict[str, int], solver: Resumable
    ) -> dict[str, Array]:
        """This rank's arrays. After a change in the number of workers, every file has some."""
        rank, size = self.group.rank, self.group.size
        earlier, iteration = marker.get("workers", size), marker["iteration"]
        if earlier == size:
            with self._file(folder, iteration).open() as stream:
                return dict(np.load(stream, allow_pickle=False))
        found = {n: np.empty_like(a) for n, a in solver.arrays().items() if solver.is_sharded(n)}
        filled = dict.fromkeys(found, 0)
        for owner in range(earlier):
            with self._file(folder, iteration, owner).open() as stream:
                stored = np.load(stream, allow_pickle=False)
                for name in stored:
                    if name in filled:
                        lines = stored[name]
                        codes = owner + earlier * np.arange(len(lines))
                        own = codes % size == rank
                        found[name][codes[own] // size] = lines[own]
                        filled[name] += int(own.sum())
                    elif owner == 0:
                        found[name] = stored[name]
        if any(count != len(found[name]) for name, count in filled.items()):
            raise ValueError("The files do not hold every level.")
        return found


class _Unseekable(io.RawIOBase):
    """Makes the zip writer go straight through, since shared storage has no random writes."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, data: Any) -> int:
        return int(self.stream.write(data))
