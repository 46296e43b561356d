"""Users' paths, read as Spark reads them. On classic Spark, Hadoop serves every URI that it can."""

import os
import re

from pyspark.sql import SparkSession

from fastr_spark.errors import StorageError
from fastr_spark.frames.hadoop_files import HadoopFiles
from fastr_spark.frames.sessions import is_classic, is_on_databricks, is_submitted, setting
from fastr_spark.storage.locations import Location

_HAS_SCHEME = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:(/|$)")
_DATABRICKS_MOUNTS = re.compile(r"/(dbfs|Volumes|Workspace)(/|$)")


def locate(
    spark: SparkSession | None, path: str | os.PathLike[str], strict: bool = False
) -> Location:
    """A path with no scheme is on `fs.defaultFS`, as it is for Spark and MLflow.

    Unless `strict`, one that exists on the driver's disk alone is still found there.
    """
    text, given = os.fspath(path), Location.of(path)
    if given.is_local and is_on_databricks() and _DATABRICKS_MOUNTS.match(given.path):
        if given.path.startswith("/dbfs") and not os.path.isdir("/dbfs"):
            raise StorageError(
                f"Cannot reach {text}, since standard and serverless clusters have no /dbfs. Use a "
                "folder in a volume, /Volumes/..."
            )
        return given
    if _HAS_SCHEME.match(text):
        return _reached(spark, given)
    try:
        place = on_default_file_system(spark, os.path.expanduser(text))
    except OSError:  # Spark has no such place, as outside a viewfs's mounts.
        return given
    if place is None or (not strict and given.exists() and not place.exists()):
        return given
    return place


def on_default_file_system(spark: SparkSession | None, path: str) -> Location | None:
    """None where that is the local one."""
    if hadoop := _hadoop(spark):
        qualified = hadoop.qualified(path)
        return _reached(spark, Location.of(qualified)) if qualified else None
    # Spark Connect shows the server's Hadoop settings only if they were given as Spark's.
    default = setting(spark, "spark.hadoop.fs.defaultFS", "file:") if spark else "file:"
    if default.startswith("file:") or not path.startswith("/"):
        return None
    return Location.of(default.removesuffix("/") + path)


def _hadoop(spark: SparkSession | None) -> HadoopFiles | None:
    if spark is None:
        return HadoopFiles.of_submitted_job() if is_submitted() else None
    return HadoopFiles.of(spark) if is_classic(spark) else None


def _reached(spark: SparkSession | None, place: Location) -> Location:
    if place.is_local or not (hadoop := _hadoop(spark)):
        return place
    if place.scheme == "viewfs":
        return _reached(spark, Location.of(hadoop.mounted(str(place))))
    if hadoop.knows(str(place)):
        place.borrow(hadoop)
    return place
