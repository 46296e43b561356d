"""What binding needs to know about the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fastr_spark.formula.terms import Key, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.categories import respelt
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.plain import kept


@dataclass(frozen=True)
class Moments:
    low: float
    high: float
    mean: float
    sd: float


@dataclass(frozen=True)
class Spread:
    """`squares` are summed around the mean, which keeps the variance exact for large values."""

    low: float = np.inf
    high: float = -np.inf
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, values: Array, weights: Array, rows: Array) -> "Spread":
        known = rows & ~np.isnan(values)
        values, weights = kept(values, known), kept(weights, known)
        if not len(values):
            return cls()
        low, high, weight = values.min(), values.max(), weights.sum()
        if low == high:
            return cls(low, high, weight, low)
        mean = (weights * values).sum() / weight
        return cls(low, high, weight, mean, (weights * (values - mean) ** 2).sum())

    def __add__(self, other: "Spread") -> "Spread":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, away = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        squares = self.squares + other.squares + away * away * self.weight * share
        ends = min(self.low, other.low), max(self.high, other.high)
        return Spread(*ends, weight, self.mean + away * share, squares)

    @property
    def moments(self) -> Moments:
        if not self.weight:
            return Moments(0.0, 0.0, 0.0, 0.0)
        sd = np.sqrt(self.squares / self.weight)
        return Moments(*map(float, (self.low, self.high, self.mean, sd)))


@dataclass(frozen=True)
class Values:
    """A column's distinct values in rising order, both ends included, with their summed weights
    and their numbers of rows. If there are very many, those of a sample of the rows."""

    points: Array
    weights: Array
    rows: Array


@dataclass
class Profile:
    kinds: Mapping[str, str]
    """By column."""
    rows: int
    numbers: dict[Variable, Moments] = field(default_factory=dict)
    categories: dict[Variable, tuple[str, ...]] = field(default_factory=dict)
    levels: dict[Key, int] = field(default_factory=dict)
    graphs: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    values: dict[Variable, Values] = field(default_factory=dict)
    points: dict[tuple[Variable, ...], Array] = field(default_factory=dict)
    """(points, 2): distinct values of two variables together."""
    category_kinds: dict[Variable, str] = field(default_factory=dict)
    """Of the values that `categories` names."""
    time_zone: str = "UTC"

    def respelt(self, variable: Variable, name: str) -> str:
        return respelt(name, self.category_kinds[variable], self.time_zone)

    def over_range(self, variable: Variable) -> Input:
        """The input that runs from 0 to 1 over the training rows."""
        seen = self.numbers[variable]
        return Input(variable, self.kinds[variable.column], seen.low, seen.high - seen.low or 1.0)
