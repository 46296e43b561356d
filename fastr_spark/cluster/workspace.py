"""One fit's folders under `workDir`.

fit-ID/staging/     copied input, level index, staged rows; gone when the fit ends
fit-ID/tables/      the fitted level tables; gone when this Python process ends
checkpoint-PRINT/   gone when a fit with this fingerprint succeeds
"""

import atexit
import hashlib
import os
import re
import tempfile
import time
import uuid

from fastr_spark.cluster.storage import Location

_RUN = re.compile(r"fit-[0-9a-f]{32}")
_FINGERPRINT = "fingerprint"
_ABANDONED_SECONDS = 7 * 86400


class Workspace:
    def __init__(self, work_dir: str | None) -> None:
        self.id = uuid.uuid4().hex
        self.resumable = work_dir is not None
        self.root = Location.of(work_dir or tempfile.gettempdir())
        self.folder = self.root / f"fit-{self.id}"
        self.staging, self.tables = self.folder / "staging", self.folder / "tables"
        self.progress = self.staging / "progress"
        self.checkpoints: Location | None = None
        self.predecessors: dict[Location, list[str]] = {}

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        self.staging.remove()
        if failure or not self.tables.exists():
            self.folder.remove()
        else:
            atexit.register(_remove_if_ours, self.folder, os.getpid())
        if not failure and self.checkpoints:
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

    def claim(self, identity: str) -> None:
        """Find the checkpoints of a fit with this identity, and what killed drivers left behind."""
        if not self.resumable:
            return
        fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:32]
        self.checkpoints = self.root / f"checkpoint-{fingerprint}"
        for name in filter(_RUN.fullmatch, self.root.children()):
            staging = self.root / name / "staging"
            found = staging.children()
            times = [info.mtime.timestamp() for info in found.values() if info.mtime]
            abandoned = bool(times) and time.time() - max(times) > _ABANDONED_SECONDS
            if abandoned or f"{_FINGERPRINT}-{fingerprint}" in found:
                self.predecessors[staging.parent] = list((staging / "progress").children())
        (self.staging / f"{_FINGERPRINT}-{fingerprint}").publish("")


def _remove_if_ours(folder: Location, process: int) -> None:
    if os.getpid() == process:
        folder.remove()
