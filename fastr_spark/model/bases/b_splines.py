"""P-splines: `bs="ps"`, the default, and `bs="cc"`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Spline
from fastr_spark.model.columns.profile import Moments, Profile

# As mgcv's P-splines do, so that both have the same knots.
KNOT_MARGIN = 0.001
_MOST_STEPS = 1500
_TURNS = (1, 2 * math.pi, 7, 12, 24, 60, 360, 1440)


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
    def needs_values(cls, margin: Margin, moments: Moments) -> bool:
        return not margin.period

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> Spline:
        axis = replace(profile.over_range(margin.variable), wraps=True)
        if period := margin.period:
            axis = replace(axis, shift=math.floor(axis.shift / period) * period, scale=period)
        else:
            axis = replace(
                axis, scale=axis.scale + _last_step(profile.values[margin.variable].points)
            )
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


def _last_step(points: Array) -> float:
    """From the last value round to the first. Steps such as months 1 to 12 have one more to go,
    unless they span a whole turn, as hours 0 to 24 do."""
    gaps = np.diff(points)
    if not len(gaps) or len(gaps) > _MOST_STEPS:
        return 0.0
    steps = gaps / gaps.min()
    regular = np.allclose(steps, np.round(steps), rtol=1e-4) and steps.sum() <= 2 * len(gaps)
    whole_turn = points[0] <= 0 and np.isclose(points[-1] - points[0], _TURNS, rtol=1e-3).any()
    return float(gaps.min()) if regular and not whole_turn else 0.0


def _cubic_pieces(position: Array) -> tuple[Array, Array]:
    """The four B-splines over each position, which is counted in knot intervals."""
    interval = np.floor(position)
    value = np.empty((4, len(position)), position.dtype)
    # In place, since this runs over every row in every pass. The functions mirror each other.
    u = position - interval
    for near, outer, inner in ((u, value[3], value[1]), (1 - u, value[0], value[2])):
        square = near * near
        np.multiply(square, near, out=outer)
        np.multiply(outer, 0.5, out=inner)
        inner -= square
        inner += 2 / 3
        outer *= 1 / 6
    return interval.astype(np.int32) + np.arange(4, dtype=np.int32)[:, None], value
