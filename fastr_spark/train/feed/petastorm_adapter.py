"""Runs unmodified Petastorm 0.12.1 on current pyarrow, which dropped the API that it calls.

Later Petastorm releases need an old setuptools and end some passes early, hence the pin.
Nothing in pyarrow or numpy is changed, and Petastorm keeps working for its other users.
"""

import sys
import threading
import types
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, Protocol

import pyarrow as pa
from pyarrow import parquet

from fastr_spark.imports import collector_paused

_STAND_INS = {
    "pyarrow.filesystem": ("LocalFileSystem",),
    "petastorm.hdfs.namenode": ("HdfsNamenodeResolver", "HdfsConnector"),
}
_USERS_OF_PARQUET = ("reader", "arrow_reader_worker", "etl.dataset_metadata")
_IMPORTING = threading.Lock()


class Readable(Protocol):
    def open(self) -> pa.NativeFile: ...


def load_petastorm() -> Any:
    with _IMPORTING:
        return _petastorm()


def batch_reader(files: Sequence[Readable]) -> Any:
    """An endless Petastorm reader over the row groups of `files`, in order."""
    return load_petastorm().make_batch_reader(
        # Petastorm misreads `#` and `%20` in a URL, so the real paths travel in the file system.
        "file:///staged",
        filesystem=_Files(files),
        # More threads lose the order.
        workers_count=1,
        shuffle_row_groups=False,
        # A finite number of epochs races at the end of the data; callers count row groups.
        num_epochs=None,
    )


def close_reader(reader: Any) -> None:
    reader.stop()
    reader.join()
    # What it read ahead lies in a cycle, and would pile up until a full garbage collection.
    reader._workers_pool._results_queue.queue.clear()


@dataclass(frozen=True)
class _Files:
    """A file system whose paths are positions in a list."""

    files: Sequence[Readable]

    def open(self, path: str) -> pa.NativeFile:
        return self.files[int(path)].open()


@dataclass(frozen=True)
class _Piece:
    path: str
    open_file_func: Any
    row_group: int | None = None
    partition_keys: tuple[()] = ()

    def get_metadata(self) -> parquet.FileMetaData:
        with self.open_file_func(self.path) as stream:
            return parquet.read_metadata(stream)

    def read(self, columns: set[str], partitions: None) -> pa.Table:
        with self.open_file_func(self.path) as stream:
            file = parquet.ParquetFile(stream)
            return file.read_row_group(self.row_group, sorted(columns), use_threads=False)


class _Dataset:
    # With no metadata, Petastorm never unpickles a stored schema.
    metadata = common_metadata = partitions = None

    def __init__(self, filesystem: _Files) -> None:
        self.fs = filesystem
        self.pieces = [_Piece(str(n), filesystem.open) for n in range(len(filesystem.files))]


class _Overlay:
    """`pyarrow.parquet` as Petastorm knows it, for our files alone."""

    def __getattr__(self, name: str) -> Any:
        return getattr(parquet, name)

    def ParquetDataset(self, path: Any, filesystem: Any = None, **options: Any) -> Any:
        if isinstance(filesystem, _Files):
            return _Dataset(filesystem)
        return parquet.ParquetDataset(path, filesystem=filesystem, **options)

    def ParquetDatasetPiece(self, path: str, open_file_func: Any = None, **options: Any) -> Any:
        ours = isinstance(getattr(open_file_func, "__self__", None), _Files)
        piece = _Piece if ours else parquet.ParquetDatasetPiece
        return piece(path, open_file_func=open_file_func, **options)


@cache
def _petastorm() -> types.ModuleType:
    added = []
    with warnings.catch_warnings(), collector_paused():
        warnings.simplefilter("ignore")
        try:
            import_module("pyarrow.filesystem")
        except ImportError:
            added = [name for name in _STAND_INS if name not in sys.modules]
        for name in added:
            sys.modules[name] = types.ModuleType(name)
            vars(sys.modules[name]).update({each: type(each, (), {}) for each in _STAND_INS[name]})
        try:
            for name in _USERS_OF_PARQUET:
                vars(import_module(f"petastorm.{name}"))["pq"] = _Overlay()
        finally:
            for name in added:
                del sys.modules[name]
    return import_module("petastorm")
