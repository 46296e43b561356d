"""R's `bs(x)` and `ns(x)`: splines with few knots and no penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import OneInput, dense_slots
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.profile import Profile, Values


@dataclass(frozen=True)
class RegressionSpline(OneInput):
    """The B-splines but for the first. The staged input runs from 0 to 1 between the outer knots.
    Past them a natural spline is straight, and another goes on as its last piece does."""

    knots: tuple[float, ...]
    degree: int
    natural: bool
    stored = "RegressionSpline input knots degree natural"

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> "RegressionSpline":
        variable, natural = margin.variable, margin.spline == "ns"
        low, high = margin.ends or (profile.numbers[variable].low, profile.numbers[variable].high)
        count = margin.size - (1 if natural else margin.degree)
        knots = np.array(margin.knots or _quantiles(profile.values[variable], count, low, high))
        if not np.all((low < knots) & (knots < high)) or low == high:
            raise DataError(
                f"{margin} has a knot on or past an end of {variable}, which runs from {low:g} to "
                f"{high:g}. Lower its df, give knots= within that range, or write s({variable})."
            )
        axis = Input(variable, profile.kinds[variable.column], low, high - low)
        return cls(axis, tuple(axis.stage(knots).tolist()), margin.degree, natural)

    @property
    def size(self) -> int:
        return len(self.knots) + (1 if self.natural else self.degree)

    @property
    def slots(self) -> int:
        return self.size

    @cached_property
    def _functions(self) -> Callable[..., Array]:
        from scipy.interpolate import BSpline  # Every Python task would pay for loading it.

        ends = self.degree + 1
        knots = np.concatenate([np.zeros(ends), self.knots, np.ones(ends)])
        weights = np.eye(len(knots) - ends)[:, 1:]
        if self.natural:  # R's columns are those of this very decomposition.
            bends = BSpline(knots, weights, self.degree)([0, 1], nu=2)
            weights = weights @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
        return BSpline(knots, weights, self.degree)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        x = columns[self.input.name]
        inside = np.clip(x, 0, 1) if self.natural else x
        values = self._functions(inside)
        if np.any(inside != x):
            values += self._functions(inside, nu=1) * (x - inside)[:, None]
        return dense_slots(values.T)


def _quantiles(values: Values, count: int, low: float, high: float) -> list[float]:
    """At even shares of the rows between the ends, by R's default rule."""
    inside = (low <= values.points) & (values.points <= high) & (values.rows > 0)
    points, last = values.points[inside], values.rows[inside].cumsum() - 1
    if not len(points):
        return [low] * count
    places = last[-1] * np.arange(1, count + 1) / (count + 1)
    below, above = (points[np.searchsorted(last, each(places))] for each in (np.floor, np.ceil))
    return list(below + (places % 1) * (above - below))
