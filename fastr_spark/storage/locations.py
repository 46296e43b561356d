"""Files and folders, on a disk or behind a URI. Files are only ever written whole."""

import json
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

from fastr_spark.errors import StorageError

_URI = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]+):(?://([^/]*))?(/.*)?$", re.DOTALL)
_ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3"}
_OBJECT_STORES = ("s3", "s3a", "s3n", "gs", "gcs")
_COPY_BYTES = 1 << 23
_BORROWED: dict[tuple[str, str], Any] = {}


@dataclass(frozen=True)
class Location:
    """A file or folder. As in Spark, the path is taken literally: `%20` is three characters."""

    scheme: str
    authority: str
    path: str

    @classmethod
    def of(cls, text: str | os.PathLike[str]) -> "Location":
        text = os.fspath(text)
        if not text:
            raise StorageError("The path is empty.")
        match = _URI.match(text)
        if match is None:
            return cls("file", "", os.path.abspath(os.path.expanduser(text)))
        scheme, authority, path = match[1].lower(), match[2] or "", (match[3] or "").rstrip("/")
        if scheme == "dbfs":
            return cls("file", "", path if path.startswith("/Volumes/") else f"/dbfs{path}")
        return cls(scheme, "" if scheme == "file" else authority, path)

    def __truediv__(self, name: str) -> "Location":
        return Location(self.scheme, self.authority, f"{self.path}/{name}")

    def __str__(self) -> str:
        return self.path if self.is_local else f"{self.scheme}://{self.authority}{self.path}"

    @property
    def is_local(self) -> bool:
        """Whether it is on a disk, or a mount. Only then does a task's Python open it."""
        return self.scheme == "file"

    def borrow(self, filesystem: Any) -> None:
        """In this process, reach this scheme and authority through `filesystem`."""
        _BORROWED[self.scheme, self.authority] = filesystem

    @contextmanager
    def borrowing(self, filesystem: Any) -> Iterator[None]:
        self.borrow(filesystem)
        try:
            yield
        finally:
            del _BORROWED[self.scheme, self.authority]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return Location(self.scheme, self.authority, self.path.rpartition("/")[0])

    @property
    def real(self) -> "Location":
        """With links followed."""
        if self.is_local:
            return Location(self.scheme, "", os.path.realpath(self.path or "/").rstrip("/"))
        return self

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place, or lies inside it."""

        def spelt(place: Location) -> str:
            scheme = _ARROW_SCHEMES.get(place.scheme, place.scheme)
            return f"{scheme}://{place.authority}{place.real.path}/"

        return spelt(other).startswith(spelt(self))

    @property
    def spark_path(self) -> str:
        """What Spark writes to."""
        if not self.is_local:
            return str(self)
        if "DATABRICKS_RUNTIME_VERSION" in os.environ and re.match("/(dbfs|Volumes)/", self.path):
            return "dbfs:" + self.path.removeprefix("/dbfs")
        return f"file://{self.path}"

    @property
    def spark_pattern(self) -> str:
        """What Spark reads from; it would take brackets and stars for a pattern."""
        return re.sub(r"([\\*?\[\]{}])", r"\\\1", self.spark_path)

    def _resolved(self) -> tuple[fs.FileSystem, str]:
        if borrowed := _BORROWED.get((self.scheme, self.authority)):
            return borrowed, str(self)
        filesystem, root = _filesystem(self.scheme, self.authority)
        return filesystem, root + self.path

    def info(self) -> fs.FileInfo:
        filesystem, path = self._resolved()
        return filesystem.get_file_info(path)

    def exists(self) -> bool:
        return bool(self.info().type != fs.FileType.NotFound)

    def is_folder(self) -> bool:
        return bool(self.info().type == fs.FileType.Directory)

    def children(self) -> dict[str, fs.FileInfo]:
        """By name, in order. A missing folder has none."""
        filesystem, path = self._resolved()
        found = filesystem.get_file_info(fs.FileSelector(path, allow_not_found=True))
        # Some of fsspec's drivers list all that lies below, however deep.
        depths = [info.path.rstrip("/").count("/") for info in found]
        least = min(depths, default=0)
        own = [info for info, depth in zip(found, depths, strict=True) if depth == least]
        return {info.base_name: info for info in sorted(own, key=lambda info: info.base_name)}

    def parquet_files(self) -> dict[str, int]:
        """Sizes in bytes, by name."""
        return {
            name: info.size
            for name, info in self.children().items()
            if name.endswith(".parquet") and not name.startswith((".", "_"))
        }

    def open(self) -> pa.NativeFile:
        filesystem, path = self._resolved()
        return filesystem.open_input_file(path)

    @contextmanager
    def create(self) -> Iterator[pa.NativeFile]:
        filesystem, path = self._resolved()
        self._make_way()
        with filesystem.open_output_stream(path, compression=None) as stream:
            yield stream

    def _make_way(self) -> None:
        """An object store needs no folders. To make one, Arrow's client would ask for the bucket
        and mark every ancestor, which a role that is limited to a prefix may not do."""
        if self.scheme not in _OBJECT_STORES:
            filesystem, path = self.parent._resolved()
            filesystem.create_dir(path or "/")

    @property
    def _spare(self) -> "Location":
        return self.parent / f".{self.name}.spare"

    def _read(self) -> bytes:
        with self.open() as stream:
            return bytes(stream.read())

    def _write(self, content: bytes) -> None:
        with self.create() as stream:
            stream.write(content)

    def is_published(self) -> bool:
        return self.exists() or self._spare.exists() or self.exists()

    def read_json(self) -> Any:
        """What was last published whole. A writer may finish between two looks, hence the third."""
        for file in () if self.is_local else (self, self._spare):
            with suppress(OSError, ValueError):
                return json.loads(file._read())
        if not self.is_local and not self.exists() and self._spare.exists():
            return json.loads(self._spare._read())
        return json.loads(self._read())

    def publish(self, text: str) -> None:
        """Write a small file so that `read_json` finds all of it, or what was there before.

        HDFS cannot rename onto a file, and flat Azure storage cannot rename at all. So anywhere
        but on a mounted disk, a spare copy is whole for as long as the file itself is not.
        """
        if not self.is_local:
            if self._spare.exists():  # A killed writer may have left it as the only whole copy.
                with suppress(OSError, ValueError):
                    self._restore()
            self._spare._write(text.encode())
            self._write(text.encode())
            self._spare.remove()
            return
        draft = self.parent / f"{self._spare.name}-{uuid.uuid4().hex}"
        try:
            draft._write(text.encode())
            os.replace(draft.path, self.path)
        except BaseException:
            draft.remove()
            raise

    def _restore(self) -> None:
        try:
            json.loads(self._read())
        except (OSError, ValueError):
            self._write(self._spare._read())

    def withdraw(self) -> None:
        """Remove what was published, and what killed writers left of it."""
        for name in self.parent.children():
            if name.startswith(self._spare.name):
                (self.parent / name).remove()
        self.remove()

    def copy_to(self, target: "Location") -> None:
        """Copy a file or a folder, through this process unless a link will do."""
        if self.is_folder():
            for name in self.children():
                (self / name).copy_to(target / name)
        elif not self.link_to(target):
            with self.open() as source, target.create() as stream:
                shutil.copyfileobj(source, stream, _COPY_BYTES)

    def link_to(self, target: "Location") -> bool:
        """Files never change once written, so a hard link is a copy. Returns whether it worked."""
        if self.is_local and target.is_local:
            with suppress(OSError):
                os.makedirs(target.parent.path, exist_ok=True)
                # A link would keep its group, where a new file takes that of its place.
                if os.stat(self.path).st_gid == _group_of_new_files(target.parent.path):
                    os.link(self.path, target.path)
                    return True
        return False

    def move_to(self, target: "Location") -> None:
        """Give a file a new name on the same file system."""
        filesystem, path = self._resolved()
        try:
            target._make_way()
            filesystem.move(path, target._resolved()[1])
        except (NotImplementedError, OSError):
            self.copy_to(target)
            self.remove()

    def remove(self) -> None:
        """Delete a file or a whole folder. Leftovers are harmless, so failures pass."""
        filesystem, path = self._resolved()
        with suppress(OSError):
            if self.is_folder():
                filesystem.delete_dir(path)
            else:
                filesystem.delete_file(path)

    def create_private_folder(self) -> None:
        """On a mounted disk, only its owner may enter it. So may the group, if the folder around it
        is one that a group alone writes to, as for executors that run as another user."""
        if self.is_local:
            os.makedirs(self.parent.path or "/", exist_ok=True)
            writers = os.stat(self.parent.path or "/").st_mode & (stat.S_IWGRP | stat.S_IWOTH)
            with suppress(FileExistsError):
                os.mkdir(self.path, 0o770 if writers == stat.S_IWGRP else 0o700)
        elif hasattr(filesystem := self._resolved()[0], "create_private_dir"):
            filesystem.create_private_dir(str(self))

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            if self.is_local:
                os.rmdir(self.path)
            elif hasattr(filesystem := self._resolved()[0], "delete_empty_dir"):
                filesystem.delete_empty_dir(str(self))


def _group_of_new_files(folder: str) -> int:
    found = os.stat(folder)
    return found.st_gid if found.st_mode & stat.S_ISGID else os.getegid()


@cache
def _filesystem(scheme: str, authority: str) -> tuple[fs.FileSystem, str]:
    """The file system of a URI, and what it puts before a path."""
    if scheme == "file":
        return fs.LocalFileSystem(), ""
    uri = f"{_ARROW_SCHEMES.get(scheme, scheme)}://{quote(authority, safe='@:')}/"
    try:
        filesystem, root = fs.FileSystem.from_uri(uri)
    except (pa.ArrowException, OSError, ValueError, ImportError):
        import fsspec

        try:
            # Spark writes behind its back, so a listing that it kept would be stale.
            other, root = fsspec.core.url_to_fs(uri, use_listings_cache=False)
        except (ValueError, ImportError, OSError) as error:
            raise StorageError(
                f"Neither pyarrow nor fsspec reaches {scheme}:// paths ({error}). Install its "
                "fsspec driver, or give Spark the jar for it."
            ) from error
        filesystem = fs.PyFileSystem(fs.FSSpecHandler(other))
    return filesystem, root.rstrip("/")
