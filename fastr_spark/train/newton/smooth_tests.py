"""Whether a global smooth is zero.

A score test that weights the smooth's directions as a fit of a fixed number of degrees of freedom
would keeps its level, but sees only curves that are about so rough. So a ladder of them is taken,
and their p-values are joined by Liu and Xie's Cauchy rule, which holds however they correlate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Test
from fastr_spark.train.newton.posterior import Fit
from fastr_spark.train.priors.side import SidePrior

_LADDER = 0.5 + 2.5 ** np.arange(8)
"""Degrees of freedom. Those of a smooth's straight lines beyond the first come on top."""
_NO_TEST = Test(0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Evidence:
    """About a smooth's free weights."""

    information: Array
    score: Array
    """At zero."""
    spread: Array
    """The covariance of that score."""
    covariance: Array
    """Of the estimate, under the model."""
    weights: Array
    is_robust: bool = False

    @property
    def shares(self) -> Array:
        """How far each direction follows the rows. They sum to the degrees of freedom."""
        return np.clip(np.linalg.eigvals(self.covariance @ self.information).real, 0, 1)


def evidence_of(fit: Fit, prior: SidePrior, meat: Array | None) -> Evidence:
    """With all else integrated out. `meat` is a `Sandwich`'s."""
    own, free, whole = prior.side.columns, prior.free, fit.posterior.information
    others = fit.posterior.prior.holding(own).posterior(whole)
    efficient = free.T @ (np.eye(len(whole))[own] - whole[own] @ others)
    information = efficient @ whole[:, own] @ free / fit.variance_factor
    weights = free.T @ fit.problem.state.replicated[own]
    score = information @ weights + free.T @ prior.matrix() @ free @ weights / fit.variance_factor
    spread = information
    if meat is not None:
        shared = slice(len(meat))
        middle = meat + fit.posterior.prior.matrix[shared, shared] / fit.variance_factor
        middle[own, own] = meat[own, own]
        spread = efficient[:, shared] @ middle @ efficient[:, shared].T
    covariance = fit.variance_factor * free.T @ fit.posterior.covariance[own, own] @ free
    return Evidence(information, score, spread, covariance, weights, is_robust=meat is not None)


def evidence_of_mean(fit: Fit, prior: SidePrior, weights: Array, covariance: Array) -> Evidence:
    """For a smooth that has taken the levels' mean curve. The arrays cover all global ones."""
    own, free = prior.side.columns, prior.free
    information = free.T @ fit.passes[-1].conditional[own, own] @ free / fit.variance_factor
    weights, covariance = free.T @ weights[own], free.T @ covariance[own, own] @ free
    spread = information @ covariance @ information
    return Evidence(information, information @ weights, spread, covariance, weights)


def smooth_test(fit: Fit, prior: SidePrior, evidence: Evidence, residual_df: float | None) -> Test:
    own, free = prior.side.columns, prior.free
    rough = [each.matrix for each in prior.penalties if each.name.startswith("smooth")]
    roughness = free.T @ np.sum(rough, axis=0) @ free
    roughness = roughness / max(np.trace(roughness), 1e-300) + 1e-9 * np.eye(len(roughness))
    total = np.trace(free.T @ fit.posterior.information[own, own] @ free) / fit.variance_factor
    try:
        both = evidence.information + max(total, 1e-300) * roughness
        informed, axes = linalg.eigh(evidence.information, both)
    except linalg.LinAlgError:  # The rows say nothing about it, as when its column is constant.
        return _NO_TEST
    seen = informed > 1e-6
    if not seen.any():
        return _NO_TEST
    axes = axes[:, seen] / np.sqrt(informed[seen])
    scores, spread = axes.T @ evidence.score, axes.T @ evidence.spread @ axes
    ladder = [np.ones(len(scores))]
    if prior.side.term.lam != (0.0,):
        ladder = _ladder(np.maximum(1 / informed[seen] - 1, 0))
    p = _joined([_weighted_test(shares, scores, spread, residual_df) for shares in ladder])
    return Test(*_as_in_mgcv(evidence), p)


def _ladder(ratios: Array) -> list[Array]:
    """For each rung, the share that each direction has. `ratios` says how rough they are."""
    rungs = _LADDER + max(np.sum(ratios < 1e-6) - 1, 0)

    def shares(degrees: float) -> Array:
        def at(log_weight: float) -> Array:
            return np.asarray(1 / (1 + np.exp(log_weight) * ratios))

        return at(optimize.brentq(lambda x: at(x).sum() - degrees, -40, 40))

    found = [shares(each) for each in rungs if each < len(ratios)]
    is_near_the_top = found and found[-1].sum() > 0.6 * len(ratios)
    return found if is_near_the_top else [*found, np.ones(len(ratios))]


def _weighted_test(shares: Array, scores: Array, spread: Array, residual_df: float | None) -> float:
    """By the shifted chi-squared that has the same mean, variance and skew, after Pearson."""
    spread = spread * np.sqrt(np.outer(shares, shares))
    first, second, third = np.trace(spread), np.sum(spread**2), np.sum(spread @ spread * spread)
    if not min(first, third) > 0:
        return 1.0
    df = second**3 / third**2
    statistic = max(df + (shares @ scores**2 - first) * second / third, 0)
    if residual_df:
        return float(special.fdtrc(df, residual_df, statistic / df))
    return float(special.chdtrc(df, statistic))


def _joined(values: list[float]) -> float:
    if len(values) == 1 or min(values) == 0:
        return min(values)
    # A p next to 1 would else outweigh any evidence.
    cauchy = np.mean(1 / np.tan(np.pi * np.minimum(values, 0.9)))
    return float(np.arctan2(1, cauchy) / np.pi)


def _as_in_mgcv(evidence: Evidence) -> tuple[float, float]:
    """Wald's statistic under the Bayesian covariance, and Wood's reference degrees of freedom."""
    shares, covariance = evidence.shares, evidence.covariance
    statistic = (
        evidence.weights @ np.linalg.pinv(covariance, 1e-12, hermitian=True) @ evidence.weights
    )
    if evidence.is_robust:
        statistic *= shares.sum() / max(np.sum(covariance * evidence.spread), 1e-300)
    return float(statistic), float(max(np.sum(shares * (2 - shares)), 1))
