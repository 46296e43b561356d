"""What a basis must say about itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.profile import Moments, Profile

CURVE_POINTS = 50


class Basis(ABC):
    """It gives its few non-zero values in a row, and never a dense matrix of all rows."""

    stored: ClassVar[str]
    """Its line in the schema of saved models; see `storage/schema.py`."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of basis functions, L."""

    @property
    @abstractmethod
    def inputs(self) -> tuple[Input, ...]: ...

    @abstractmethod
    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        """Positions and values of the non-zero functions, both (slots, rows)."""

    @property
    def slots(self) -> int:
        return 1

    @property
    def adjacent(self) -> int:
        """The slots come in runs of this many, whose functions are neighbours."""
        return 1

    @property
    def divisor(self) -> float:
        """What the user's multiplying columns were divided by in staging."""
        return 1.0

    @property
    def divisors(self) -> Array:
        """(L,): the same, for each function."""
        return np.full(self.size, self.divisor)

    def at_one(self) -> dict[str, float]:
        """Staged inputs for which a basis of one function is the user's 1."""
        return {each.name: float(each.stage(np.ones(()))) for each in self.inputs}

    def roughness(self, order: int = 2) -> list[Array]:
        """Difference penalties, each (L, L)."""
        return []

    def drift(self, columns: Columns) -> list[Array]:
        """For each roughness penalty, at a weight of 1: the variance past the last weight."""
        return []

    def overlap(self) -> Array:
        """(L, L): which functions can be non-zero in the same row."""
        return np.eye(self.size, dtype=bool)

    def grid(self, points: int | None = None) -> dict[str, Array]:
        """Staged inputs that cover the training range."""
        return {each.name: np.ones(1) for each in self.inputs}

    @property
    def axes(self) -> tuple[Input, ...]:
        """The inputs along which the effect is shown."""
        return self.inputs

    def dense(self, columns: Columns) -> Array:
        """(rows, L), for grids and other few rows."""
        rows = len(next(iter(columns.values()))) if columns else 1
        index, value = self.evaluate(columns, rows)
        matrix = np.zeros((rows, self.size))
        np.add.at(matrix, (np.arange(rows), index), value)
        return matrix


@dataclass(frozen=True)
class OneInput(Basis):
    input: Input

    @property
    def inputs(self) -> tuple[Input, ...]:
        return (self.input,)


@dataclass(frozen=True)
class Spline(OneInput):
    """A smooth of one number. Its functions add up to 1."""

    code: ClassVar[str]
    """What `bs=` calls it."""
    least_size: ClassVar[int] = 4
    takes_period: ClassVar[bool] = False
    may_be_stiff: ClassVar[bool] = True
    """Whether a larger `k` is the cure for residuals that follow its variable."""

    @classmethod
    @abstractmethod
    def bind(cls, margin: Margin, profile: Profile) -> "Spline":
        """The basis that the formula asks for, on this data."""

    @classmethod
    def needs_values(cls, margin: Margin, moments: Moments) -> bool:
        """Whether `bind` reads the profile's `values`, which cost another pass over the rows."""
        return False

    def spread(self, points: int) -> Array:
        """Staged values from one end of the range to the other."""
        return np.linspace(0.0, 1.0, points)

    def grid(self, points: int | None = None) -> dict[str, Array]:
        grid = self.spread(points or max(CURVE_POINTS, 3 * self.size))
        if self.input.kind == "date" and not self.input.variable.helper:
            days = np.unique(np.round(self.input.unstage(grid)))
            grid = (days - self.input.shift) / self.input.scale
        return {self.input.name: grid}


def dense_slots(value: Array) -> tuple[Array, Array]:
    """For a basis whose every function can be non-zero in a row. `value` is (L, rows)."""
    return np.repeat(np.arange(len(value), dtype=np.int32)[:, None], value.shape[1], axis=1), value
