"""Bases. Each gives its few non-zero values in a row, and never a dense matrix of all rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fastr_spark.spec.arrays import Array, Columns
from fastr_spark.spec.inputs import Input

CURVE_POINTS = 50
SURFACE_POINTS = 20
# As mgcv's P-splines do, so that both have the same knots.
KNOT_MARGIN = 0.001


class Basis(ABC):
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

    def roughness(self, order: int = 2) -> list[Array]:
        """Difference penalties, each (L, L)."""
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
class Constant(Basis):
    size = 1
    inputs = ()

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return np.zeros((1, rows), np.int32), np.ones((1, rows), np.float32)


@dataclass(frozen=True)
class _OneInput(Basis):
    input: Input

    @property
    def inputs(self) -> tuple[Input, ...]:
        return (self.input,)


@dataclass(frozen=True)
class Linear(_OneInput):
    size = 1

    @property
    def divisor(self) -> float:
        return self.input.scale

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return np.zeros((1, rows), np.int32), columns[self.input.name][None]


@dataclass(frozen=True)
class Indicators(_OneInput):
    """One function a category. The code -1, an unknown category, has none."""

    @property
    def levels(self) -> tuple[str, ...]:
        return self.input.levels or ()

    @property
    def size(self) -> int:
        return max(len(self.levels), 1)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return self._one_hot(columns[self.input.name])

    def _one_hot(self, codes: Array) -> tuple[Array, Array]:
        return np.maximum(codes, 0).astype(np.int32)[None], (codes >= 0).astype(np.float32)[None]

    def grid(self, points: int | None = None) -> dict[str, Array]:
        return {self.input.name: np.arange(float(len(self.levels)))}


@dataclass(frozen=True)
class Contrasts(Indicators):
    """Indicators of every category but the first, which is the reference."""

    @property
    def size(self) -> int:
        return max(len(self.levels) - 1, 1)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return self._one_hot(columns[self.input.name] - 1)


@dataclass(frozen=True)
class MarkovField(Indicators):
    edges: tuple[tuple[int, int], ...]

    def roughness(self, order: int = 2) -> list[Array]:
        adjacency = np.zeros((self.size, self.size))
        for one, other in self.edges:
            adjacency[one, other] = adjacency[other, one] = 1.0
        return [np.diag(adjacency.sum(axis=1)) - adjacency]


@dataclass(frozen=True)
class Spline(_OneInput):
    """Cubic B-splines on equally spaced knots over [0, 1], constant beyond it."""

    k: int
    slots = 4
    adjacent = 4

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

    def grid(self, points: int | None = None) -> dict[str, Array]:
        grid = np.linspace(0.0, 1.0, points or max(CURVE_POINTS, 3 * self.k))
        if self.input.kind == "date" and not self.input.variable.helper:
            days = np.unique(np.round(self.input.unstage(grid)))
            grid = (days - self.input.shift) / self.input.scale
        return {self.input.name: grid}


@dataclass(frozen=True)
class CyclicSpline(Spline):
    """Cubic B-splines whose ends meet, over a period of 1."""

    adjacent = 1

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        index, value = _cubic_pieces(columns[self.input.name] * self.k)
        return index % self.k, value

    def roughness(self, order: int = 2) -> list[Array]:
        step = np.roll(np.eye(self.k), 1, axis=1) - np.eye(self.k)
        differences = np.linalg.matrix_power(step, order)
        return [differences.T @ differences]

    def overlap(self) -> Array:
        return np.minimum(self._distances(), self.k - self._distances()) < self.slots


@dataclass(frozen=True)
class Tensor(Basis):
    """All products of two bases' functions."""

    first: Basis
    second: Basis

    @property
    def size(self) -> int:
        return self.first.size * self.second.size

    @property
    def slots(self) -> int:
        return self.first.slots * self.second.slots

    @property
    def adjacent(self) -> int:
        return self.first.adjacent if self.second.size == 1 else self.second.adjacent

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.first.inputs + self.second.inputs

    @property
    def divisor(self) -> float:
        return self.first.divisor * self.second.divisor

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        index_1, value_1 = self.first.evaluate(columns, rows)
        index_2, value_2 = self.second.evaluate(columns, rows)
        index = index_1[:, None] * self.second.size + index_2
        shape = (self.slots, rows)
        return index.reshape(shape), (value_1[:, None] * value_2).reshape(shape)

    def roughness(self, order: int = 2) -> list[Array]:
        along_first = [np.kron(s, np.eye(self.second.size)) for s in self.first.roughness(order)]
        along_second = [np.kron(np.eye(self.first.size), s) for s in self.second.roughness(order)]
        return along_first + along_second

    def overlap(self) -> Array:
        return np.kron(self.first.overlap(), self.second.overlap())

    def grid(self, points: int | None = None) -> dict[str, Array]:
        points = points or SURFACE_POINTS
        margins = self.first.grid(points) | self.second.grid(points)
        mesh = np.meshgrid(*margins.values(), indexing="ij")
        return {name: values.ravel() for name, values in zip(margins, mesh, strict=True)}


@dataclass(frozen=True)
class Multiplied(Tensor):
    """A smooth times a number. Its effect is shown for one unit of that number."""

    @property
    def axes(self) -> tuple[Input, ...]:
        return self.first.axes

    def grid(self, points: int | None = None) -> dict[str, Array]:
        grid = self.first.grid(points)
        (multiplier,) = self.second.inputs
        rows = len(next(iter(grid.values())))
        return grid | {multiplier.name: multiplier.stage(np.ones(rows))}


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
