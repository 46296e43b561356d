"""After the last sweep: the covariances that are stored, and the tests."""

from typing import TYPE_CHECKING

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.families import SCALE
from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.newton import inference, plan
from fastr_spark.train.newton.curvature import Curvature
from fastr_spark.train.newton.global_system import GlobalPrior, constrained_inverse
from fastr_spark.train.priors.smoothing import Smoother, variance_errors
from fastr_spark.train.solver import Inference

if TYPE_CHECKING:
    from fastr_spark.train.newton.solver import Newton

_LITTLE_VARIANCE = 0.01
_SURE_VARIANCE = 0.05


def conclude(solver: "Newton") -> Inference:
    state, spec, found = solver.state, solver.state.spec, Inference(dict(solver.edf))
    if not spec.factorized:
        found.level_integral = inference.level_integral(solver)
        found.variance_parameters = _variance_parameters(solver)
    if spec.response.family.weight_power and not spec.response[SCALE].fixed:
        found.residual_df = max(solver.problem.survey.observations - sum(found.edf.values()), 1.0)
    for prior in inference.global_smooths(solver):
        label = prior.side.term.label
        found.tests[label] = inference.smooth_test(solver, prior, found.residual_df)
        found.concurvity[label] = inference.concurvity(solver, prior.side)
    found.arrays["degrees"] = inference.coefficient_degrees(solver, found.residual_df)
    if solver.converged and not spec.factorized:
        found.arrays |= _allow_for_curvature(solver)
    shared = state.spans[GLOBAL], state.spans[GLOBAL]
    precision = (solver.passes[-1].conditional + solver.prior.matrix)[shared]
    conditional = constrained_inverse(precision, solver.priors[GLOBAL].constraints)
    found.arrays["covariance"] = solver.stretch * solver.covariance[shared]
    found.arrays["conditional"] = solver.stretch * conditional
    stretch = 1.0 if not spec.factorized and _allow_for_smoothness(solver) else solver.stretch
    _store_joined_keys(solver)
    for table in state.tables.values():
        for levels in table.parts() if stretch != 1 else ():
            table.covariances[levels] *= stretch
    for each in solver.correlated:
        for prior, variance in zip(each.sides, np.diag(each.covariance), strict=True):
            prior.precisions[:] = 1 / variance
    return found


def _variance_parameters(solver: "Newton") -> int:
    groups = [sides for name in solver.state.tables for sides in solver.priors[name].by_variance()]
    counts = (len(s) * (len(s) + 1) // 2 * len(s[0].precisions) for s in groups if not s[0].fixed)
    return sum(counts)


def _once_more(solver: "Newton") -> None:
    """The covariances under `solver.prior`, with no weight moved."""
    (only,) = solver.passes
    only.step(
        only.gather(solver.had_held_out, solver.corrections), solver.prior, False, moves=False
    )
    solver.covariance = solver.prior.posterior(only.reduced)


def _allow_for_curvature(solver: "Newton") -> dict[str, Array]:
    spec = solver.state.spec
    # A level's posterior variance is about its degrees of freedom over its information.
    degrees = sum(solver.edf[each.term.label] for each in spec.effects if each.term.keys)
    unsure = (
        plan.integrates_levels(spec) and degrees > _LITTLE_VARIANCE * solver.passes[0].curvature
    )
    if not (unsure or spec.response.family.has_levels):
        return {}
    curvature = Curvature(solver, with_levels=unsure)
    solver.prior.extra = curvature.extra
    _once_more(solver)
    solver.collect_moments()
    return curvature.arrays


def _allow_for_smoothness(solver: "Newton") -> bool:
    """Level curves' bands would be too narrow at the estimated smoothness, which is itself unsure.
    So they take each prior variance one standard error higher. Returns whether that mattered."""
    priors = [each.prior for each in solver.tuners(False) if isinstance(each, Smoother)]
    curves = [each for each in priors if each.side.term.keys and each.side.term.smooth]
    errors = [variance_errors(prior, solver.moments[prior.side.name]) for prior in curves]
    if max((each.max() for each in errors), default=0) < _SURE_VARIANCE:
        return False
    estimated = [prior.precisions.copy() for prior in curves]
    for prior, error in zip(curves, errors, strict=True):
        prior.precisions /= 1 + error
    solver.prior = GlobalPrior(solver.state, solver.priors)
    _once_more(solver)
    for prior, precisions in zip(curves, estimated, strict=True):
        prior.precisions[:] = precisions
    return True


def _store_joined_keys(solver: "Newton") -> None:
    state = solver.state
    state.joined_to_tables()
    precision = solver.passes[-1].conditional + solver.prior.matrix
    for block in state.replicated_blocks[1:]:
        table, constraints = state.tables[block.name], solver.priors[block.name].constraints
        marginal = solver.level_blocks(solver.covariance, block)[table.codes]
        table.covariances[:, 1] = marginal[:, *block.pairs]
        for slot, matrix in enumerate(solver.level_blocks(precision, block)[table.codes]):
            table.covariances[slot, 0] = constrained_inverse(matrix, constraints)[block.pairs]
