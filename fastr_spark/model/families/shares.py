"""Families for shares between 0 and 1."""

from typing import ClassVar

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.base import SCALE, Ancillary, Family, Support, Values, trigamma

_SPREAD = Ancillary(SCALE, "log", 1e-8, 1e2)
# The nearest to 0 and 1 that a staged float32 label can stand.
_INSIDE = (1e-37, 1 - 6e-8)


class Beta(Family):
    """The variance is `mean * (1 - mean) / (1 + 1 / scale)`; mgcv's phi is `1 / scale`."""

    name = "beta"
    links = ("logit", "probit", "cloglog", "cauchit")
    support = Support(
        "a share strictly between 0 and 1 (family 'inflated_beta' also takes 0 and 1)",
        0,
        1,
        takes_ends=False,
    )
    ancillaries: ClassVar[tuple[Ancillary, ...]] = (_SPREAD,)

    def log_density(self, y: Array, at: Values) -> Array:
        (a, b), y = _shapes(at), np.clip(y, *_INSIDE)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)

    def quantile(self, probability: float | Array, at: Values) -> Array:
        return special.betaincinv(*_shapes(at), probability)

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        (a, b), y = _shapes(at), np.clip(y, *_INSIDE)
        size = 1 / at[SCALE]
        by_a, by_b = np.log(y) - special.digamma(a), np.log1p(-y) - special.digamma(b)
        if parameter == MEAN:
            return size * (by_a - by_b), size**2 * (trigamma(a) + trigamma(b))
        score = -size * (a * by_a + b * by_b + size * special.digamma(size))
        information = a * a * trigamma(a) + b * b * trigamma(b) - size**2 * trigamma(size)
        return score, size**2 * np.maximum(information, 0.5)

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return {SCALE: 1 / max(mean * (1 - mean) / variance - 1, 0.5)}

    def variance(self, at: Values) -> Array:
        return at[MEAN] * (1 - at[MEAN]) / (1 + 1 / at[SCALE])

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        return (special.betainc(*_shapes(at), y),) * 2

    def saturated_mean(self, y: Array) -> Array:
        return np.clip(y, *_INSIDE)

    def deviance(self, y: Array, at: Values) -> Array:
        # The density peaks near, not at, a mean of y: search for it on the logit scale.
        best = self.saturated_mean(y)
        for _ in range(40):
            score, information = self.score(MEAN, y, {**at, MEAN: best})
            step = np.clip(score / (information * best * (1 - best)), -2, 2)
            best = self.saturated_mean(special.expit(special.logit(best) + step))
            if np.abs(step).max(initial=0) < 1e-5:
                break
        return 2 * np.maximum(self.log_density(y, {**at, MEAN: best}) - self.log_density(y, at), 0)


class InflatedBeta(Beta):
    """A beta share that is exactly 0 with chance `zero * (1 - mean)`, and exactly 1 with chance
    `one * mean`. `mean` is that of the whole label, so every row informs it."""

    name = "inflated_beta"
    support = Support("a share from 0 to 1", 0, 1)
    ancillaries = (
        _SPREAD,
        Ancillary("zero", "logit", 1e-6, 1 - 1e-4),
        Ancillary("one", "logit", 1e-6, 1 - 1e-4),
    )

    def _parts(self, at: Values) -> tuple[Array, Array, Array, Values]:
        """The chances of 0, of 1 and of neither, and the beta distribution between them."""
        mean = at[MEAN]
        upper, lower = mean * (1 - at["one"]), (1 - mean) * (1 - at["zero"])
        inner = {MEAN: np.clip(upper / (upper + lower), 1e-12, 1 - 1e-12), SCALE: at[SCALE]}
        return (1 - mean) * at["zero"], mean * at["one"], upper + lower, inner

    def log_density(self, y: Array, at: Values) -> Array:
        zero, one, between, inner = self._parts(at)
        inside = np.log(between) + _BETA.log_density(y, inner)
        return np.where(y <= 0, np.log(zero), np.where(y >= 1, np.log(one), inside))

    def quantile(self, probability: float | Array, at: Values) -> Array:
        zero, _, between, inner = self._parts(at)
        return special.betaincinv(*_shapes(inner), np.clip((probability - zero) / between, 0, 1))

    def score(self, parameter: str, y: Array, at: Values) -> tuple[Array, Array]:
        zero, one, between, inner = self._parts(at)
        if parameter == SCALE:
            score, information = _BETA.score(SCALE, y, inner)
            return score * ((y > 0) & (y < 1)), information * between
        mean, still = at[MEAN], np.zeros(())
        d_zero, d_one, d_upper = {
            MEAN: (-at["zero"], at["one"], 1 - at["one"]),
            "zero": (1 - mean, still, still),
            "one": (still, mean, -mean),
        }[parameter]
        d_between = -d_zero - d_one
        d_inner = (d_upper - inner[MEAN] * d_between) / between
        score, information = _BETA.score(MEAN, y, inner)
        inside = d_between / between + score * d_inner
        chances = d_zero**2 / zero + d_one**2 / one + d_between**2 / between
        return (
            np.where(y <= 0, d_zero / zero, np.where(y >= 1, d_one / one, inside)),
            chances + between * information * d_inner**2,
        )

    def start(self, mean: float, variance: float) -> dict[str, float]:
        return super().start(mean, variance) | {"zero": 0.1, "one": 0.1}

    def variance(self, at: Values) -> Array:
        _, one, between, inner = self._parts(at)
        return one + between * (_BETA.variance(inner) + inner[MEAN] ** 2) - at[MEAN] ** 2

    def chances(self, y: Array, at: Values) -> tuple[Array, Array]:
        zero, _, between, inner = self._parts(at)
        inside = zero + between * _BETA.chances(y, inner)[0]
        return inside * (y > 0), np.where(y >= 1, 1, inside)


_BETA = Beta()


def _shapes(at: Values) -> tuple[Array, Array]:
    return at[MEAN] / at[SCALE], (1 - at[MEAN]) / at[SCALE]
