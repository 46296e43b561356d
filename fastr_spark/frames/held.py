"""Tables that the executors hold on their own disks, for a cluster that shares no storage.

Spark's ALS keeps its factors in the same way. A held folder is one on the driver's disk, with an
empty file for each table's part. So it is listed, moved and removed as any other.
"""

import os
import tempfile
import uuid
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from fastr_spark.errors import StorageError
from fastr_spark.frames.sessions import is_classic
from fastr_spark.storage.locations import Location
from fastr_spark.storage.mirror import Mirror

_SCHEME = "held"
_PARTS: dict[str, DataFrame] = {}
"""By the name of the file that stands for each."""
_BLOCKS: dict[str, Any] = {}


class _HeldFiles(Mirror):
    def delete_dir(self, uri: str) -> None:
        for file in Path(self.local(uri)).rglob("*.parquet"):
            _PARTS.pop(file.name, None)
            if blocks := _BLOCKS.pop(file.name, None):
                with suppress(Exception):  # The session may have ended.
                    blocks.unpersist(False)
        super().delete_dir(uri)


def root() -> Location:
    place = Location(_SCHEME, "", os.path.abspath(tempfile.gettempdir()))
    place.borrow(_HeldFiles(""))
    return place


def is_held(place: Location) -> bool:
    return place.scheme == _SCHEME


def keep(frame: DataFrame, folder: Location) -> None:
    """Work out the rows now, and keep each on two executors, so that one may be lost."""
    file = folder / f"part-{uuid.uuid4().hex}.parquet"
    if not is_classic(frame.sparkSession):
        refer_to(frame.localCheckpoint(storageLevel=StorageLevel.DISK_ONLY_2), file)
        return
    # Before Spark 4, only the JVM takes a storage level. Nor is there a public way to free them.
    kept: Any = frame.localCheckpoint(eager=False)
    blocks = kept._jdf.queryExecution().logical().rdd()
    _BLOCKS[file.name] = blocks
    refer_to(kept, file)
    context: Any = frame.sparkSession.sparkContext
    blocks.persist(context._getJavaStorageLevel(StorageLevel.DISK_ONLY_2))
    blocks.count()


def refer_to(frame: DataFrame, file: Location) -> None:
    """Add rows that cannot change. No other file may have this one's name."""
    with file.create():
        _PARTS[file.name] = frame


def read(folder: Location, schema: StructType) -> DataFrame:
    parts = [_PARTS[name] for name in folder.parquet_files() if name in _PARTS]
    if not parts:
        raise StorageError("The executors no longer hold the model's tables. Fit it again.")

    def in_schema(part: DataFrame) -> DataFrame:
        return part.select(
            *(
                (F.col(each.name) if each.name in part.columns else F.lit(None))
                .cast(each.dataType)
                .alias(each.name)
                for each in schema
            )
        )

    return reduce(lambda one, other: one.union(other), map(in_schema, parts))
