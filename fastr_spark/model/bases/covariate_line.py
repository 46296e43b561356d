"""The bases in which the filters store a covariate's curve, and the days that are off."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import OneInput
from fastr_spark.model.bases.broken_line import BrokenLine


@dataclass(frozen=True)
class CovariateLine(BrokenLine):
    """Along a number in the user's own units. The filters' `Curve` explains the further fields."""

    is_logged: bool
    has_zero_apart: bool
    reach: float
    stored = "CovariateLine input knots is_logged has_zero_apart reach"

    def typical_slope(self) -> Array:
        """(L,): takes the weights to the slope between the thirds of the knots."""
        low, high = self.size // 3, self.size - 1 - self.size // 3
        ends = np.eye(self.size)[[low, high]]
        return np.asarray((ends[1] - ends[0]) / (self.knots[high] - self.knots[low]))


@dataclass(frozen=True)
class AnyOf(OneInput):
    """1 where the staged input is one of the `codes`, and else 0."""

    codes: tuple[float, ...]
    size = 1
    stored = "AnyOf input codes"

    def at_one(self) -> dict[str, float]:
        return {self.input.name: self.codes[0]}

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        is_any = np.isin(columns[self.input.name], self.codes)
        return np.zeros((1, rows), np.int32), is_any.astype(np.float32)[None]
