"""Concurvity, degrees of freedom and the marginal likelihood, from a finished fit's last sweep."""

import numpy as np
from scipy import linalg

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import GLOBAL, Side
from fastr_spark.train.levels.global_system import constrained_inverse
from fastr_spark.train.newton.posterior import Fit
from fastr_spark.train.priors.side import SidePrior


def global_smooths(fit: Fit) -> list[SidePrior]:
    return [prior for prior in fit.problem.priors[GLOBAL].sides if prior.side.term.smooth]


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
