"""Tonight's rows, parted into those of the earlier model's time and those that are newer."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fastr_spark.formula.terms import Variable
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.census import census_of
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.model.arrays import Array
from fastr_spark.model.census import Census, TimeAxis
from fastr_spark.model.columns.source import Source
from fastr_spark.storage.fitted import Fitted

_Halves = tuple[Census, Census]
IN_NEW_ROWS = " in the new rows"


@dataclass(frozen=True)
class Boundary:
    """Where the earlier model's rows end."""

    axis: TimeAxis | None
    end: float
    is_update: bool
    """An update gets only further rows, where a fit gets all."""

    def times(self, source: Source) -> Array:
        return source.number(Variable(self.axis.column)) if self.axis else np.zeros(source.count)

    def is_new(self, times: Array) -> Array:
        """A row that has lost its time counts as new."""
        return ~(times <= self.end) if self.axis else np.full(len(times), self.is_update)


@dataclass(frozen=True)
class Night:
    earlier: Fitted
    scan: Scan
    request: Request
    boundary: Boundary
    known: Census
    new: Census

    @classmethod
    def counted(cls, earlier: Fitted, scan: Scan, request: Request, *, is_update: bool) -> "Night":
        axis, times = earlier.census.axis, earlier.census.times
        has_axis = axis and axis.column in request.required
        if axis and times and has_axis and scan.snapshot.kinds[axis.column] == axis.kind:
            boundary = Boundary(axis, times.high, is_update)
        else:
            boundary = Boundary(None, 0.0, is_update)

        def of_batch(rows: Rows) -> _Halves:
            is_new = boundary.is_new(boundary.times(rows.source))
            return census_of(rows, boundary.axis, ~is_new), census_of(rows, boundary.axis, is_new)

        def of_part(part: Part) -> _Halves:
            return reduce(_added, map(of_batch, rows_of(part, request)))

        return cls(earlier, scan, request, boundary, *scan.reduce(of_part, _added))

    @cached_property
    def before(self) -> Census:
        return self.earlier.census

    @property
    def repeats_the_past(self) -> bool:
        """Whether the known rows should be the very rows that the earlier model had."""
        axis = self.boundary.axis
        return bool(axis and axis.is_certain and not self.boundary.is_update)

    @property
    def has_same_label(self) -> bool:
        return self.earlier.roles.label.lower() == self.request.roles.label.lower()


def _added(one: _Halves, other: _Halves) -> _Halves:
    return one[0] + other[0], one[1] + other[1]
