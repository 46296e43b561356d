"""Ordered labels, by proportional odds: `P(y <= level k) = expit(cut k - eta)`."""

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import Family, Support, Values


class Ordinal(Family):
    """Its `mean` parameter is the latent `eta`. The label's own mean is `expected`."""

    name, links = "ordinal", ("logit",)
    support = Support("any finite number")
    has_levels, own_steps, canonical_link = True, True, "latent"

    def __init__(self, levels: tuple[float, ...] = ()) -> None:
        self.levels = np.array(levels)
        self.cut_names = [f"cut{number}" for number in range(1, len(levels))]

    def _cuts(self, at: Values) -> Array:
        return np.array(
            [-np.inf, *(float(np.ravel(at[name])[0]) for name in self.cut_names), np.inf]
        )

    def _ends(self, y: Array, at: Values) -> tuple[Array, Array, Array]:
        """Each label's position among the levels, and its lower and upper cut less `eta`."""
        position, cuts = (
            np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, y),
            self._cuts(at),
        )
        return position, cuts[position] - at[MEAN], cuts[position + 1] - at[MEAN]

    def log_density(self, y: Array, at: Values) -> Array:
        position, low, high = self._ends(y, at)
        between = np.log(-np.expm1(-np.diff(self._cuts(at))))
        return special.log_expit(high) + special.log_expit(-low) + between[position]

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        _, low, high = self._ends(y, at)
        return special.expit(low), special.expit(high)

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        below, through = self.chances(y, at)
        return below + through - 1, below * (1 - below) + through * (1 - through)

    def deviance(self, y: Array, at: Values) -> Array:
        return -2 * self.log_density(y, at)

    def probabilities(self, at: Values) -> Array:
        """(levels, rows)."""
        return np.diff(special.expit(self._cuts(at)[:, None] - at[MEAN]), axis=0)

    def expected(self, at: Values) -> Array:
        return self.levels @ self.probabilities(at)

    def variance(self, at: Values) -> Array:
        return ((self.levels[:, None] - self.expected(at)) ** 2 * self.probabilities(at)).sum(
            axis=0
        )

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return self.levels[
            np.searchsorted(self._cuts(at)[1:-1], at[MEAN] + special.logit(probability))
        ]

    def reported(self, at: Values) -> dict[str, Array]:
        chances = zip(self.levels, self.probabilities(at), strict=True)
        return {MEAN: self.expected(at)} | {f"p_{level:g}": each for level, each in chances}

    def step_sums(self, y: Array, at: Values, weights: Array) -> Array:
        """For each cut: its score, its information, and that shared with the next."""
        (position, _, _), (below, through) = self._ends(y, at), self.chances(y, at)
        push = 1 / np.expm1(np.diff(self._cuts(at)))[position]
        stiffness = push * (1 + push)
        parts = (
            1 - through + push,
            -below - push,
            through * (1 - through),
            below * (1 - below),
            stiffness,
        )
        upper, lower, at_upper, at_lower, gap = (
            np.bincount(position, each * weights, len(self.levels)) for each in parts
        )
        own = at_upper[:-1] + at_lower[1:] + gap[:-1] + gap[1:]
        return np.column_stack([upper[:-1] + lower[1:], own, -gap[1:]])

    def steps(self, sums: Array, now: Array, used: float) -> Array:
        """Newton's, less the common shift, which is the intercept's to make. No gap halves."""
        score, own, shared = sums.T
        information = np.diag(own + 1e-12) + np.diag(shared[:-1], 1) + np.diag(shared[:-1], -1)
        step, shift = np.linalg.solve(information, score), information.sum(axis=0)
        step -= shift @ step / shift.sum()
        return step / max(
            1, np.abs(step).max() / 2, np.max(-2 * np.diff(step) / np.diff(now), initial=0)
        )
