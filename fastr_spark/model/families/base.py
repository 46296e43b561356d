"""What a family must say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array

SCALE = "scale"
Values: TypeAlias = Mapping[str, Array]
"""Distribution parameters by name; each is (rows,) or a single number."""


@dataclass(frozen=True)
class Support:
    """The labels that a family takes."""

    text: str
    low: float = -np.inf
    high: float = np.inf
    takes_ends: bool = True
    only_ends: bool = False


@dataclass(frozen=True)
class Ancillary:
    """A parameter beside the mean. `low` and `high` bound it, as multiples of the spread
    of the label where `has_units`."""

    name: str
    link: str
    low: float
    high: float
    takes_formula: bool = True
    has_units: bool = False


class Family(ABC):
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    """The first is the default."""
    support: ClassVar[Support]
    ancillaries: ClassVar[tuple[Ancillary, ...]] = ()
    shifts: ClassVar[bool] = False
    """Whether adding a number to the label only moves the mean."""
    canonical_link: ClassVar[str | None] = None
    """The one under which the observed information is the expected."""
    discrete: ClassVar[bool] = False
    weight_power: ClassVar[float] = 0.0
    """A precision weight w divides the scale by this power of w; 0 if it has no such scale."""

    @abstractmethod
    def log_density(self, y: Array, at: Values) -> Array: ...

    @abstractmethod
    def quantile(self, probability: float, at: Values) -> Array: ...

    @abstractmethod
    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        """The log density's derivative by a parameter, and the information about it."""

    def start(self, mean: float, variance: float) -> dict[str, float]:
        """Rough values of the ancillary parameters, from the label's moments."""
        return {}

    def dispersion(self, at: Values) -> Array:
        """What divides the deviance, and with it a penalty, in the log likelihood."""
        return np.ones(())

    def saturated_mean(self, y: Array) -> Array:
        return np.clip(y, self.support.low + 1e-100, self.support.high - 1e-15)

    def deviance(self, y: Array, at: Values) -> Array:
        saturated = self.log_density(y, {**at, MEAN: self.saturated_mean(y)})
        return 2 * self.dispersion(at) * (saturated - self.log_density(y, at))

    def numeric_score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        """Central differences, with the squared score standing for the information."""
        step = 1e-4 * at[parameter]
        above = self.log_density(y, {**at, parameter: at[parameter] + step})
        below = self.log_density(y, {**at, parameter: at[parameter] - step})
        score = (above - below) / (2 * step)
        return score, score * score


def trigamma(x: Array) -> Array:
    """Good to 1e-7, and many times faster than SciPy's general polygamma."""
    z = 1 / (x + 5)
    tail = z * (1 + z * (0.5 + z * (1 / 6 - z * z * (1 / 30 - z * z / 42))))
    return sum((1 / (x + step) ** 2 for step in range(5)), tail)
