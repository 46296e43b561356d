"""One fit's folders under `workDir`, or wherever `cluster.homes` puts them.

fit-ID/owner.json   the process that needs the folder; written again every hour
fit-ID/staging/     copied input, level index, staged rows; gone when the fit ends
fit-ID/tables/      the fitted level tables; gone when nothing reads them, or this process ends
checkpoint-PRINT/   gone when a fit with this fingerprint succeeds
"""

import atexit
import hashlib
import json
import os
import re
import socket
import threading
import time
import uuid
import weakref
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import psutil

from fastr_spark.model.estimates import Progress
from fastr_spark.storage import leases
from fastr_spark.storage.locations import Location

_RUN = re.compile(r"fit-[0-9a-f]{32}")
_FINGERPRINT = "fingerprint"
_OWNER, _TABLES = "owner.json", "tables"
_HEARTBEAT_SECONDS = 3600
_NOTE_SECONDS = 30
"""Off a mount, where writing a file can take longer than a sweep."""
_ABANDONED_SECONDS = 7 * 86400


class Workspace:
    def __init__(self, root: Location, *, is_resumable: bool = True) -> None:
        """A fit is resumable in a folder that the user has chosen, and so will choose again."""
        self.id = uuid.uuid4().hex
        self.root, self.is_resumable = root, is_resumable
        self.folder = self.root / f"fit-{self.id}"
        self.staging, self.tables = self.folder / "staging", self.folder / _TABLES
        self._lease = leases.lease_on(self.tables)
        self.progress = self.staging / "progress"
        self.checkpoints: Location | None = None
        self._next_note = 0.0
        self.predecessors: dict[Location, list[str]] = {}

    def __enter__(self) -> "Workspace":
        with suppress(OSError):  # The first real write says what is wrong with the folder.
            self.folder.create_private_folder()
            _OWNED.add(self.folder)
            weakref.finalize(self._lease, _OWNED.remove_if_never_read, self.folder).atexit = False
            _OWNED.remove_unneeded()
            for name in filter(_RUN.fullmatch, self.root.children()):
                if _is_abandoned(self.root / name):
                    (self.root / name).remove()
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        self.staging.remove()
        if failure or not self.tables.exists():
            release(self.folder)
        if self.checkpoints and failure:
            self.checkpoints.remove_if_empty()
        elif self.checkpoints:
            self.checkpoints.remove()
        for folder, progress in self.predecessors.items():
            # One that has moved on in the meantime is alive, and cleans up after itself.
            staging = folder / "staging"
            if (
                not failure
                and staging.exists()
                and list((staging / "progress").children()) == progress
            ):
                folder.remove()

    def note(self, progress: Progress) -> None:
        """So that a rerun on another machine can tell whether this fit is still alive."""
        is_due = self.root.is_local or time.monotonic() > self._next_note
        if self.is_resumable and is_due:
            self._next_note = time.monotonic() + _NOTE_SECONDS
            with suppress(OSError):
                file = self.progress / f"{progress.iteration:06d}.json"
                file.publish(json.dumps(asdict(progress)))

    def claim(self, identity: str) -> None:
        """Find the checkpoints of a fit with this identity, and its tries on other machines."""
        if not self.is_resumable:
            return
        fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:32]
        self.checkpoints = self.root / f"checkpoint-{fingerprint}"
        self.checkpoints.create_private_folder()
        for name in filter(_RUN.fullmatch, self.root.children()):
            staging = self.root / name / "staging"
            if (staging / f"{_FINGERPRINT}-{fingerprint}").exists():
                self.predecessors[staging.parent] = list((staging / "progress").children())
        (self.staging / f"{_FINGERPRINT}-{fingerprint}").publish("")


class _Owned:
    """The folders of this process. It marks them as alive, and removes them when it ends."""

    def __init__(self) -> None:
        self.folders: dict[Location, int] = {}
        self.lock, self.beating = threading.RLock(), False
        atexit.register(self.remove_all)

    def add(self, folder: Location) -> None:
        with self.lock:
            self.folders[folder] = os.getpid()
            leases.watch(folder / _TABLES)
            if not self.beating:
                self.beating = True
                threading.Thread(target=self._beat, daemon=True).start()
        (folder / _OWNER).publish(json.dumps(_this_process()))

    def _beat(self) -> None:
        while True:
            time.sleep(_HEARTBEAT_SECONDS)
            with self.lock:
                for folder in list(self.folders):
                    with suppress(OSError):
                        if folder.exists():
                            (folder / _OWNER).publish(json.dumps(_this_process()))

    def remove_if_never_read(self, folder: Location) -> None:
        """The garbage collector calls this at any moment, so it must not talk to Spark."""
        is_own = self.folders.get(folder) == os.getpid()
        tables = folder / _TABLES
        if is_own and folder.is_local and not (leases.was_read(tables) or leases.has_model(tables)):
            release(folder)

    def remove_unneeded(self) -> None:
        for folder, process in list(self.folders.items()):
            if process == os.getpid() and not leases.is_needed(folder / _TABLES):
                release(folder)

    def remove_all(self) -> None:
        for folder, process in list(self.folders.items()):
            if process == os.getpid():  # Not in a fork.
                release(folder)
                if folder.parent.name.endswith(".work"):
                    folder.parent.remove_if_empty()


_OWNED = _Owned()


def release(folder: Location) -> None:
    """Remove a fit's folder, tables and all."""
    with _OWNED.lock:
        _OWNED.folders.pop(folder, None)
    leases.forget(folder / _TABLES)
    folder.remove()


def _this_process() -> dict[str, Any]:
    return {"machine": _machine(), "pid": os.getpid()}


def _machine() -> str:
    """Equal for two processes only if a process id means the same to both."""
    parts = [socket.gethostname()]
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        parts += [boot.read().strip(), os.readlink("/proc/self/ns/pid")]
    return " ".join(parts)


def _is_abandoned(folder: Location) -> bool:
    """Whether its process has ended on this machine, or has been silent for a week."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        owner = (folder / _OWNER).read_json()
        if owner["machine"] == _machine() and not psutil.pid_exists(owner["pid"]):
            return True
    with suppress(OSError):
        found = folder.children() | (folder / "staging").children()
        # Object stores keep no time for folders, so those without an owner go by a table's files.
        found |= (folder / _TABLES / "key0").children()
        times = [info.mtime.timestamp() for info in found.values() if info.mtime]
        ours = found.keys() & {_OWNER, "staging", _TABLES}
        return bool(ours and times) and time.time() - max(times) > _ABANDONED_SECONDS
    return False
