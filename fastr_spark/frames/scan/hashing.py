"""Spark's `xxhash64`, for Arrow columns.

Level codes, held-out rows and the names of checkpoints follow it, as they have in every release.
No library hashes whole columns with a seed for each row.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.model.arrays import Array

_P1, _P2, _P3, _P4, _P5 = np.array(
    [
        0x9E3779B185EBCA87,
        0xC2B2AE3D27D4EB4F,
        0x165667B19E3779F9,
        0x85EBCA77C2B2AE63,
        0x27D4EB2F165667C5,
    ],
    np.uint64,
)
_SPARK_SEED = 42
_ROWS_IN_CACHE = 1 << 14


def xxhash64(columns: Iterable[pa.Array | Array]) -> Array:
    """(rows,) int64. Each column's hash seeds the next one's, and a null passes the seed on."""
    arrays = [each if isinstance(each, pa.Array) else pa.array(each) for each in columns]
    found = np.full(len(arrays[0]), _SPARK_SEED, np.uint64)
    for column in arrays:
        if pa.types.is_decimal(column.type):
            column = _unscaled(column)
        is_text = pa.types.is_string(column.type) or pa.types.is_binary(column.type)
        hashed = (_of_texts if is_text else _of_numbers)(column, found)
        known = column.is_valid().to_numpy(zero_copy_only=False) if column.null_count else None
        found = hashed if known is None else np.where(known, hashed, found)
    return found.view(np.int64)


def _unscaled(column: pa.Array) -> pa.Array:
    """Decimals as Spark hashes them: a long, or past 18 digits Java's bytes of the number."""
    data = np.frombuffer(column.buffers()[1] or b"", np.uint8, 16 * len(column), 16 * column.offset)
    data, nulls = data.reshape(-1, 16), column.is_null().to_numpy(zero_copy_only=False)
    if column.type.precision <= 18:
        return pa.array(data.view("<i8")[:, 0], mask=nulls)
    # Big-endian, without the leading bytes that only repeat the sign.
    data = data[:, ::-1]
    sign = np.where(data[:, :1] > 127, 255, 0)
    repeats = (data[:, :-1] == sign) & (data[:, 1:] >> 7 == sign >> 7)
    used = np.arange(16) >= repeats.cumprod(axis=1).sum(axis=1, keepdims=True)
    ends = np.append(0, used.sum(axis=1).cumsum()).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(data[used].tobytes())]
    texts = pa.Array.from_buffers(pa.binary(), len(data), buffers)
    return pc.if_else(pa.array(nulls), None, texts)


def _of_numbers(column: pa.Array, seeds: Array) -> Array:
    if pa.types.is_floating(column.type):
        values = column.to_numpy(zero_copy_only=False) + 0  # Which makes -0.0 into 0.0.
        values[np.isnan(values)] = np.nan
    else:
        whole = column.cast(pa.int64() if column.type.bit_width == 64 else pa.int32())
        values = whole.fill_null(0).to_numpy()
    data = values.view(np.uint8).reshape(len(values), values.itemsize)
    found = np.empty_like(seeds)
    for first in range(0, len(data), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        found[rows] = _of_bytes(data[rows], seeds[rows])
    return found


def _of_texts(column: pa.Array, seeds: Array) -> Array:
    texts, found = column.cast(pa.binary()).fill_null(b""), np.empty_like(seeds)
    lengths = pc.binary_length(texts).to_numpy()
    for length in np.flatnonzero(np.bincount(lengths)):
        rows = np.flatnonzero(lengths == length)
        data = np.frombuffer(texts.take(rows).buffers()[2] or b"", np.uint8, len(rows) * length)
        found[rows] = _of_bytes(data.reshape(len(rows), length), seeds[rows])
    return found


def _rotated(values: Array, bits: int) -> Array:
    return values << np.uint64(bits) | values >> np.uint64(64 - bits)


def _round(total: Array, word: Array) -> Array:
    return _rotated(total + word * _P2, 31) * _P1


def _of_bytes(data: Array, seeds: Array) -> Array:
    """XXH64 of each line of (rows, bytes), as its specification has it."""
    length, at, zero = data.shape[1], 0, np.zeros(1, np.uint64)

    def words(size: int, end: int) -> Iterable[Array]:
        nonlocal at
        while at + size <= end:
            at += size
            yield np.ascontiguousarray(data[:, at - size : at]).view(f"<u{size}")[:, 0]

    found = seeds + _P5
    if length >= 32:
        lanes = [seeds + _P1 + _P2, seeds + _P2, seeds, seeds - _P1]
        for number, word in enumerate(words(8, length - length % 32)):
            lanes[number % 4] = _round(lanes[number % 4], word)
        found = sum(map(_rotated, lanes, (1, 7, 12, 18)), zero)
        for lane in lanes:
            found = (found ^ _round(zero, lane)) * _P1 + _P4
    found += np.uint64(length)
    for word in words(8, length):
        found = _rotated(found ^ _round(zero, word), 27) * _P1 + _P4
    for word in words(4, length):
        found = _rotated(found ^ word.astype(np.uint64) * _P1, 23) * _P2 + _P3
    for word in words(1, length):
        found = _rotated(found ^ word.astype(np.uint64) * _P5, 11) * _P1
    found = (found ^ found >> np.uint64(33)) * _P2
    found = (found ^ found >> np.uint64(29)) * _P3
    return found ^ found >> np.uint64(32)
