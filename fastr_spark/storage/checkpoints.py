"""Checkpoints: one file a rank, and a marker that says they are all there."""

import io
import json
import time
import zipfile
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.storage.locations import Location

FORMAT_VERSION = 1
MARKER = "latest.json"
_MOST_TIME_SHARE = 0.05
_NOTES = "notes"


@dataclass(frozen=True)
class Marker:
    """Which checkpoint is whole."""

    iteration: int
    workers: int

    def file(self, rank: int) -> str:
        return f"iteration-{self.iteration}-rank-{rank}.npz"

    def owners(self, rank: int, size: int) -> range:
        """The earlier ranks whose levels one of `size` ranks reads. Each is read once."""
        return range(rank, self.workers, size)

    def files_for(self, rank: int, size: int) -> list[str]:
        """Every file has the replicated arrays, so a rank without owners borrows one."""
        return list(map(self.file, self.owners(rank, size) or [rank % self.workers]))


class Ranks(Protocol):
    rank: int
    size: int

    def sum(self, values: float) -> Array: ...

    def max(self, values: float) -> Array: ...

    def counts_from(self, counts_to: Array) -> Array: ...

    def exchange(self, items: Array, counts_to: Array, counts_from: Array) -> Array: ...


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
        self.latest: Marker | None = None

    def save_if_due(self, iteration: int, solver: Resumable) -> None:
        """Skips its turn while writing would take over a twentieth of the time."""
        if self.folder is not None and not self.group.max(time.monotonic() < self.next_due):
            started = time.monotonic()
            self.save(iteration, solver)
            self.next_due = started + (time.monotonic() - started) / _MOST_TIME_SHARE

    def save(self, iteration: int, solver: Resumable) -> Marker:
        assert self.folder is not None
        marker, rank = Marker(iteration, self.group.size), self.group.rank
        notes = np.frombuffer(json.dumps(solver.notes()).encode(), np.uint8)
        with (self.folder / marker.file(rank)).create() as stream:
            arrays: dict[str, Any] = solver.arrays() | {_NOTES: notes}
            np.savez(_Unseekable(stream), **arrays)
        self.group.sum(0)
        if rank == 0:
            record = {"format_version": FORMAT_VERSION, **vars(marker)}
            (self.folder / MARKER).publish(json.dumps(record))
        self.group.sum(0)
        if self.latest is not None:
            for owner in self.latest.owners(rank, self.group.size):
                (self.folder / self.latest.file(owner)).remove()
        self.latest = marker
        return marker

    def resume(self, solver: Resumable, source: Location | None) -> int:
        """The iterations already done. If any rank's file is damaged, all start afresh."""
        if source is None:
            return 0
        marker, contents = self._load(source, solver)
        if self.group.max(marker is None) or marker is None:
            return 0
        arrays, stored = solver.arrays(), contents[0]
        if marker.workers != self.group.size:
            sharded = {name: each for name, each in arrays.items() if solver.is_sharded(name)}
            stored = stored | {
                name: self._dealt_again(marker, [each[name] for each in contents], like)
                for name, like in sharded.items()
            }
        if self.group.max(any(stored[name].shape != each.shape for name, each in arrays.items())):
            return 0
        copy_into(arrays, stored)
        solver.restore(json.loads(stored[_NOTES].tobytes()))
        self.latest = marker if source == self.folder else None
        return marker.iteration

    def _load(
        self, source: Location, solver: Resumable
    ) -> tuple[Marker | None, list[dict[str, Array]]]:
        """The arrays in each of this rank's files. The marker is None unless they are whole."""
        arrays, contents = solver.arrays(), []
        try:
            record = (source / MARKER).read_json()
            if record["format_version"] != FORMAT_VERSION:
                return None, []
            marker = Marker(int(record["iteration"]), record.get("workers", self.group.size))
            for name in marker.files_for(self.group.rank, self.group.size):
                with (source / name).open() as stream:
                    contents.append(dict(np.load(stream, allow_pickle=False)))
            if marker.workers == self.group.size:
                contents = list(map(solver.upgraded, contents))
            is_alike = all(
                own[name].shape[1:] == each.shape[1:]
                for own in contents
                for name, each in arrays.items()
            )
        except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile):
            return None, []
        return marker if is_alike else None, contents

    def _dealt_again(self, marker: Marker, shards: list[Array], like: Array) -> Array:
        """This rank's lines of an array, after the number of workers has changed. Each rank sends
        those of its `shards` to their new owners. It is empty if some lines are missing."""
        group, size = self.group, self.group.size
        own = list(zip(marker.owners(group.rank, size), shards, strict=False))
        codes = np.concatenate(
            [np.zeros(0, int), *(n + marker.workers * np.arange(len(each)) for n, each in own)]
        )
        lines = np.concatenate([like[:0], *(each.astype(like.dtype) for _, each in own)])
        order = np.argsort(codes % size, kind="stable")
        counts_to = np.bincount(codes % size, minlength=size)
        counts_from = group.counts_from(counts_to)
        codes = group.exchange(codes[order], counts_to, counts_from)
        lines = group.exchange(lines[order], counts_to, counts_from)
        is_whole = np.array_equal(np.sort(codes // size), np.arange(len(like)))
        return lines[np.argsort(codes)] if is_whole else like[:0]


class _Unseekable(io.RawIOBase):
    """Makes the zip writer go straight through, since shared storage has no random writes."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, data: Any) -> int:
        return int(self.stream.write(data))
