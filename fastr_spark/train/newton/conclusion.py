"""After the last sweep: the covariances that are stored, and the tests."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Errors
from fastr_spark.model.families import SCALE
from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.levels.global_system import GlobalPrior, constrained_inverse
from fastr_spark.train.levels.joint.integration import integrates_levels
from fastr_spark.train.newton import inference
from fastr_spark.train.newton.couplings import find_averaging
from fastr_spark.train.newton.curvature import Curvature
from fastr_spark.train.newton.moved_errors import move_covariances
from fastr_spark.train.newton.pearson import dispersion_ratio, tighter_levels
from fastr_spark.train.newton.posterior import Fit, level_blocks
from fastr_spark.train.newton.sandwich import Sandwich
from fastr_spark.train.newton.smooth_tests import evidence_of, evidence_of_mean, smooth_test
from fastr_spark.train.priors.smoothing import Smoother, variance_errors
from fastr_spark.train.purifying import moves_now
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
    spec = fit.problem.state.spec
    sandwich = None if found.errors.kind == "model" else Sandwich(fit)
    if sandwich:
        found.errors = replace(found.errors, clusters=sandwich.clusters)
        found.lonely = sandwich.lonely_coefficients()
    for prior in inference.global_smooths(fit):
        evidence = evidence_of(fit, prior, sandwich.meat if sandwich else None)
        found.tests[prior.side.term.label] = smooth_test(fit, prior, evidence, _most_df(found))
        found.concurvity[prior.side.term.label] = inference.concurvity(fit, prior.side)
    degrees = inference.coefficient_degrees(fit, found.residual_df)
    found.arrays["degrees"] = np.minimum(degrees, found.errors.df)
    if fit.converged and not spec.factorized and found.errors.dispersion == 1:
        fit = _allow_for_curvature(fit, found)
    _store_global_covariances(fit, found, sandwich)
    with _allowing_for_smoothness(fit, found.errors.dispersion) as fit:
        _store_level_covariances(fit)
        if spec.tables:
            _allow_for_averages(fit, found)


def _most_df(found: Inference) -> float | None:
    return found.errors.df if found.errors.clusters else found.residual_df


def _store_global_covariances(fit: Fit, found: Inference, sandwich: Sandwich | None) -> None:
    state = fit.problem.state
    shared = state.spans[GLOBAL], state.spans[GLOBAL]
    covariance = conditional = fit.variance_factor * fit.posterior.covariance[shared]
    found.model_covariance = covariance
    if state.tables:
        precision = (fit.passes[-1].conditional + fit.posterior.prior.matrix)[shared]
        constraints = fit.problem.priors[GLOBAL].constraints
        conditional = fit.variance_factor * constrained_inverse(precision, constraints)
    if sandwich:
        covariance, conditional = sandwich.covariances(covariance, conditional)
    found.arrays |= {"covariance": covariance, "conditional": conditional}


def _store_level_covariances(fit: Fit) -> None:
    _store_joined_keys(fit)
    if fit.variance_factor != 1:
        for table in fit.problem.state.tables.values():
            for levels in table.parts():
                table.covariances[levels] *= fit.variance_factor


def _allow_for_averages(fit: Fit, found: Inference) -> None:
    """The levels' mean curve is one such average, and it is about to join the global smooth."""
    state, trend = fit.problem.state, fit.problem.trend
    moves = moves_now(state, trend)
    if not all(state.spec.tables[name].has_all_pairs for name in state.sharded) and not moves:
        return
    averaging = find_averaging(fit, found.arrays["covariance"], moves)
    if moves:
        moved = move_covariances(fit, averaging)
        correction = averaging.correction + moved - found.arrays["covariance"]
        found.arrays["covariance"] = moved
        if not set(trend.tables) & set(state.spans):
            averaging = replace(averaging, correction=correction)
        _test_moved_smooths(
            fit, found, moves[GLOBAL].applied(state.replicated[state.spans[GLOBAL]])
        )
    if all(state.spec.tables[name].has_all_pairs for name in state.sharded):
        found.arrays |= averaging.arrays()


def _test_moved_smooths(fit: Fit, found: Inference, weights: Array) -> None:
    """They also take their degrees of freedom from the level curves that gave to them."""
    for prior in inference.global_smooths(fit):
        label = prior.side.term.label
        givers = [curves for curves, smooth in fit.problem.trend.smooths.items() if smooth == label]
        if not givers:
            continue
        evidence = evidence_of_mean(fit, prior, weights, found.arrays["covariance"])
        found.tests[label] = smooth_test(fit, prior, evidence, _most_df(found))
        theirs = sum(found.edf[each] for each in givers)
        gain = float(np.clip(evidence.shares.sum() - found.edf[label], 0, theirs))
        found.edf[label] += gain
        for each in givers if gain else ():
            found.edf[each] *= 1 - gain / theirs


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


@contextmanager
def _allowing_for_smoothness(fit: Fit, dispersion: float) -> Iterator[Fit]:
    """Level curves' bands would be too narrow at the estimated smoothness, which is itself unsure.
    So they take each prior variance one standard error higher."""
    priors = [each.prior for each in fit.tuners if isinstance(each, Smoother)]
    curves = [each for each in priors if each.side.term.keys and each.side.term.smooth]
    curves = [] if fit.problem.state.spec.factorized else curves
    errors = [variance_errors(prior, fit.posterior.moments[prior.side.name]) for prior in curves]
    if max((each.max() for each in errors), default=0) < _SURE_VARIANCE:
        yield fit
        return
    estimated = [prior.precisions.copy() for prior in curves]
    for prior, error in zip(curves, errors, strict=True):
        prior.precisions /= 1 + error
    wider = _under(fit, GlobalPrior.of(fit.problem.state, fit.problem.priors))
    yield replace(wider, variance_factor=dispersion)
    for prior, precisions in zip(curves, estimated, strict=True):
        prior.precisions[:] = precisions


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
