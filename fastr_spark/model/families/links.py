"""Links between a distribution parameter and its linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastr_spark.model.arrays import Array

TINY = 1e-12
_LARGEST_EXPONENT = 150.0


@dataclass(frozen=True)
class Link:
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]
    """d value / d predictor, from the predictor and the value."""
    has_units: bool = False
    """Whether the predictor's size depends on the label's unit."""


def _exp(eta: Array) -> Array:
    return np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _probability(value: Array) -> Array:
    return np.clip(value, TINY, 1 - TINY)


def _positive(eta: Array) -> Array:
    return np.maximum(eta, 1e-100)


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, lambda eta, mu: np.ones(()), has_units=True),
    "latent": Link(lambda mu: mu, lambda eta: eta, lambda eta, mu: np.ones(())),
    "log": Link(np.log, _exp, lambda eta, mu: mu),
    "sqrt": Link(np.sqrt, lambda eta: _positive(eta) ** 2, lambda eta, mu: 2 * np.sqrt(mu), True),
    "inverse": Link(
        lambda mu: 1 / mu, lambda eta: 1 / _positive(eta), lambda _, mu: -mu * mu, True
    ),
    "logit": Link(
        special.logit, lambda eta: _probability(special.expit(eta)), lambda eta, mu: mu * (1 - mu)
    ),
    "probit": Link(
        special.ndtri,
        lambda eta: _probability(special.ndtr(eta)),
        lambda eta, mu: np.exp(-0.5 * special.ndtri(mu) ** 2) / np.sqrt(2 * np.pi),
    ),
    "cloglog": Link(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: _probability(-np.expm1(-_exp(eta))),
        lambda eta, mu: (mu - 1) * np.log1p(-mu),
    ),
    "cauchit": Link(
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        lambda eta: _probability(0.5 + np.arctan(eta) / np.pi),
        lambda eta, mu: 1 / (np.pi * (1 + eta * eta)),
    ),
    "above_two": Link(lambda df: np.log(df - 2), lambda eta: 2 + _exp(eta), lambda _, df: df - 2),
    "one_to_two": Link(
        lambda p: special.logit(p - 1),
        lambda eta: 1 + special.expit(eta),
        lambda eta, p: (p - 1) * (2 - p),
    ),
}
