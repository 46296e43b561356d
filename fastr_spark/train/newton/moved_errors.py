"""The covariances of the weights, once the levels' mean curves have moved to the global smooths."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.averaging import Averaging, KeyCoupling, KeyPart
from fastr_spark.model.layout import Block
from fastr_spark.train.newton.posterior import Fit
from fastr_spark.train.purifying import seen_levels


def move_covariances(fit: Fit, averaging: Averaging) -> Array:
    """Returns that of the global weights, and changes the levels' marginal ones in their tables."""
    state, trend = fit.problem.state, fit.problem.trend
    gradient, parts = np.eye(state.spec.shared.width, len(state.replicated)), {}
    for name in trend.tables:
        block, to_global = state.spec.tables[name], trend.to_global(name)
        if name in state.spans:
            shares = _shares(fit, block)
            gradient[:, state.spans[name]] = np.kron(shares, to_global.T)
            _centre_joined(fit, block, shares)
            continue
        key, count = averaging.keys[name], seen_levels(state, name)
        own, rest = _mean_level(fit, block, averaging, count)
        absorbed = key.absorbed(to_global.T @ (key.prior - own), to_global.T @ rest)
        parts[name] = KeyPart(absorbed, to_global.T @ own @ to_global / count)
        _centre_sharded(fit, block, averaging.keys[name], own, count)
    return averaging.covariance(gradient, parts)


def _shares(fit: Fit, block: Block) -> Array:
    """(levels,): of each in their mean."""
    table, is_seen = fit.problem.state.tables[block.name], np.zeros(block.levels)
    is_seen[table.codes] = table.training_weight > 0
    is_seen = fit.problem.state.group.sum(is_seen)
    return is_seen / is_seen.sum()


def _mean_level(fit: Fit, block: Block, averaging: Averaging, count: float) -> list[Array]:
    """The means of what `KeyCoupling.of_levels` gives."""
    state, table = fit.problem.state, fit.problem.state.tables[block.name]
    given, cells = np.zeros(len(block.pairs[0])), np.zeros(table.couplings.shape[1])
    for levels in table.parts():
        shares = (table.training_weight[levels] > 0) / count
        given += shares @ table.covariances[levels, 0]
        cells += shares @ table.couplings[levels]
    given, cells = state.group.sum_all(given, cells)
    return [
        each[0] for each in averaging.keys[block.name].of_levels(block, given[None], cells[None])
    ]


def _centre_joined(fit: Fit, block: Block, shares: Array) -> None:
    state, span = fit.problem.state, fit.problem.state.spans[block.name]
    table = state.tables[block.name]
    less_the_mean = np.eye(span.stop - span.start)
    less_the_mean -= np.kron(
        np.tile(shares, (block.levels, 1)), fit.problem.trend.taken(block.name).T
    )
    covariance = less_the_mean @ fit.posterior.covariance[span, span] @ less_the_mean.T
    by_level = np.einsum(
        "lilj->lij", covariance.reshape(block.levels, block.width, -1, block.width)
    )
    table.covariances[:, 1] = fit.variance_factor * by_level[table.codes][:, *block.pairs]


def _centre_sharded(fit: Fit, block: Block, key: KeyCoupling, mean: Array, count: float) -> None:
    """`mean` is that of the levels' D. What they owe to the global weights cancels, as far as
    their own D is like it."""
    table, (first, second) = fit.problem.state.tables[block.name], block.pairs
    is_moved = np.abs(fit.problem.trend.taken(block.name)).sum(axis=1) > 0
    pairs = is_moved[first] | is_moved[second]
    owed = key.reach @ key.covariance @ key.reach.T
    for levels in table.parts():
        own = block.matrices(table.covariances[levels, 0])
        centred = (1 - 2 / count) * own + mean / count + (own - mean) @ owed @ (own - mean)
        table.covariances[levels, 1][:, pairs] = centred[:, first[pairs], second[pairs]]
