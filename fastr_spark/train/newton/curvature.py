"""The marginal likelihood's own curvature, by differences of its gradient.

With little information a level, the joint mode's curvature understates the coefficients' errors:
the term for the integral bends too, and the coefficients move with the estimated variances.
glmer's errors allow for both in this way.
"""

from typing import TYPE_CHECKING

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.storage.checkpoints import copy_into
from fastr_spark.train.newton.global_system import GlobalPrior

if TYPE_CHECKING:
    from fastr_spark.train.newton.solver import Newton

_PENALTY_STEP, _ERRORS_A_STEP = 0.02, 0.05
# Each coefficient costs two passes, so on many rows only the first few get their own.
_ROW_PASSES, _MOST_COEFFICIENTS = 2_000_000, 30
_MOST_WIDENING = 4.0


def extra_information(solver: "Newton") -> Array:
    """What to add to the replicated weights' information. The weights are left as they were."""
    state, (joint,) = solver.state, solver.passes
    shared, covariance = state.spec.shared.width, solver.covariance
    count = int(np.clip(_ROW_PASSES // joint.feed.total_rows, 1, _MOST_COEFFICIENTS))
    aliased = solver.problem.survey.aliased
    places = [n for n in state.spec.coefficient_names if n not in aliased][:count]
    penalties = [
        (smoother, number)
        for smoother in solver.moving(with_factors=False)
        if smoother.prior.side.term.keys and smoother.prior.side.term.parameter == MEAN
        for number in np.flatnonzero(
            smoother.gradient(solver.moments[smoother.prior.side.name])[1] > 0.3
        )
    ]
    saved = {name: each.copy() for name, each in solver.arrays().items()}
    constants, corrections = dict(state.constants), solver.corrections

    def gradient() -> Array:
        """At the levels' mode for these global weights and penalties, which it then restores."""
        for _ in range(2):
            tally, prior = (
                joint.gather(solver.had_held_out, corrections),
                GlobalPrior(state, solver.priors),
            )
            prior_gradient = prior.matrix @ state.replicated
            step = joint.step(tally, prior.holding(shared), may_overshoot=False)
            state.constants.update(constants)
        solver.collect_moments()
        by_weights = joint.gradient + joint.tilt - prior_gradient - joint.reduced @ step.replicated
        parts = [each.gradient(solver.moments[each.prior.side.name]) for each, _ in penalties]
        by_penalties = [
            (part[1] - part[2])[n] / 2 for part, (_, n) in zip(parts, penalties, strict=True)
        ]
        copy_into(solver.arrays(), saved)
        return np.concatenate([by_weights[:shared], by_penalties])

    start, reduced = gradient(), joint.reduced
    prior = GlobalPrior(state, solver.priors)
    given = prior.holding(shared).posterior(reduced)
    usual = (reduced + prior.matrix - reduced @ given @ reduced)[:shared, :shared]
    change = np.zeros((shared, shared))
    for place in places:
        move = _ERRORS_A_STEP / np.sqrt(usual[place, place])
        state.replicated[place] += move
        change[:, place] = (start - gradient())[:shared] / move - usual[:, place]
    change += change.T
    change[np.ix_(places, places)] /= 2
    columns = np.zeros((len(start), len(penalties)))
    for column, (smoother, number) in zip(columns.T, penalties, strict=True):
        smoother.prior.precisions[number] *= np.exp(_PENALTY_STEP)
        column[:] = (start - gradient()) / _PENALTY_STEP
    values, axes = np.linalg.eigh((columns[shared:] + columns[shared:].T) / 2)
    coupled = columns[:shared] @ axes[:, values > 0.01]
    extra = np.zeros(reduced.shape)
    extra[:shared, :shared] = change - (coupled / values[values > 0.01]) @ coupled.T
    # Where the likelihood is far from quadratic, as with separated labels, differences mislead.
    widening = np.linalg.eigvals(
        covariance[:shared, :shared] @ np.nan_to_num(extra[:shared, :shared])
    ).real
    trusted = (
        np.isfinite(extra).all() and -1 + _MOST_WIDENING**-2 < widening.min() <= widening.max() < 3
    )
    return extra if trusted else np.zeros(reduced.shape)
