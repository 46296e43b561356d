"""How much memory and local disk a worker may use where it runs."""

import os
import re
import resource
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import psutil

from fastr_spark.disks import local_folder
from fastr_spark.train.feed.sizing import Needs

_MEBIBYTE = 1 << 20
_UNITS = {"b": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40, "": _MEBIBYTE}


@dataclass(frozen=True)
class Room:
    """Memory or disk that up to `slots` workers may have to share."""

    size: float
    slots: int
    advice: str
    firm: bool = True
    """If not, a worker may go past it for as long as the JVM leaves its heap unused."""
    holds: Literal["memory", "disk", "both"] = "memory"
    """It holds both where the local disk is a file system in memory."""

    def taken_by(self, needs: Needs) -> float:
        sizes = {"memory": needs.memory, "disk": needs.disk, "both": needs.memory + needs.disk}
        return sizes[self.holds]

    def share(self, workers: int) -> float:
        return self.size / max(min(workers, self.slots), 1)


def machine_rooms(slots: int, task_cpus: float, whole_cluster: bool) -> list[Room]:
    """The limits of this process. `slots` are the cluster's, and may be on other machines."""
    if not whole_cluster:
        slots = min(slots, max(int((os.cpu_count() or 1) / task_cpus), 1))
    rooms = [Room(psutil.virtual_memory().total, slots, "Use more or larger machines")]
    if (limit := container_limit()) < rooms[0].size:
        rooms.append(Room(limit, slots, "Raise the container's memory limit, or add containers"))
    folder = local_folder()
    if _is_in_memory(folder):
        rooms = [replace(each, holds="both") for each in rooms]
    advice = "Point spark.local.dir at a larger disk, add machines"
    rooms.append(Room(shutil.disk_usage(folder).free, slots, advice, holds="disk"))
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        rooms.append(Room(limit, 1, "Raise or unset spark.executor.pyspark.memory"))
    return rooms


def _is_in_memory(folder: str) -> bool:
    place = Path(folder).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if place.is_relative_to(m.mountpoint)]
    return bool(mounts) and max(mounts, key=lambda m: len(m.mountpoint)).fstype == "tmpfs"


def container_limit(root: Path = Path("/")) -> float:
    """The tightest limit of this process's control group and those above it, in bytes."""
    limits = [float("inf")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # No limit is spelt "max".
                    limits.append(int((mount / group / name).read_text()))
    return min(limits)


def executor_rooms(setting: Callable[[str, str], str], task_cpus: float) -> list[Room]:
    """YARN and Kubernetes kill an executor that, with its Python workers, outgrows its request."""
    master = setting("spark.master", "")
    if not master.startswith(("yarn", "k8s:")):
        return []
    heap = _size(setting("spark.executor.memory", "1g"))
    # Kubernetes gives a Python job 0.4, but only in cluster mode, where Spark then sets this.
    usual = "0.1" if master == "yarn" else setting("spark.kubernetes.memoryOverheadFactor", "0.1")
    least = _size(setting("spark.executor.minMemoryOverhead", "384m"))
    by_factor = max(heap * float(setting("spark.executor.memoryOverheadFactor", usual)), least)
    outside = _size(setting("spark.executor.memoryOverhead", "0")) or by_factor
    outside += _size(setting("spark.executor.pyspark.memory", "0"))
    slots = max(int(int(setting("spark.executor.cores", "1")) / task_cpus), 1)
    advice = "Raise spark.executor.memoryOverhead"
    return [Room(heap + outside, slots, advice), Room(outside, slots, advice, firm=False)]


def _size(text: str) -> float:
    match = re.fullmatch(r"([0-9.]+)\s*([bkmgt]?)i?b?", text.strip().lower())
    return float(match[1]) * _UNITS[match[2]] if match else 0.0
