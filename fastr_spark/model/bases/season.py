"""`season(t)`: a pattern that repeats."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.formula.terms import SEASON
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.b_splines import CyclicSpline


@dataclass(frozen=True)
class Season(CyclicSpline):
    """A ridge beside the roughness lets the data choose between a wave and single peaks."""

    code = SEASON
    stored = "Season input k"
    may_be_stiff = False

    def roughness(self, order: int = 2) -> list[Array]:
        return super().roughness(order) + [np.eye(self.k) - 1 / self.k] * (order == 2)
