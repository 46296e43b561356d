"""A shared folder, through which the workers of one attempt and their driver speak."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fastr_spark.errors import ClusterError
from fastr_spark.storage.locations import Location

INTERFACE = "GLOO_SOCKET_IFNAME"
OPEN_PORTS = (
    f"Executors must reach each other on any TCP port; {INTERFACE} picks the network interface."
)


@dataclass(frozen=True)
class Meeting:
    """A new shared folder, in which `size` workers find each other within `seconds`.

    Spark's `allGather` is for barrier stages alone, takes a second, and before Spark 3.5.3 leaves
    a thread behind that keeps `spark-submit` from ever ending.
    """

    folder: Location
    size: int
    seconds: float = 90.0
    silence: float = 60.0
    """After so many seconds without a sign of life, a worker counts as lost."""

    def post(self, name: str, message: Any) -> None:
        (self.folder / f"{name}.json").publish(json.dumps(message))

    def read(self, name: str) -> Any:
        return (self.folder / f"{name}.json").read_json()

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.json").exists()

    def absent(self) -> list[int]:
        names = self.folder.children()
        return [rank for rank in range(self.size) if f"host-{rank}.json" not in names]

    def failure(self, kind: str = "failed-") -> str | None:
        """Why a worker gave up, if one did."""
        for name in self.folder.children():
            if name.startswith(kind):
                with suppress(OSError, ValueError):
                    return str((self.folder / name).read_json())
        return None

    def collect(self, names: Sequence[str], deadline: float) -> list[Any]:
        files = [f"{name}.json" for name in names]
        while not set(files) <= self.folder.children().keys():
            if problem := self.failure():
                raise ClusterError(problem)
            if time.monotonic() > deadline:
                raise ClusterError(self.why_not_met())
            time.sleep(0.05 if self.folder.is_local else 0.5)
        return list(map(self.read, names))

    def why_not_met(self) -> str:
        absent = self.absent()
        if not absent:
            return f"The {self.size} workers started, but did not connect in time. {OPEN_PORTS}"
        return (
            f"Only {self.size - len(absent)} of {self.size} workers reported within "
            f"{self.seconds:.0f} seconds. The others got no task slot, or do not see "
            f"{self.folder}. Free the cluster of other jobs, lower numWorkers, or wait longer by "
            "raising the Spark setting spark.fastr.meetingSeconds."
        )
