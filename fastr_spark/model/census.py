"""What a model's rows were like, so that a later fit can tell whether its own have drifted."""

from dataclasses import dataclass, field

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.profile import Spread

TIMELINE = "timeline"
"""The array in which a saved model keeps `Census.timeline`."""
_BINS = 4096


@dataclass(frozen=True)
class TimeAxis:
    """The column that tells a night's new rows from the earlier ones."""

    column: str
    kind: str
    is_certain: bool
    """False for a formula's plain number, which need not be a time at all."""


@dataclass(frozen=True)
class Census:
    """Counts over some rows, which add up. All but `rows` and `nulls` are of the usable ones."""

    rows: int
    usable: int
    nulls: dict[str, int]
    """By column."""
    numbers: dict[str, Spread] = field(default_factory=dict)
    """Of the times, and of the numbers that are neither the label nor a key."""
    label_size: Spread | None = None
    """Of the label without its sign."""
    axis: TimeAxis | None = None
    timeline: Array = field(default_factory=lambda: np.zeros((0, 3)), compare=False, repr=False)
    """(bins, 3): each bin's mean time, its rows, and the sum of their label sizes."""

    def __add__(self, other: "Census") -> "Census":
        columns = self.nulls | other.nulls
        nulls = {name: self.nulls.get(name, 0) + other.nulls.get(name, 0) for name in columns}
        numbers = {n: self.numbers.get(n, Spread()) + each for n, each in other.numbers.items()}
        size = (self.label_size or Spread()) + (other.label_size or Spread())
        return Census(
            rows=self.rows + other.rows,
            usable=self.usable + other.usable,
            nulls=nulls,
            numbers=self.numbers | numbers,
            label_size=size if size.weight else None,
            axis=self.axis,
            timeline=binned(*np.vstack([self.timeline, other.timeline]).T),
        )

    @property
    def times(self) -> Spread | None:
        """Of the axis, if it has any value."""
        return self.numbers.get(self.axis.column) if self.axis else None


def binned(times: Array, rows: Array, sizes: Array) -> Array:
    """A timeline. Its bins are a power of two wide, so those of any parts of the rows nest."""
    span = np.ptp(times) if len(times) else np.nan
    if not np.isfinite(span):
        return np.zeros((0, 3))
    first = times.min()
    width = 2.0 ** np.ceil(np.log2(span / _BINS)) if span else 1.0
    bins = (np.floor(times / width) - np.floor(first / width)).astype(np.int64)
    counts = np.bincount(bins, rows)
    is_filled = counts > 0
    means = first + np.bincount(bins, rows * (times - first))[is_filled] / counts[is_filled]
    return np.column_stack([means, counts[is_filled], np.bincount(bins, sizes)[is_filled]])
