"""Users' paths, read as Spark reads them, and file systems that only Spark's JVM reaches."""

import os
import posixpath
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyarrow import fs
from pyspark.sql import SparkSession

from fastr_spark.errors import last_line
from fastr_spark.frames.sessions import is_classic, setting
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
    if spark is None:
        return given
    if _HAS_SCHEME.match(text):
        return _reached(spark, given)
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and _DATABRICKS_MOUNTS.match(given.path):
        return given
    try:
        qualified = _qualified(spark, os.path.expanduser(text))
        if qualified is None:
            return given
        place = _reached(spark, Location.of(qualified))
    except OSError:  # Spark has no such place, as outside a viewfs's mounts.
        return given
    return given if not strict and given.exists() and not place.exists() else place


def _qualified(spark: SparkSession, path: str) -> str | None:
    """None where the default file system is the local one."""
    if is_classic(spark):
        return HadoopFiles(spark).qualified(path)
    # Spark Connect shows the server's Hadoop settings only if they were given as Spark's.
    default = setting(spark, "spark.hadoop.fs.defaultFS", "file:")
    if default.startswith("file:") or not path.startswith("/"):
        return None
    return default.removesuffix("/") + path


def _reached(spark: SparkSession, place: Location) -> Location:
    if place.is_local or not is_classic(spark):
        return place
    if place.scheme == "viewfs":
        return _reached(spark, Location.of(HadoopFiles(spark).mounted(str(place))))
    if not place.is_direct and HadoopFiles(spark).knows(str(place)):
        place.borrow(HadoopFiles(spark))
    return place


class HadoopFiles:
    """The methods of a pyarrow file system that `Location` calls, over whole URIs.

    pyspark has no public way to Hadoop's file systems, so this goes through its gateway.
    """

    def __init__(self, spark: Any) -> None:
        self.package = spark._jvm.org.apache.hadoop.fs
        self.configuration = spark._jsparkSession.sessionState().newHadoopConf()

    @contextmanager
    def _at(self, uri: str) -> Iterator[tuple[Any, Any]]:
        try:
            path = self.package.Path(uri)
            yield path.getFileSystem(self.configuration), path
        except Exception as error:
            if not isinstance(error, Py4JError) and "pyspark" not in type(error).__module__:
                raise
            raise OSError(f"{uri}: {last_line(error)}") from error

    def knows(self, uri: str) -> bool:
        with suppress(OSError), self._at(uri):
            return True
        return False

    def qualified(self, path: str) -> str | None:
        if self.package.FileSystem.getDefaultUri(self.configuration).getScheme() == "file":
            return None
        with self._at(path) as (system, relative):
            return str(system.makeQualified(relative).toString())

    def mounted(self, uri: str) -> str:
        """What a viewfs path stands for, whether or not it exists yet."""
        missing: list[str] = []
        with self._at(uri) as (system, path):
            while not system.exists(path):
                missing.insert(0, path.getName())
                path = path.getParent()
            found = str(system.resolvePath(path).toString())
        if found.startswith("viewfs:"):
            raise OSError(f"{uri} is not under a mount point.")
        return posixpath.join(found, *missing)

    def get_file_info(self, wanted: str | fs.FileSelector) -> Any:
        listing = isinstance(wanted, fs.FileSelector)
        uri = wanted if isinstance(wanted, str) else wanted.base_dir
        with self._at(uri) as (system, path):
            if not system.exists(path):
                return [] if listing else fs.FileInfo(uri, fs.FileType.NotFound)
            if listing:
                return [_info(each) for each in system.listStatus(path)]
            return _info(system.getFileStatus(path))

    def open_input_file(self, uri: str) -> pa.NativeFile:
        with tempfile.TemporaryDirectory() as folder, self._at(uri) as (system, path):
            system.copyToLocalFile(False, path, self.package.Path(f"file://{folder}/copy"), True)
            return pa.OSFile(f"{folder}/copy")

    @contextmanager
    def open_output_stream(self, uri: str, compression: None) -> Iterator[pa.NativeFile]:
        with tempfile.TemporaryDirectory() as folder:
            with pa.OSFile(f"{folder}/copy", "wb") as stream:
                yield stream
            with self._at(uri) as (system, path):
                system.copyFromLocalFile(
                    False, True, self.package.Path(f"file://{folder}/copy"), path
                )

    def create_dir(self, uri: str) -> None:
        with self._at(uri) as (system, path):
            system.mkdirs(path)

    def move(self, uri: str, target: str) -> None:
        with self._at(uri) as (system, path):
            if not system.rename(path, self.package.Path(target)):
                raise OSError(f"{uri} could not be renamed.")

    def delete_file(self, uri: str) -> None:
        with self._at(uri) as (system, path):
            system.delete(path, True)

    delete_dir = delete_file


def _info(status: Any) -> fs.FileInfo:
    kind = fs.FileType.Directory if status.isDirectory() else fs.FileType.File
    return fs.FileInfo(
        status.getPath().toString(),
        kind,
        size=status.getLen(),
        mtime=status.getModificationTime() / 1000,
    )
