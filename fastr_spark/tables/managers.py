"""Which system manages a folder. Its own record says which files count, and a listing does not."""

from collections.abc import Collection
from contextlib import suppress
from enum import Enum

from fastr_spark.storage.locations import Location


class Manager(Enum):
    DELTA = "a Delta table"
    ICEBERG = "an Iceberg table"
    ICEBERG_IN_A_CATALOG = "an Iceberg table that a catalog manages"
    HUDI = "a Hudi table"
    STREAM = "the sink of a stream"


_MARKS = {"_delta_log": Manager.DELTA, ".hoodie": Manager.HUDI, "_spark_metadata": Manager.STREAM}
_ICEBERG_RECORDS = "metadata"


def manager_of(folder: Location, children: Collection[str] | None = None) -> Manager | None:
    """`children` has the names in the folder, if the caller has listed it."""

    def holds(name: str) -> bool:
        return (folder / name).exists() if children is None else name in children

    for mark, manager in _MARKS.items():
        if holds(mark):
            return manager
    if holds(_ICEBERG_RECORDS) and (folder / _ICEBERG_RECORDS).is_folder():
        records = [name for name in (folder / _ICEBERG_RECORDS).children() if name[0] != "."]
        versions = [name for name in records if ".metadata.json" in name]
        # Without a catalog they are numbered v1, v2 and so on, and the highest counts.
        if any(name.startswith("v") for name in versions):
            return Manager.ICEBERG
        if versions:
            return Manager.ICEBERG_IN_A_CATALOG
    return None


def manager_around(path: Location) -> tuple[Location, Manager] | None:
    """The nearest managed folder that holds `path`."""
    folder = path.real
    while folder.path:
        folder = folder.parent
        with suppress(OSError):  # A role may be limited to a prefix.
            if manager := manager_of(folder):
                return folder, manager
    return None
