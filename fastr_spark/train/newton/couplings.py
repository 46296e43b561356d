"""What a fit stores for the errors of averages. The module `model.averaging` has the method."""

from dataclasses import replace

import numpy as np

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.averaging import Averaging, KeyCoupling
from fastr_spark.model.common_trend import Move, constant_of
from fastr_spark.model.layout import GLOBAL, Block, Side
from fastr_spark.train.levels.global_system import GlobalPrior, MatchedTerms
from fastr_spark.train.levels.passes import Alone
from fastr_spark.train.newton.posterior import Fit

_FEW_NUMBERS, _MOST_NUMBERS = 64, 1024
"""Of one level's couplings: so many are always kept, and so many may go with a scored row."""
_LEAST_VARIANCE = 1e-6
"""As a share of a level's greatest. Below it, a covariance in float32 is mere rounding."""


def find_averaging(fit: Fit, covariance: Array, moves: dict[str, Move]) -> Averaging:
    """`covariance` is that of the global weights, as the fit reports it.

    The tables' covariances must be final. This also fills their `couplings`.
    """
    state, shared = fit.problem.state, fit.problem.state.spans[GLOBAL]
    conditional = fit.variance_factor * _unpinned(fit).posterior(fit.passes[-1].conditional)
    keys = {
        name: _key_coupling(fit, name, moves.get(name))
        for name, block in state.spec.tables.items()
        if block.linear_width
    }
    summed = conditional[shared, shared].copy()
    for each in (each for each in keys.values() if each.covariance.size):
        summed += each.covariance[shared, shared] - conditional[shared, shared]
    following = np.eye(len(conditional), shared.stop)
    if len(conditional) > shared.stop:
        following = conditional[:, shared] @ _inverse(conditional[shared, shared], 1e-12)
        following[shared] = np.eye(shared.stop)
    return Averaging(conditional, covariance - summed, following, keys)


def _unpinned(fit: Fit) -> GlobalPrior:
    """With fixed effects taken as known, the intercept must stand for their mean."""
    spec, prior = fit.problem.state.spec, fit.posterior.prior
    places = [place for place in spec.pinned if place not in spec.held]
    free = prior.free.copy()
    free[places] = True
    is_kept = ~prior.constraints[:, places].any(axis=1)
    return replace(prior, constraints=prior.constraints[is_kept], free=free)


def _key_coupling(fit: Fit, name: str, move: Move | None) -> KeyCoupling:
    state = fit.problem.state
    block, linear = state.spec.tables[name], slice(state.spec.tables[name].linear_width)
    prior = fit.problem.priors[name].covariance()
    prior = fit.variance_factor * (move.covariance(prior) if move else prior)[linear, linear]
    typical, is_exact = _typical_coupling(fit, block)
    key = KeyCoupling(
        prior,
        reach=_inverse_by_side(prior, block) @ typical,
        sizes=np.zeros(2),
        covariance=np.zeros((0, 0)),
        span=np.zeros(2),
        share=np.ones(1),
    )
    if name in state.spans:
        return replace(key, span=np.array([state.spans[name].start, block.levels], float))
    alone = next(each for each in fit.passes if name in each.tables).alone(name)
    is_fixed = any(side.term.absorbed for side in block.sides)
    covariance = (fit.posterior.prior if is_fixed else _unpinned(fit)).posterior(alone.reduced)
    columns = 0 if is_exact else _affordable_columns(fit, block)
    key = replace(key, sizes=_fill_cells(fit, block, key, alone, move, columns))
    return replace(key, covariance=fit.variance_factor * covariance, share=_share(fit, block))


def _typical_coupling(fit: Fit, block: Block) -> tuple[Array, bool]:
    """(linear width, replicated): that of a level with very many rows, and whether all have it.

    A global term that has the basis of a level's own is offset in full. Any other column is offset
    by the level's constant, as far as its mean over all rows goes.
    """
    spec, information = fit.problem.state.spec, fit.passes[-1].conditional
    typical = np.zeros((block.linear_width, len(information)))
    matched = MatchedTerms(spec.shared, block)
    for parameter in spec.modelled:
        intercept = constant_of(spec.shared, parameter)
        if intercept and (own := _constant_curve(block, parameter)):
            means = information[intercept.start] / information[intercept.start, intercept.start]
            typical[own.columns] = means
    typical[:, matched.shared] = 0
    typical[matched.own, matched.shared] = 1
    return typical, len(matched.shared) == len(information)


def _constant_curve(block: Block, parameter: str) -> Side | None:
    """The side whose weights, if they all rise by one, add one to each of a level's rows."""
    curves = (
        side
        for side in block.sides
        if side.term.parameter == parameter and side.term.shape.kind in ("s", "te")
        if not (side.effect.centred or side.term.factorized or side.term.shape.times)
    )
    return constant_of(block, parameter) or next(curves, None)


def _affordable_columns(fit: Fit, block: Block) -> int:
    """All replicated weights, or else the global ones, or else none."""
    state = fit.problem.state
    whole = block.width * len(state.replicated)
    if whole > _FEW_NUMBERS and block.levels * whole > switches.COUPLING_NUMBERS:
        return 0
    choices = (len(state.replicated), state.spec.shared.width, 0)
    return next(each for each in choices if each * block.linear_width <= _MOST_NUMBERS)


def _fill_cells(
    fit: Fit, block: Block, key: KeyCoupling, alone: Alone, move: Move | None, columns: int
) -> Array:
    """Returns `KeyCoupling.sizes`."""
    table, width = fit.problem.state.tables[block.name], block.linear_width
    pairs = 0 if alone.covariances is None else len(block.pairs[0])
    table.couplings = np.zeros((len(table.codes), pairs + width * columns), np.float32)
    coupling = alone.coupling()[:, :, :columns] if columns else None
    for levels in table.parts() if table.couplings.size else ():
        own, cells = table.covariances[levels, 0], table.couplings[levels]
        if alone.covariances is not None:
            cells[:, :pairs] = fit.variance_factor * alone.covariances[levels] - own
            own = own + cells[:, :pairs]
        if coupling is not None:
            exact = (
                move.mixing.T @ coupling[levels] if move and move.mixing.size else coupling[levels]
            )
            rest = exact[:, :width] - (key.prior - block.matrices(own)) @ key.reach[:, :columns]
            cells[:, pairs:] = rest.reshape(len(cells), -1)
    return np.array([pairs, columns], float)


def _share(fit: Fit, block: Block) -> Array:
    """An inner level with many rows offsets the errors of the level around it."""
    state, share = fit.problem.state, np.ones(1)

    def bases(of: Block) -> set[object]:
        return {(s.term.parameter, s.effect.basis) for s in of.sides if not s.term.factorized}

    for inner in (state.tables[one] for one, outer in fit.nesting if outer == block.name):
        if bases(inner.block) >= bases(block) and (
            own := _constant_curve(inner.block, block.sides[0].term.parameter)
        ):
            alone = next(e for e in fit.passes if inner.block.name in e.tables).alone(
                inner.block.name
            )
            given = (
                inner.covariances[:, 0] / fit.variance_factor
                if alone.covariances is None
                else alone.covariances
            )
            variances = given[:, inner.block.pair_positions[own.start, own.start]]
            prior = fit.problem.priors[inner.block.name].covariance()[own.start, own.start]
            unlearnt = state.group.sum(variances @ inner.training_weight) / prior
            share = np.minimum(share, unlearnt / fit.problem.survey.weight)
    return share


def _inverse_by_side(prior: Array, block: Block) -> Array:
    """One term's variance may be far below another's, and is not rounding for that."""
    scale = np.ones(len(prior))
    for side in (side for side in block.sides if not side.term.factorized):
        scale[side.columns] = max(np.diag(prior)[side.columns].max(), 1e-300) ** -0.5
    balance = np.outer(scale, scale)
    return np.linalg.pinv(prior * balance, _LEAST_VARIANCE, hermitian=True) * balance


def _inverse(matrix: Array, least: float) -> Array:
    sds = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = np.divide(1, sds, out=np.zeros(len(sds)), where=sds > 0)
    balance = np.outer(scale, scale)
    return np.linalg.pinv(matrix * balance, least, hermitian=True) * balance
