"""Some rows of the Parquet files, read as `SparkSource` reads the user's."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.formula.terms import Expression, Variable
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.staging import ARRAY_STEPS, Outcome, Source, Vector

NUMBER, CATEGORY, KEY = "number", "category", "key"


@dataclass(frozen=True)
class Layout:
    """Which column of the files holds what."""

    request: Request
    kinds: Mapping[str, str]
    raw: Mapping[str, str]
    """By the name of a user's column, or of an expression."""
    computed: Mapping[tuple[str, Variable], str]
    """By use and variable: what Spark worked out, since a plain cast would not do."""
    hash: str | None
    """Likewise, for columns of types that `xxhash64` does not take."""
    types: Mapping[str, pa.DataType | None]
    """Every column to read, with the type to read it as, unless any will do."""


class ArrowSource(Source):
    def __init__(self, batch: pa.RecordBatch, layout: Layout, first: int) -> None:
        """`first` is the number of the batch's first row among all."""
        self.batch, self.layout, self.first = batch, layout, first
        self.derived: Mapping[str, Expression] = layout.request.formula.derived
        # A cycle would keep every batch until the garbage collector next runs.
        self.outcome = Outcome(weakref.proxy(self), layout.request.roles)

    def kind(self, name: str) -> str:
        return self.layout.kinds[name]

    def _column(self, name: str) -> pa.Array:
        if name not in self.layout.raw:  # The label of clicks that have none.
            return pa.array(self.constant(self.derived[name].value))
        return self.batch[self.layout.raw[name]]

    def _for(self, use: str, variable: Variable) -> pa.Array:
        if name := self.layout.computed.get((use, variable)):
            return self.batch[name]
        column = self._column(variable.column)
        is_whole = use == KEY and self.kind(variable.column) == "integer"
        return column.cast(pa.int64()) if is_whole else column

    def is_missing(self, name: str) -> Array:
        return _array(self._column(name).is_null(nan_is_null=True))

    def example(self, name: str) -> Array:
        column = self._column(name)
        if self.kind(name) in ("integer", "decimal", "float"):
            return _array(column.cast(pa.float64(), safe=False))
        return column if self.kind(name) == "binary" else column.cast(pa.string())

    def amount(self, name: str, role: str) -> Array:
        return self.number(Variable(name))

    def number(self, variable: Variable, fitted: str | None = None) -> Array:
        column, per_unit = self._for(NUMBER, variable), 1.0
        if pa.types.is_timestamp(column.type):
            column, per_unit = column.cast(pa.int64()), 1e6
        elif pa.types.is_date(column.type):
            column = column.cast(pa.int32())
        values = _array(column.cast(pa.float64(), safe=False))
        return values if per_unit == 1 else values / per_unit

    def category(self, variable: Variable, fitted: str | None = None) -> pa.Array:
        return self._for(CATEGORY, variable).cast(pa.string())

    def key(self, variable: Variable) -> pa.Array:
        column = self._for(KEY, variable)
        # Zero has two signs, and is one level.
        is_float = pa.types.is_floating(column.type)
        return pc.add(column, pa.scalar(0, column.type)) if is_float else column

    def position(self, each: Input) -> Array:
        levels = pa.array(each.levels or (), pa.string())
        return _array(pc.index_in(self.category(each.variable), levels).fill_null(-1))

    def statistic(self, name: str, values: Array) -> float:
        raise NotImplementedError("A statistic is one of all rows, and Spark has found it.")

    def constant(self, value: float | str | None) -> Array:
        return np.full(len(self.batch), value, float)

    def call(self, function: str, *arguments: Array) -> Array:
        return ARRAY_STEPS[function](*arguments)

    @cached_property
    def missing(self) -> dict[str, Array]:
        return {name: self.is_missing(name) for name in self.layout.request.required}

    @cached_property
    def usable(self) -> Array:
        return ~reduce(or_, self.missing.values()) & (self.outcome.weight > 0)

    @cached_property
    def marked(self) -> Array:
        name = self.layout.request.roles.validation
        return self.number(Variable(name)) != 0 if name else np.zeros(len(self.batch), bool)

    @cached_property
    def training(self) -> Array:
        return self.usable & ~self.marked

    @cached_property
    def hash(self) -> Array:
        """Equal for rows that differ only in weight."""
        if self.layout.hash:
            return _array(self.batch[self.layout.hash])
        return xxhash64(map(self._column, self.layout.request.content))


def _array(column: pa.Array) -> Array:
    found: Array = column.to_numpy(zero_copy_only=False)
    return found


def kept(values: Vector, rows: Array) -> Vector:
    """`values[rows]`, of an Arrow array too, without a copy if that is all of them."""
    if rows.all():
        return values
    return values.filter(pa.array(rows)) if isinstance(values, pa.Array) else values[rows]
