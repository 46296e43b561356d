"""Tests, degrees of freedom and the marginal likelihood, from a finished fit's last sweep."""

import numpy as np
from scipy import linalg, optimize, special

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Test
from fastr_spark.model.layout import GLOBAL, Side
from fastr_spark.train.levels.global_system import constrained_inverse
from fastr_spark.train.newton.posterior import Fit
from fastr_spark.train.priors.side import SidePrior

_TESTED_DEGREES = 4.0


def global_smooths(fit: Fit) -> list[SidePrior]:
    return [prior for prior in fit.problem.priors[GLOBAL].sides if prior.side.term.smooth]


def smooth_test(fit: Fit, prior: SidePrior, residual_df: float | None, meat: Array | None) -> Test:
    """The score test of the smooth being zero, with all else integrated out.

    It weights the smooth's directions as a fit of four degrees of freedom would. Since that does
    not depend on the estimated smoothness, the test keeps its level. `meat` is a `Sandwich`'s.
    """
    own, free, whole = prior.side.columns, prior.free, fit.posterior.information
    others = fit.posterior.prior.holding(own).posterior(whole)
    information = (
        free.T
        @ (whole[own, own] - whole[own] @ others @ whole[:, own])
        @ free
        / fit.variance_factor
    )
    weights = free.T @ fit.problem.state.replicated[own]
    score = information @ weights + free.T @ prior.matrix() @ free @ weights / fit.variance_factor
    rough = [each.matrix for each in prior.penalties if each.name.startswith("smooth")]
    roughness = free.T @ np.sum(rough, axis=0) @ free
    total = max(np.trace(free.T @ whole[own, own] @ free) / fit.variance_factor, 1e-300)
    both = information + total * (
        roughness / max(np.trace(roughness), 1e-300) + 1e-9 * np.eye(len(score))
    )
    try:
        informed, axes = linalg.eigh(information, both)
    except linalg.LinAlgError:  # The rows say nothing about it, as when its column is constant.
        return Test(0.0, 0.0, 1.0)
    seen = informed > 1e-6
    if not seen.any():
        return Test(0.0, 0.0, 1.0)
    squares, ratios = (
        (axes.T @ score)[seen] ** 2 / informed[seen],
        np.maximum(1 / informed[seen] - 1, 0),
    )
    shares = np.ones(len(squares))
    wanted = max(_TESTED_DEGREES, np.sum(ratios < 1e-6) + 1)
    if prior.side.term.lam != (0.0,) and len(squares) > wanted:
        log_weight = optimize.brentq(
            lambda x: np.sum(1 / (1 + np.exp(x) * ratios)) - wanted, -40, 40
        )
        shares = 1 / (1 + np.exp(log_weight) * ratios)
    spread = np.diag(shares)
    if meat is not None:
        shared = slice(len(meat))
        middle = meat + fit.posterior.prior.matrix[shared, shared] / fit.variance_factor
        middle[own, own] = meat[own, own]
        efficient = (np.eye(len(whole))[own] - whole[own] @ others)[:, shared]
        weighted = (axes[:, seen] * np.sqrt(shares / informed[seen])).T @ free.T @ efficient
        spread = weighted @ middle @ weighted.T
    # Satterthwaite's chi-squared, with the same mean and variance.
    df = np.trace(spread) ** 2 / np.sum(spread * spread)
    statistic = df * (shares @ squares) / np.trace(spread)
    p = (
        special.fdtrc(df, residual_df, statistic / df)
        if residual_df
        else special.chdtrc(df, statistic)
    )
    return Test(float(statistic), float(df), float(p))


def concurvity(fit: Fit, side: Side) -> float:
    """The share of a smooth's fitted values that the other global terms could fit instead."""
    gram, own = fit.passes[-1].conditional, side.columns
    others = np.delete(np.arange(fit.problem.state.spec.shared.width), own)
    weights, matrix = fit.problem.state.replicated[own], gram[np.ix_(others, others)]
    inverse = constrained_inverse(
        matrix + np.diag(1e-8 * np.diag(matrix) + 1e-30), np.zeros((0, 0))
    )
    met = gram[others, own] @ weights
    return float(
        np.clip(met @ inverse @ met / max(weights @ gram[own, own] @ weights, 1e-300), 0, 1)
    )


def coefficient_degrees(fit: Fit, residual_df: float | None) -> Array:
    """(global weights,): Satterthwaite's degrees of freedom, infinite for a z test.

    A coefficient's variance has a part from each level term, which is as sure as that term's own.
    """
    state, shared, covariance = (
        fit.problem.state,
        fit.problem.state.spec.shared.width,
        fit.posterior.covariance,
    )
    variance = np.maximum(np.diag(covariance)[:shared], 1e-300)
    left, unsure = variance.copy(), np.zeros(shared)
    for name, block in state.spec.tables.items():
        if block.levels > switches.T_TEST_LEVELS or block.factor_width:
            continue
        prior = fit.problem.priors[name]
        if name in state.sharded:
            coupling = next(each for each in fit.passes if name in each.tables).coupling_of(name)
            moves = -coupling @ covariance
        else:
            moves = covariance[state.spans[name]].reshape(block.levels, block.width, -1)
            coupling = np.zeros(moves.shape)
            coupling[:, :, :shared] = -moves[:, :, :shared] @ np.linalg.pinv(
                covariance[:shared, :shared], hermitian=True
            )
        weighted = prior.matrix() @ moves
        parts, lost = (moves * weighted).sum(axis=0)[:, :shared], -(coupling * weighted).sum((0, 2))
        slopes = np.einsum("lig,ljg->gij", weighted[:, :, :shared], weighted[:, :, :shared])
        if name in state.sharded:
            parts, lost, slopes = state.group.sum_all(parts, lost, slopes)
        groups = {each.sides[0]: each for each in prior.correlated}
        for sides in prior.by_variance():
            own = [
                n for each in sides for n in range(each.side.columns.start, each.side.columns.stop)
            ]
            edf = sum(fit.posterior.edf[each.side.term.label] for each in sides)
            if not sides[0].fixed and edf > 1e-7:
                squares = (parts[own].sum(axis=0) / edf) ** 2 * len(own)
                if group := groups.get(sides[0]):
                    squares = group.relative_squares(
                        slopes[:, own][:, :, own], fit.posterior.moments[group.name]
                    )
                unsure += squares * block.levels * edf / (edf + lost[own].sum())
                left -= parts[own].sum(axis=0)
    unsure += left**2 / (residual_df or np.inf)
    return np.clip(
        variance**2 / np.maximum(unsure, 1e-300 + 1e-12 * variance**2), 1, residual_df or np.inf
    )


def level_integral(fit: Fit) -> tuple[float, float]:
    """What integrating the levels out takes off twice the log likelihood, their penalty, and what
    it adds, `log |P| - log |A|`."""
    state, (only,) = fit.problem.state, fit.passes
    keyed, penalty = slice(state.spec.shared.width, None), 0.0
    for name in state.sharded:
        penalty += np.sum(
            state.tables[name].deviation_squares() * fit.problem.priors[name].matrix()
        )
    penalty, ratio = state.group.sum(np.array([penalty, only.log_ratio]))
    joined, prior = state.replicated[keyed], fit.posterior.prior.matrix[keyed, keyed]
    if len(joined):
        constraints = fit.posterior.prior.constraints[:, keyed]
        free = linalg.null_space(constraints) if constraints.any() else np.eye(len(joined))
        before, after = (
            np.linalg.slogdet(free.T @ m @ free)[1]
            for m in (prior, prior + only.reduced[keyed, keyed])
        )
        penalty, ratio = penalty + joined @ prior @ joined, ratio + before - after
    return float(penalty), float(ratio)
