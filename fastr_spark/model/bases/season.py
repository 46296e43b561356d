"""`season(t)`: a pattern that repeats."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.formula.terms import SEASON
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.b_splines import CyclicSpline


@dataclass(frozen=True)
class Season(CyclicSpline):
    """A ridge on its values, beside the roughness, lets the data choose a wave or peaks."""

    code = SEASON
    stored = "Season input k"
    may_be_stiff = False

    def roughness(self, order: int = 2) -> list[Array]:
        at_knots = self.dense({self.input.name: np.arange(self.k) / self.k})
        centred = at_knots - at_knots.mean(axis=0)
        return super().roughness(order) + ([centred.T @ centred] if order == 2 else [])
