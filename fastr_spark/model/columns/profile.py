"""What binding needs to know about the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fastr_spark.formula.terms import Key, Variable
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.categories import respelt
from fastr_spark.model.columns.inputs import Input


@dataclass(frozen=True)
class Moments:
    low: float
    high: float
    mean: float
    sd: float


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
