"""P-splines: `bs="ps"`, the default, and `bs="cc"`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Spline
from fastr_spark.model.profile import Profile

# As mgcv's P-splines do, so that both have the same knots.
KNOT_MARGIN = 0.001


@dataclass(frozen=True)
class BSpline(Spline):
    """Cubic B-splines on equally spaced knots over [0, 1], constant beyond it."""

    k: int
    slots = 4
    adjacent = 4
    code = "ps"
    stored = "Spline input k"

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> Spline:
        return cls(profile.over_range(margin.variable), margin.size)

    @property
    def size(self) -> int:
        return self.k

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        x = np.clip(columns[self.input.name], 0.0, 1.0)
        return _cubic_pieces((x + KNOT_MARGIN) * ((self.k - 3) / (1 + 2 * KNOT_MARGIN)))

    def roughness(self, order: int = 2) -> list[Array]:
        differences = np.diff(np.eye(self.k), n=order, axis=0)
        return [differences.T @ differences]

    def overlap(self) -> Array:
        return self._distances() < self.slots

    def _distances(self) -> Array:
        return np.abs(np.subtract.outer(np.arange(self.k), np.arange(self.k)))


@dataclass(frozen=True)
class CyclicSpline(BSpline):
    """Cubic B-splines whose ends meet, over a period of 1."""

    adjacent = 1
    code = "cc"
    stored = "CyclicSpline input k"
    takes_period = True

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> Spline:
        axis = replace(profile.over_range(margin.variable), wraps=True)
        if period := margin.period:
            axis = replace(axis, shift=math.floor(axis.shift / period) * period, scale=period)
        return cls(axis, margin.size)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        index, value = _cubic_pieces(columns[self.input.name] * self.k)
        return index % self.k, value

    def roughness(self, order: int = 2) -> list[Array]:
        step = np.roll(np.eye(self.k), 1, axis=1) - np.eye(self.k)
        differences = np.linalg.matrix_power(step, order)
        return [differences.T @ differences]

    def overlap(self) -> Array:
        return np.minimum(self._distances(), self.k - self._distances()) < self.slots


def _cubic_pieces(position: Array) -> tuple[Array, Array]:
    """The four B-splines over each position, which is counted in knot intervals."""
    interval = np.floor(position)
    u = position - interval
    v = 1 - u
    u2, v2 = u * u, v * v
    value = np.empty((4, len(u)), u.dtype)
    value[0] = v2 * v * (1 / 6)
    value[1] = u2 * (0.5 * u - 1) + 2 / 3
    value[2] = v2 * (0.5 * v - 1) + 2 / 3
    value[3] = u2 * u * (1 / 6)
    return interval.astype(np.int32) + np.arange(4, dtype=np.int32)[:, None], value
