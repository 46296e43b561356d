"""No fit is returned that is worse than the constant model on its own rows."""

import numpy as np

from fastr_spark.errors import DivergenceError
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import OFFSET, Array, Columns
from fastr_spark.model.families.response import Distribution
from fastr_spark.train.solver import Solver

# `adam` ends near its optimum, not at it.
_MOST_EXCESS = 0.05


class ConstantModel:
    """Compares deviances, each over its row's dispersion. The constant costs no penalty, so it
    cannot be ahead of a model that has reached its optimum."""

    def __init__(self, solver: Solver) -> None:
        self.state, self.solver_name = solver.state, solver.settings.solver
        self.sums = np.zeros(4)
        """The fit's deviance, the constant's, the weight, and the rows that the constant misses."""

    def add(self, rows: Columns, at: Distribution, label: Array, weights: Array) -> None:
        mean, family = at.response.mean, at.response.family
        constant = mean.value(mean.predictor(np.full(len(label), mean.start)) + rows.get(OFFSET, 0))
        own = family.deviance(label, at.values)
        null = family.deviance(label, {**at.values, MEAN: constant})
        scaled = np.where(weights > 0, np.stack([own, null]) / family.dispersion(at.values), 0)
        missed = (weights > 0) & ~np.isclose(label, constant, rtol=1e-6, atol=0)
        self.sums += *(scaled @ weights), weights.sum(), missed.sum()

    def enforce(self) -> None:
        own, null, weight, missed = self.state.group.sum(self.sums)
        if not missed:  # The labels do not vary, so their dispersion is no unit for an error.
            return
        # Where the labels hardly vary, both are rounding.
        if own <= (1 + _MOST_EXCESS) * null + _MOST_EXCESS * weight or np.isnan(null):
            return
        advice = "Look for extreme labels, weights or offsets, or fit fewer terms."
        if self.solver_name == "adam":
            advice = "Lower stepSize, or use solver='newton'."
        raise DivergenceError(
            f"The fit diverged: on its own rows it has {own / null:.3g} times the deviance of a "
            f"constant, so it is not returned. {advice}"
        )
