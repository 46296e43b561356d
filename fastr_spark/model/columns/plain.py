"""Columns in their plain form, which no session setting, file format or time zone can change.

It is an Arrow array of the column's own type, but that a date is its int32 days since 1970, a
timestamp its int64 microseconds, and text has no collation. `kind` says what the numbers mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import clocks
from fastr_spark.model.columns.inputs import NUMBER_KINDS, TIME_KINDS

LEVEL_TYPES = {
    "integer": pa.int64(),
    "float": pa.float64(),
    "decimal": pa.decimal128(38, 18),
    "string": pa.string(),
    "binary": pa.binary(),
    "boolean": pa.bool_(),
    "date": pa.int32(),
    "timestamp": pa.int64(),
    "timestamp_ntz": pa.int64(),
}
"""What a column of another kind is turned into, to match levels of each kind."""

_WHOLE_DOUBLES = 2.0**53
"""From here on, one double stands for several whole numbers."""


@dataclass(frozen=True)
class Plain:
    kind: str
    values: pa.Array

    @property
    def missing(self) -> Array:
        """(rows,): null or NaN."""
        return to_numpy(self.values.is_null(nan_is_null=True))

    def doubles(self) -> Array:
        """(rows,), with NaN for a null. Dates count days, and timestamps seconds."""
        # Arrow rounds a decimal's text to the nearest double, but not the decimal itself.
        values = self.values.cast(pa.string()) if self.kind == "decimal" else self.values
        found = to_numpy(values.cast(pa.float64(), safe=False))
        return found / clocks.SECOND if self.kind.startswith("timestamp") else found

    def has_rounded(self, kind: str) -> bool:
        """Whether it has doubles too large to name one level of that kind."""
        is_exact = kind in ("integer", "decimal")
        return (
            is_exact
            and self.kind == "float"
            and bool((abs(self.doubles()) >= _WHOLE_DOUBLES).any())
        )

    def clock(self, zone: str) -> Array:
        """(rows,): microseconds since 1970 on the local clock. A null gives any time."""
        counts = to_numpy(self.values.cast(pa.int64()).fill_null(0))
        if self.kind == "date":
            return counts * clocks.DAY
        return clocks.to_clock(counts, zone) if self.kind == "timestamp" else counts

    def mapped(self, function: Callable[[Any], Any], into: pa.DataType | None) -> pa.Array:
        """`function` sees each distinct value once, and no null."""
        if self.values.null_count == len(self.values):
            return pa.nulls(len(self.values), into)
        encoded = self.values.dictionary_encode()
        distinct = pa.array([*map(function, encoded.dictionary.to_pylist())], into)
        return distinct.take(encoded.indices)

    def as_kind(self, kind: str, zone: str) -> "Plain":
        """The same values as levels of `kind`, and null where that has none such."""
        if self.kind == "null":
            return Plain(kind, pa.nulls(len(self.values), LEVEL_TYPES[kind]))
        if kind == "float":
            values = to_numpy(self.values) if self.kind == "float" else self.doubles()
            # Zero has two signs, and is one level.
            return Plain(kind, pa.array(values + values.dtype.type(0), from_pandas=True))
        if kind == self.kind:
            return Plain(kind, self.values.cast(pa.int64())) if kind == "integer" else self
        if kind in TIME_KINDS:
            return Plain(kind, self._as_time(kind, zone))
        if (self.kind, kind) == ("float", "integer"):
            values = self.doubles()
            exact = (np.abs(values) < _WHOLE_DOUBLES) & (values == np.rint(values))
            return Plain(kind, pa.array(np.where(exact, values, 0).astype(np.int64), mask=~exact))
        assert self.kind in NUMBER_KINDS
        convert = _as_long if kind == "integer" else _as_decimal
        return Plain(kind, self.mapped(convert, LEVEL_TYPES[kind]))

    def _as_time(self, kind: str, zone: str) -> pa.Array:
        counts = self.clock(zone)
        if kind == "date":
            counts = counts // clocks.DAY
        elif kind == "timestamp":
            counts = clocks.to_instants(counts, zone)
        return pa.array(counts, LEVEL_TYPES[kind], mask=self.missing)


def _as_long(value: Decimal) -> int | None:
    return int(value) if value == int(value) and -(2**63) <= value < 2**63 else None


def _as_decimal(value: int | float) -> Decimal | None:
    if isinstance(value, int):
        return Decimal(value)
    if not abs(value) < _WHOLE_DOUBLES:
        return None
    found = Decimal(repr(value))
    return found if int(found.as_tuple().exponent) >= -LEVEL_TYPES["decimal"].scale else None


def plain_of(array: pa.Array | pa.ChunkedArray) -> Plain:
    """Of any Arrow array. A `TypeError` says that no model takes its type."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    found, types = array.type, pa.types
    if array.null_count == len(array):
        return Plain("null", pa.nulls(len(array)))
    if types.is_timestamp(found):
        micros = array.cast(pa.timestamp("us", found.tz), safe=False).cast(pa.int64())
        return Plain("timestamp" if found.tz else "timestamp_ntz", micros)
    if types.is_date(found):
        return Plain("date", array.cast(pa.date32()).cast(pa.int32()))
    if found == pa.uint64() and pc.max(array).as_py() >= 2**63:
        return Plain("decimal", array.cast(pa.decimal128(20, 0)))
    if found == pa.float16():
        return Plain("float", pa.array(to_numpy(array).astype(np.float32), from_pandas=True))
    if str(found) in ("string", "large_string", "string_view"):
        return Plain("string", array.cast(pa.string()))
    if str(found) in ("binary", "large_binary", "binary_view") or types.is_fixed_size_binary(found):
        return Plain("binary", array.cast(pa.binary()))
    tests = {
        "integer": types.is_integer,
        "float": types.is_floating,
        "decimal": types.is_decimal,
        "boolean": types.is_boolean,
    }
    for kind, test in tests.items():
        if test(found):
            return Plain(kind, array)
    raise TypeError(f"no model takes {found} values")


def to_numpy(array: pa.Array) -> Array:
    found: Array = array.to_numpy(zero_copy_only=False)
    return found


def kept(values: Any, rows: Array) -> Any:
    """`values[rows]`, of an Arrow array too, without a copy if that is all of them."""
    if rows.all():
        return values
    return values.filter(pa.array(rows)) if isinstance(values, pa.Array) else values[rows]
