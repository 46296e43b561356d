"""When the steps of a coupled family go by the observed information.

The expected one is safe anywhere, but near the optimum it can be half the observed, so that the
steps swing without end. The observed one also gives glmmTMB's likelihood and standard errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.levels.joint.chain import Link

# The squared length of a step that counts as near: by its errors, or by the predictor.
_NEAR_DECREMENT, _NEAR_MOVE = 10.0, 0.01
_MOST_WIDENING = 3.0


@dataclass
class InformationChoice:
    is_coupled: bool
    observes: bool = False
    retreats: int = 0
    wait: int = 0

    def note(self, decrement: float, curvature: float) -> None:
        self.wait -= 1
        if self.is_coupled and self.wait < 0:
            self.observes |= decrement < max(_NEAR_DECREMENT, _NEAR_MOVE * curvature)

    def retreat(self) -> None:
        """The observed information was not positive definite. Each time, wait longer."""
        self.observes, self.retreats = False, self.retreats + 1
        self.wait = 3 ** (self.retreats - 1)


def has_flat_level(link: Link) -> bool:
    """Whether some level's posterior is much wider than its prior, or has no peak here."""
    variances = np.einsum("lii->li", link.inverse)
    return not np.all(
        (variances >= 0) & (variances <= _MOST_WIDENING * np.diag(link.prior.covariance()))
    )


def is_definite(precision: Array) -> bool:
    padded = precision + np.diag(1e-10 * np.abs(np.diag(precision)))
    return bool(np.isfinite(padded).all()) and not linalg.lapack.dpotrf(padded)[1]


def damping(spec: ModelSpec, gradient: Array) -> Array:
    """What to add to the information. As a scale or the chance of a zero tends to nothing, the
    information vanishes faster than the score, and steps would grow without end. This keeps them
    near 1 there, and is zero at any other optimum."""
    added = np.zeros(len(gradient))
    for side in spec.shared.sides:
        if side.term.parameter != MEAN and not side.term.penalised:
            added[side.columns] = np.abs(gradient[side.columns])
    return np.diag(added)
