"""Counts and shares whose variance is `scale` times the Poisson's or the binomial's."""

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import SCALE, TRIALS, Ancillary, Family, Values
from fastr_spark.model.families.counts import Binomial, Poisson


class _Quasi(Family):
    """There is no likelihood. The extended quasi-likelihood stands in for it, and as in R the
    scale is Pearson's statistic over the residual degrees of freedom."""

    ancillaries = (Ancillary(SCALE, "log", 1e-12, 1e12, takes_formula=False),)
    has_likelihood, weight_power, own_steps = False, 1.0, True
    plain: Family

    def log_density(self, y: Array, at: Values) -> Array:
        return -0.5 * (self.deviance(y, at) / at[SCALE] + np.log(at[SCALE]))

    def deviance(self, y: Array, at: Values) -> Array:
        return self.plain.deviance(y, at)

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        score, information = self.plain.score(MEAN, y, at)
        return score / at[SCALE], information / at[SCALE]

    def variance(self, at: Values) -> Array:
        return at[SCALE] * self.plain.variance(at)

    def dispersion(self, at: Values) -> Array:
        return at[SCALE]

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: variance / float(self.plain.variance({MEAN: np.array(mean)}))}

    def step_sums(self, y: Array, at: Values, weights: Array) -> Array:
        # A binomial row's weight is its trials, which are not further rows.
        rows = np.count_nonzero(weights) if self.takes_trials else weights.sum()
        return np.array([[(y - at[MEAN]) ** 2 / self.variance(at) @ weights, rows, 0]])

    def steps(self, sums: Array, now: Array, used: float) -> Array:
        pearson, rows, _ = sums[0]
        return np.log(np.clip([pearson / max(rows - used, 0.02 * rows)], 1e-3, 1e3))

    def loss_before(self, loss: float, weight: float, scale: float, change: float) -> float:
        log_part = 0.5 * weight * np.log(scale)
        return float((loss - log_part) * np.exp(change) + log_part - 0.5 * weight * change)


class QuasiPoisson(_Quasi):
    """Its quantiles are those of `scale` times a Poisson count."""

    name, plain = "quasipoisson", Poisson()
    links, support = plain.links, plain.support
    discrete, canonical_link = True, "log"

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return at[SCALE] * self.plain.quantile(probability, {MEAN: at[MEAN] / at[SCALE]})

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return self.plain.chances(np.round(y / at[SCALE]), {MEAN: at[MEAN] / at[SCALE]})


class QuasiBinomial(_Quasi):
    """Its quantiles are those of a binomial share with `scale` times fewer trials."""

    name, plain = "quasibinomial", Binomial()
    links, support = plain.links, plain.support
    discrete, canonical_link, takes_trials = True, "logit", True

    def _fewer(self, at: Values) -> Values:
        return {MEAN: at[MEAN], TRIALS: at.get(TRIALS, 1.0) / at[SCALE]}

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return self.plain.quantile(probability, self._fewer(at))

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return self.plain.chances(y, self._fewer(at))
