"""Products of two bases."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Basis
from fastr_spark.model.columns.inputs import Input

SURFACE_POINTS, VOLUME_POINTS = 20, 10


@dataclass(frozen=True)
class Tensor(Basis):
    """All products of two bases' functions."""

    first: Basis
    second: Basis
    stored = "Tensor first second"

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
    def margins(self) -> tuple[Basis, ...]:
        return (*(self.first.margins if type(self.first) is Tensor else [self.first]), self.second)

    @property
    def divisor(self) -> float:
        return self.first.divisor * self.second.divisor

    @property
    def divisors(self) -> Array:
        return np.kron(self.first.divisors, self.second.divisors)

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
        points = points or (SURFACE_POINTS if len(self.margins) == 2 else VOLUME_POINTS)
        lines = {name: line for each in self.margins for name, line in each.grid(points).items()}
        mesh = np.meshgrid(*lines.values(), indexing="ij")
        return {name: values.ravel() for name, values in zip(lines, mesh, strict=True)}


@dataclass(frozen=True)
class Multiplied(Tensor):
    """A smooth times a number. Its effect is shown for one unit of that number."""

    stored = "Multiplied first second"

    @property
    def axes(self) -> tuple[Input, ...]:
        return self.first.axes

    def drift(self, columns: Columns) -> list[Array]:
        own = self.first.drift(columns)
        return [each * self.second.evaluate(columns, len(each))[1][0] ** 2 for each in own]

    def grid(self, points: int | None = None) -> dict[str, Array]:
        grid = self.first.grid(points)
        rows = len(next(iter(grid.values())))
        return grid | {name: np.full(rows, value) for name, value in self.second.at_one().items()}
