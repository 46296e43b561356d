"""Hadoop's file systems, with Spark's own settings and credentials.

pyspark has no public way to them, so this goes through its gateway.
"""

import io
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyarrow import fs
from pyspark import SparkConf, SparkContext

from fastr_spark.errors import last_line

_READ_BYTES = 1 << 18


class HadoopFiles:
    """The methods of a pyarrow file system that `Location` calls, over whole URIs."""

    def __init__(self, jvm: Any, configuration: Any) -> None:
        self.package, self.configuration = jvm.org.apache.hadoop.fs, configuration
        self.streams = jvm.org.apache.commons.io.IOUtils

    @classmethod
    def of(cls, spark: Any) -> "HadoopFiles":
        return cls(spark._jvm, spark._jsparkSession.sessionState().newHadoopConf())

    @classmethod
    def of_submitted_job(cls) -> "HadoopFiles":
        """Under `spark-submit`, whose JVM is there before any session."""
        SparkContext._ensure_initialized()
        jvm: Any = SparkContext._jvm
        helper = jvm.org.apache.spark.deploy.SparkHadoopUtil.get()
        return cls(jvm, helper.newConfiguration(SparkConf()._jconf))

    @contextmanager
    def _at(self, uri: str) -> Iterator[tuple[Any, Any]]:
        with _as_os_errors(uri):
            path = self.package.Path(uri)
            yield path.getFileSystem(self.configuration), path

    def knows(self, uri: str) -> bool:
        """Whether Spark has a class for the scheme."""
        with suppress(OSError), _as_os_errors(uri):
            self.package.FileSystem.getFileSystemClass(uri.partition(":")[0], self.configuration)
            return True
        return False

    def qualified(self, path: str) -> str | None:
        """None where the default file system is the local one."""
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
        with self._at(uri) as (system, path):
            raw = _Reader(uri, system.open(path), system.getFileStatus(path).getLen(), self.streams)
        return pa.PythonFile(io.BufferedReader(raw, _READ_BYTES), "r")

    @contextmanager
    def open_output_stream(self, uri: str, compression: None) -> Iterator[pa.NativeFile]:
        with tempfile.TemporaryDirectory() as folder:
            with pa.OSFile(f"{folder}/copy", "wb") as stream:
                yield stream
            with self._at(uri) as (system, path):
                local = self.package.Path(f"file://{folder}/copy")
                disk = self.package.FileSystem.getLocal(self.configuration)
                self.package.FileUtil.copy(disk, local, system, path, False, self.configuration)

    def create_dir(self, uri: str) -> None:
        with self._at(uri) as (system, path):
            system.mkdirs(path)

    def create_private_dir(self, uri: str) -> None:
        """Only HDFS has owners to go by."""
        if uri.startswith("hdfs:"):
            with self._at(uri) as (system, path):
                system.mkdirs(path.getParent())
                system.mkdirs(path, self.package.permission.FsPermission("700"))

    def move(self, uri: str, target: str) -> None:
        with self._at(uri) as (system, path):
            destination = self.package.Path(target)
            system.mkdirs(destination.getParent())
            has_moved = system.rename(path, destination)
        if not has_moved:
            raise OSError(f"{uri} could not be renamed.")

    def delete_file(self, uri: str) -> None:
        with self._at(uri) as (system, path):
            system.delete(path, True)

    delete_dir = delete_file

    def delete_empty_dir(self, uri: str) -> None:
        with self._at(uri) as (system, path):
            if system.getFileStatus(path).isDirectory():
                system.delete(path, False)


class _Reader(io.RawIOBase):
    """Fetches only what is read, which of a large input is its first lines."""

    def __init__(self, uri: str, stream: Any, size: int, streams: Any) -> None:
        self.uri, self.stream, self.size, self.streams = uri, stream, size, streams
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self.size - self.position, 32 * _READ_BYTES)
        if count <= 0:
            return 0
        with _as_os_errors(self.uri):
            self.stream.seek(self.position)
            memoryview(buffer).cast("B")[:count] = self.streams.toByteArray(self.stream, count)
        self.position += count
        return count

    def close(self) -> None:
        if not self.closed:
            with suppress(OSError), _as_os_errors(self.uri):
                self.stream.close()
        super().close()


@contextmanager
def _as_os_errors(uri: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not isinstance(error, Py4JError) and "pyspark" not in type(error).__module__:
            raise
        raise OSError(f"{uri}: {last_line(error)}") from error


def _info(status: Any) -> fs.FileInfo:
    kind = fs.FileType.Directory if status.isDirectory() else fs.FileType.File
    return fs.FileInfo(
        status.getPath().toString(),
        kind,
        size=status.getLen(),
        mtime=status.getModificationTime() / 1000,
    )
