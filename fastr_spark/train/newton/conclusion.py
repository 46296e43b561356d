"""After the last sweep: the covariances that are stored, and the tests."""

from dataclasses import replace

import numpy as np

from fastr_spark.model.estimates import Errors
from fastr_spark.model.families import SCALE
from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.levels.global_system import GlobalPrior, constrained_inverse
from fastr_spark.train.levels.joint.integration import integrates_levels
from fastr_spark.train.newton import inference
from fastr_spark.train.newton.curvature import Curvature
from fastr_spark.train.newton.pearson import dispersion_ratio, tighter_levels
from fastr_spark.train.newton.posterior import Fit, level_blocks
from fastr_spark.train.newton.sandwich import Sandwich
from fastr_spark.train.priors.smoothing import Smoother, variance_errors
from fastr_spark.train.solver import Inference

_LITTLE_VARIANCE = 0.01
_SURE_VARIANCE = 0.05


def conclude(fit: Fit) -> Inference:
    state, spec, found = (
        fit.problem.state,
        fit.problem.state.spec,
        Inference(dict(fit.posterior.edf)),
    )
    if not (spec.factorized or spec.absorbed):
        found.level_integral = inference.level_integral(fit)
        found.variance_parameters = _variance_parameters(fit)
    if spec.response.family.weight_power and not spec.response[SCALE].fixed:
        found.residual_df = max(fit.problem.survey.observations - sum(found.edf.values()), 1.0)
    found.errors = fit.problem.settings.errors
    if found.errors.kind == "model":
        found.errors = Errors(dispersion=dispersion_ratio(fit, found.residual_df))
    ratio = found.errors.dispersion
    if ratio != 1 and spec.tables and not spec.factorized:
        with tighter_levels(fit, ratio):
            fit = _under(fit, GlobalPrior.of(state, fit.problem.priors))
            _find_errors(replace(fit, variance_factor=ratio), found)
    else:
        _find_errors(replace(fit, variance_factor=ratio * fit.variance_factor), found)
    for each in (prior for block in fit.problem.priors.values() for prior in block.correlated):
        for prior, variance in zip(each.sides, np.diag(each.covariance), strict=True):
            prior.precisions[:] = 1 / variance
    return found


def _find_errors(fit: Fit, found: Inference) -> None:
    state, spec, errors = fit.problem.state, fit.problem.state.spec, found.errors
    sandwich = None if errors.kind == "model" else Sandwich(fit)
    meat = sandwich.meat if sandwich else None
    most_df = errors.df if errors.clusters else found.residual_df
    for prior in inference.global_smooths(fit):
        label = prior.side.term.label
        found.tests[label] = inference.smooth_test(fit, prior, most_df, meat)
        found.concurvity[label] = inference.concurvity(fit, prior.side)
    degrees = inference.coefficient_degrees(fit, found.residual_df)
    found.arrays["degrees"] = np.minimum(degrees, errors.df)
    if fit.converged and not spec.factorized and errors.dispersion == 1:
        fit = _allow_for_curvature(fit, found)
    shared = state.spans[GLOBAL], state.spans[GLOBAL]
    covariance = conditional = fit.variance_factor * fit.posterior.covariance[shared]
    found.model_covariance = covariance
    if spec.tables:
        precision = (fit.passes[-1].conditional + fit.posterior.prior.matrix)[shared]
        constraints = fit.problem.priors[GLOBAL].constraints
        conditional = fit.variance_factor * constrained_inverse(precision, constraints)
    if sandwich:
        covariance, conditional = sandwich.covariances(covariance, conditional)
    found.arrays |= {"covariance": covariance, "conditional": conditional}
    if not spec.factorized:
        fit = _allow_for_smoothness(fit, errors.dispersion)
    _store_joined_keys(fit)
    if fit.variance_factor != 1:
        for table in state.tables.values():
            for levels in table.parts():
                table.covariances[levels] *= fit.variance_factor


def _variance_parameters(fit: Fit) -> int:
    groups = [
        sides
        for name in fit.problem.state.tables
        for sides in fit.problem.priors[name].by_variance()
    ]
    counts = (len(s) * (len(s) + 1) // 2 * len(s[0].precisions) for s in groups if not s[0].fixed)
    return sum(counts)


def _under(fit: Fit, prior: GlobalPrior) -> Fit:
    """With the covariances under this prior, and no weight moved."""
    (only,) = fit.passes
    only.step(only.gather(fit.with_held_out, fit.corrections), prior, False, moves=False)
    return replace(fit, posterior=fit.posterior_now(prior))


def _allow_for_curvature(fit: Fit, found: Inference) -> Fit:
    spec = fit.problem.state.spec
    # A level's posterior variance is about its degrees of freedom over its information.
    degrees = sum(
        fit.posterior.edf[each.term.label]
        for each in spec.effects
        if each.term.keys and not each.term.absorbed
    )
    unsure = integrates_levels(spec) and degrees > _LITTLE_VARIANCE * fit.passes[0].curvature
    if not (unsure or spec.response.family.has_levels):
        return fit
    curvature = Curvature(fit, with_levels=unsure)
    found.arrays |= curvature.arrays
    return _under(fit, replace(fit.posterior.prior, extra=curvature.extra))


def _allow_for_smoothness(fit: Fit, dispersion: float) -> Fit:
    """Level curves' bands would be too narrow at the estimated smoothness, which is itself unsure.
    So they take each prior variance one standard error higher."""
    priors = [each.prior for each in fit.tuners if isinstance(each, Smoother)]
    curves = [each for each in priors if each.side.term.keys and each.side.term.smooth]
    errors = [variance_errors(prior, fit.posterior.moments[prior.side.name]) for prior in curves]
    if max((each.max() for each in errors), default=0) < _SURE_VARIANCE:
        return fit
    estimated = [prior.precisions.copy() for prior in curves]
    for prior, error in zip(curves, errors, strict=True):
        prior.precisions /= 1 + error
    fit = _under(fit, GlobalPrior.of(fit.problem.state, fit.problem.priors))
    for prior, precisions in zip(curves, estimated, strict=True):
        prior.precisions[:] = precisions
    return replace(fit, variance_factor=dispersion)


def _store_joined_keys(fit: Fit) -> None:
    state = fit.problem.state
    state.joined_to_tables()
    precision = fit.passes[-1].conditional + fit.posterior.prior.matrix
    for block in state.replicated_blocks[1:]:
        table, constraints = state.tables[block.name], fit.problem.priors[block.name].constraints
        marginal = level_blocks(state, fit.posterior.covariance, block)[table.codes]
        table.covariances[:, 1] = marginal[:, *block.pairs]
        for slot, matrix in enumerate(level_blocks(state, precision, block)[table.codes]):
            table.covariances[slot, 0] = constrained_inverse(matrix, constraints)[block.pairs]
