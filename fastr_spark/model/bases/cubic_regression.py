"""Cubic regression splines: `bs="cr"`. A weight is the curve's value at a knot."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Spline, dense_slots
from fastr_spark.model.columns.profile import Moments, Profile


@dataclass(frozen=True)
class CubicRegression(Spline):
    """The natural cubic spline through staged `knots`, penalised by its squared curvature."""

    knots: tuple[float, ...]
    code = "cr"
    stored = "CubicRegression input knots"
    least_size = 3

    @classmethod
    def needs_values(cls, margin: Margin, moments: Moments) -> bool:
        return True

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> Spline:
        """Knots at quantiles of the distinct values, as in mgcv."""
        points = profile.values[margin.variable].points
        if len(points) < margin.size:
            raise DataError(
                f'bs="cr" needs k={margin.size} distinct values, and {margin.variable} has '
                f'{len(points)}. Lower k, or use bs="ps".'
            )
        return cls.through(np.quantile(points, np.linspace(0, 1, margin.size)), margin, profile)

    @classmethod
    def through(cls, knots: Array, margin: Margin, profile: Profile) -> Spline:
        # Counted from the middle knot, so that float32 resolves the bulk beside a far value.
        axis = replace(profile.over_range(margin.variable), shift=float(knots[len(knots) // 2]))
        return cls(axis, tuple(axis.stage(knots).tolist()))

    @property
    def size(self) -> int:
        return len(self.knots)

    @property
    def slots(self) -> int:
        return self.size

    @property
    def adjacent(self) -> int:
        return self.size

    @cached_property
    def _functions(self) -> Any:
        from scipy import interpolate  # Slow to import, and few models need it.

        return interpolate.CubicSpline(self.knots, np.eye(self.size), bc_type="natural")

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        x = columns[self.input.name]
        value = self._functions(np.clip(x.astype(np.float64), self.knots[0], self.knots[-1]))
        return dense_slots(np.ascontiguousarray(value.T, x.dtype))

    def _interval_weights(self) -> Array:
        """What each interval's squared curvature counts: the unit is the typical interval."""
        return np.full(self.size - 1, np.median(np.diff(self.knots)) ** 3)

    def roughness(self, order: int = 2) -> list[Array]:
        if order == 1:
            steps = np.diff(np.eye(self.size), axis=0)
            return [steps.T @ steps]
        # The curvature is linear between knots, so its square has Simpson's integral.
        ends, widths = (
            self._functions(self.knots, 2),
            np.diff(self.knots) * self._interval_weights(),
        )
        parts = ((ends[:-1], 1 / 6), ((ends[:-1] + ends[1:]) / 2, 4 / 6), (ends[1:], 1 / 6))
        return [np.sum([share * (at.T * widths) @ at for at, share in parts], axis=0)]

    def overlap(self) -> Array:
        return np.ones((self.size, self.size), bool)

    def spread(self, points: int) -> Array:
        return np.interp(np.linspace(0, self.size - 1, points), range(self.size), self.knots)
