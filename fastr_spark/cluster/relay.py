"""Checkpoints where the workers reach no shared storage.

Spark stores a stage's output only when the stage ends. So a long fit ends a stage at a checkpoint,
whose files leave as a parcel, and the next stage gets them back with its rows.
"""

import json
import uuid
from contextlib import suppress
from dataclasses import dataclass

from pyspark.sql import SparkSession

from fastr_spark.frames import files
from fastr_spark.frames.parcels import LooseFiles, Parcel
from fastr_spark.storage import checkpoints
from fastr_spark.storage.checkpoints import MARKER, Marker
from fastr_spark.storage.locations import Location

WITHIN_PARCEL = "checkpoint"
PARCEL_FORMAT_VERSION = 2


@dataclass(frozen=True)
class Handover:
    """A checkpoint that Spark can bring to the workers."""

    parcel: Parcel
    folder: Location
    """Where they will find its files."""
    marker: Marker

    def files_for(self, rank: int, size: int) -> list[Location]:
        return [self.folder / name for name in (MARKER, *self.marker.files_for(rank, size))]


def keep(stage: Location, marker: Marker, folder: Location) -> Handover:
    """Make the output of a stage that has paused the latest checkpoint in `folder`."""
    name = f"parcel-{uuid.uuid4().hex}"
    files.move(stage, folder / name)
    record = {"format_version": PARCEL_FORMAT_VERSION, "parcel": name, **vars(marker)}
    (folder / MARKER).publish(json.dumps(record))
    for older in folder.children().keys() - {name, MARKER}:
        (folder / older).remove()
    return Handover(Parcel(folder / name), folder / name / WITHIN_PARCEL, marker)


def latest(spark: SparkSession, folder: Location) -> Handover | None:
    """None if there is no checkpoint, or if Spark cannot read all of it."""
    with suppress(Exception):  # A damaged table can raise nearly anything.
        record = (folder / MARKER).read_json()
        marker = Marker(record["iteration"], record.get("workers") or _count_ranks(folder, record))
        names = (MARKER, *map(marker.file, range(marker.workers)))
        if record["format_version"] == checkpoints.FORMAT_VERSION:
            handover = Handover(LooseFiles(folder, names), folder, marker)
        elif record["format_version"] == PARCEL_FORMAT_VERSION:
            place = folder / record["parcel"]
            handover = Handover(Parcel(place), place / WITHIN_PARCEL, marker)
        else:
            return None
        if {(handover.folder / name).path for name in names} <= handover.parcel.readable(spark):
            return handover
    return None


def _count_ranks(folder: Location, record: dict[str, int]) -> int:
    """The first release's markers do not say."""
    return sum(name.startswith(f"iteration-{record['iteration']}-") for name in folder.children())
