"""Thin plate regression splines of one or two variables: `bs="tp"`, and `s(x, z)`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Spline, dense_slots
from fastr_spark.model.bases.tensor import SURFACE_POINTS
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.profile import Moments, Profile

# Each row meets every knot, so there are far fewer than mgcv's 2,000.
_KNOTS, _KNOTS_A_FUNCTION = 200, 3
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class ThinPlate(Spline):
    """Wood's (2003) truncation of the full spline to its leading eigenvectors."""

    others: tuple[Input, ...]
    ranges: tuple[tuple[float, float], ...]
    knots: tuple[tuple[float, ...], ...]
    loadings: tuple[tuple[float, ...], ...]
    """(knots + 1 + variables, k): from the radial functions and the plane, to the basis."""
    code = "tp"
    stored = "ThinPlate input others ranges knots loadings"
    least_size = 3

    @classmethod
    def needs_values(cls, margin: Margin, moments: Moments) -> bool:
        return True

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> Spline:
        points = profile.values[margin.variable].points
        count = min(len(points), max(_KNOTS, _KNOTS_A_FUNCTION * margin.size))
        chosen = np.round(np.linspace(0, len(points) - 1, count)).astype(int)
        return cls.over((margin,), points[chosen, None], profile)

    @classmethod
    def over(cls, margins: tuple[Margin, ...], points: Array, profile: Profile) -> Spline:
        """`points` (points, variables) are distinct, and in random order if there are many."""
        size, free = margins[0].size, len(margins) + 1
        if len(points) < size:
            raise DataError(
                f"A thin plate spline of {', '.join(map(str, margins))} needs k={size} distinct "
                f"values, and has {len(points)}. Lower k."
            )
        axes = [profile.over_range(each.variable) for each in margins]
        scale = max(each.scale for each in axes)  # One scale, since the smooth is isotropic.
        ranges = tuple((0.0, each.scale / scale) for each in axes)
        axes = [replace(each, scale=scale) for each in axes]
        points = points[: max(_KNOTS, _KNOTS_A_FUNCTION * size)]
        knots = np.column_stack([axis.stage(x) for axis, x in zip(axes, points.T, strict=True)])
        radial, plane = np.hsplit(_functions(knots, knots), [len(knots)])
        values, vectors = np.linalg.eigh(radial)
        leading = vectors[:, np.argsort(-np.abs(values))[:size]]
        bends = leading @ np.linalg.svd(plane.T @ leading)[2][free:].T
        loadings = linalg.block_diag(bends, np.eye(free))
        # Orthonormal over the knots, then turned so that the functions add up to 1.
        _, lengths, turn = np.linalg.svd(np.hstack([radial, plane]) @ loadings, full_matrices=False)
        loadings = loadings @ turn.T / np.maximum(lengths, 1e-12 * lengths[0])
        one = (np.hstack([radial, plane]) @ loadings).sum(axis=0)
        mirror = one / np.linalg.norm(one) - size**-0.5
        turn = np.eye(size) - 2 * np.outer(mirror, mirror) / max(mirror @ mirror, 1e-300)
        loadings = loadings @ turn * np.linalg.norm(one) / size**0.5
        return cls(axes[0], tuple(axes[1:]), ranges, _frozen(knots), _frozen(loadings))

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return np.array(self.knots), np.array(self.loadings)

    @property
    def inputs(self) -> tuple[Input, ...]:
        return (self.input, *self.others)

    @property
    def size(self) -> int:
        return len(self.loadings[0])

    @property
    def slots(self) -> int:
        return self.size

    @property
    def adjacent(self) -> int:
        return self.size

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        knots, loadings = self._arrays
        x = np.column_stack([columns[each.name] for each in self.inputs])
        value, at = np.empty((self.size, rows), x.dtype), np.clip(x, *np.transpose(self.ranges))
        for start in range(0, rows, _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            value[:, part] = (_functions(at[part], knots) @ loadings).T
        return dense_slots(value)

    def roughness(self, order: int = 2) -> list[Array]:
        """Scaled so that the smoothest bend costs what it does in a P-spline."""
        knots, loadings = self._arrays
        bends = loadings[: len(knots)]
        penalty = bends.T @ _functions(knots, knots)[:, : len(knots)] @ bends
        values, axes = np.linalg.eigh((penalty + penalty.T) / 2)
        values[: len(self.inputs) + 1] = 0
        values *= (4.7 / self.size) ** (4 / len(self.inputs)) / values[len(self.inputs) + 1]
        flat = np.eye(self.size) - 1 / self.size
        return [(axes * values) @ axes.T if order == 2 else flat]

    def overlap(self) -> Array:
        return np.ones((self.size, self.size), bool)

    def grid(self, points: int | None = None) -> dict[str, Array]:
        if not self.others:
            return super().grid(points)
        lines = [np.linspace(*ends, points or SURFACE_POINTS) for ends in self.ranges]
        mesh = np.meshgrid(*lines, indexing="ij")
        return {each.name: x.ravel() for each, x in zip(self.inputs, mesh, strict=True)}


def _functions(points: Array, knots: Array) -> Array:
    """(points, knots + 1 + variables): the radial functions, then the plane."""
    squares = sum((x[:, None] - at) ** 2 for x, at in zip(points.T, knots.T, strict=True))
    radial = squares * (np.sqrt(squares) if knots.shape[1] == 1 else np.log(squares + 1e-300))
    return np.column_stack([radial, np.ones(len(points)), points])


def _frozen(matrix: Array) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))
