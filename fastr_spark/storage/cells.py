"""A level's numbers as bytes. Spark moves one binary cell far faster than an array of floats."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.model.arrays import Array


def pack(rows: Array, dtype: str = "<f4") -> pa.Array:
    """One binary cell for each line of (levels, ...)."""
    data = np.ascontiguousarray(rows, dtype)
    size = data.itemsize * int(np.prod(data.shape[1:]))
    offsets = np.arange(len(data) + 1, dtype=np.int32) * size
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data.tobytes())]
    return pa.Array.from_buffers(pa.binary(), len(data), buffers)


def unpack(cells: Iterable[bytes], width: int) -> Array:
    """(levels, width), read-only."""
    cells = list(cells)
    return np.frombuffer(b"".join(cells), "<f4").reshape(len(cells), width)


def unpack_column(cells: pa.Array, width: int, dtype: str = "<f4") -> Array:
    """The same for a binary column without nulls, and without a copy."""
    if not len(cells) * width:
        return np.zeros((len(cells), width), dtype)
    cells = cells.cast(pa.binary())
    _, offsets, data = cells.buffers()
    first = int(np.frombuffer(offsets, np.int32)[cells.offset])
    return np.frombuffer(data, dtype, len(cells) * width, first).reshape(len(cells), width)


def write_plainly(table: pa.Table, stream: pa.NativeFile, group_rows: int | None = None) -> None:
    """As Parquet that is only ever read whole, where packing costs more time than it saves."""
    parquet.write_table(
        table, stream, group_rows, compression="none", use_dictionary=False, write_statistics=False
    )
