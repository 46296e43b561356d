"""What a family must say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array

SCALE, ZERO, TRIALS = "scale", "zero", "trials"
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
    takes_trials: ClassVar[bool] = False
    needs_trials: ClassVar[bool] = False
    """Whether its density reads them. Otherwise they only multiply a row's weight."""
    may_inflate: ClassVar[bool] = False
    """Whether a formula for `zero` adds zeros to it."""
    takes_pearson: ClassVar[bool] = False
    """Whether standard errors take Pearson's dispersion, since long tails mislead its own."""
    has_likelihood: ClassVar[bool] = True
    has_levels: ClassVar[bool] = False
    """Whether its parameters depend on the label's distinct values."""
    own_steps: ClassVar[bool] = False
    """Whether `step_sums` and `steps` estimate its other parameters, in place of `score`."""
    discrete: ClassVar[bool] = False
    weight_power: ClassVar[float] = 0.0
    """A precision weight w divides the scale by this power of w; 0 if it has no such scale."""

    scales_to_label: ClassVar[bool] = True
    """Whether the mean is in the label's units. If not, the label's size and spread say nothing."""
    fixed: ClassVar[Mapping[str, float]] = {}
    """The parameters that are never estimated."""
    uncounted: ClassVar[str] = "weight 0"
    """In words, what makes a complete row count for nothing."""

    def keeps(self, label: Any) -> Any:
        """Which labels make a row count. It takes NumPy arrays and Spark's columns alike."""
        return True

    @abstractmethod
    def log_density(self, y: Array, at: Values) -> Array: ...

    @abstractmethod
    def quantile(self, probability: float | Array, at: Values) -> Array: ...

    @abstractmethod
    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        """The log density's derivative by a parameter, and the information about it."""

    @abstractmethod
    def variance(self, at: Values) -> Array:
        """Of a label with one trial and a weight of 1."""

    @abstractmethod
    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        """Of a label below y, and of one up to y."""

    def expected(self, at: Values) -> Array:
        return at[MEAN]

    def reported(self, at: Values) -> dict[str, Array]:
        """What `parametersCol` shows."""
        return dict(at)

    def step_sums(self, y: Array, at: Values, weights: Array) -> Array:
        """(other parameters, 3), to be added over all rows."""
        raise NotImplementedError

    def steps(self, sums: Array, now: Array, used: float) -> Array:
        """In their predictors, which are `now`. The mean has `used` so many degrees of freedom."""
        raise NotImplementedError

    def loss_before(self, loss: float, weight: float, scale: float, change: float) -> float:
        """A summed loss, to compare with one from before the log of the scale took this step."""
        return loss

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

    def deviance_from(self, deviance: Array, y: Array, at: Values, other: Values) -> Array:
        """The deviance at `other`, without finding the saturated fit again."""
        return deviance + 2 * self.dispersion(at) * (
            self.log_density(y, at) - self.log_density(y, other)
        )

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
