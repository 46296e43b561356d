"""Constants, slopes and categories."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Basis, OneInput, dense_slots
from fastr_spark.model.columns.inputs import Input


@dataclass(frozen=True)
class Constant(Basis):
    stored = "Constant"
    size = 1
    inputs = ()

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return np.zeros((1, rows), np.int32), np.ones((1, rows), np.float32)


@dataclass(frozen=True)
class Linear(OneInput):
    stored = "Linear input"
    size = 1

    @property
    def divisor(self) -> float:
        return self.input.scale

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return np.zeros((1, rows), np.int32), columns[self.input.name][None]


@dataclass(frozen=True)
class Indicators(OneInput):
    """One function a category. The code -1, an unknown category, has none."""

    stored = "Indicators input"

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

    stored = "Contrasts input"

    @property
    def size(self) -> int:
        return max(len(self.levels) - 1, 1)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return self._one_hot(columns[self.input.name] - 1)


@dataclass(frozen=True)
class OrderedContrasts(Contrasts):
    """R's `contr.poly`: orthonormal polynomials in the categories' positions."""

    stored = "OrderedContrasts input"

    @property
    def slots(self) -> int:
        return self.size

    @property
    def labels(self) -> list[str]:
        return [".L", ".Q", ".C", *(f"^{n}" for n in range(4, self.size + 1))][: self.size]

    @cached_property
    def _table(self) -> Array:
        """(L, categories + 1). The last column is for an unknown category."""
        count = len(self.levels)
        x, table = np.linspace(-1, 1, count), np.zeros((self.size + 1, count))
        table[0] = count**-0.5
        for degree in range(1, count):
            higher = x * table[degree - 1]
            higher -= table.T @ (table @ higher)
            table[degree] = higher / np.linalg.norm(higher)
        return np.pad(table[1:], ((0, 0), (0, 1)))

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        return dense_slots(self._table[:, columns[self.input.name].astype(np.intp)])


@dataclass(frozen=True)
class OneFunction(Basis):
    """One function of another basis, such as the indicator of one category."""

    whole: Basis
    number: int
    size = 1
    stored = "OneFunction whole number"

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.whole.inputs

    @property
    def divisor(self) -> float:
        return float(self.whole.divisors[self.number])

    def at_one(self) -> dict[str, float]:
        return {each.name: self.number for each in self.inputs}

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        index, value = self.whole.evaluate(columns, rows)
        return np.zeros((1, rows), np.int32), (value * (index == self.number)).sum(axis=0)[None]
