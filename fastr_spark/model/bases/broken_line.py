"""Straight pieces between knots, in which the filters store a series's trend and seasons."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import OneInput

# Months differ in length, so the same day of each lies at a slightly different phase.
_NEAR = 0.12


@dataclass(frozen=True)
class BrokenLine(OneInput):
    """A weight is the value at its knot. The line is level beyond them, unless its input wraps."""

    knots: tuple[float, ...]
    slots = 2
    stored = "BrokenLine input knots"

    @property
    def size(self) -> int:
        return len(self.knots)

    def places(self, x: Array) -> Array:
        """Counted in knots. With an input that wraps, they run from -1 to `size`."""
        if not self.input.wraps:
            return np.interp(x, self.knots, np.arange(self.size))
        around = (self.knots[-1] - 1, *self.knots, self.knots[0] + 1)
        found = np.interp(x, around, np.arange(-1, self.size + 1))
        return np.where(np.abs(found - np.round(found)) < _NEAR, np.round(found), found)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        places = self.places(columns[self.input.name])
        before = np.floor(places)
        index = np.stack([before, before + 1]).astype(np.int32) % self.size
        return index, np.stack([1 - (places - before), places - before])

    def grid(self, points: int | None = None) -> dict[str, Array]:
        return {self.input.name: np.array(self.knots)}
