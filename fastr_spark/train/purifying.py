"""The workers' part in moving what levels share to the term below them."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.common_trend import CommonTrend, Move
from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.parallel.weights import Weights


def moves_now(state: Weights, trend: CommonTrend) -> dict[str, Move]:
    return trend.moves({name: _mean_weights(state, name) for name in trend.tables})


def seen_levels(state: Weights, name: str) -> float:
    return float(state.group.sum(int(np.count_nonzero(state.tables[name].training_weight))))


def _mean_weights(state: Weights, name: str) -> Array:
    table = state.tables[name]
    weights = table.weights
    if name in state.spans:
        weights = state.replicated_rows(table.block)[table.codes]
    total = np.zeros(table.block.width)
    for levels in table.parts():
        total += weights[levels][table.training_weight[levels] > 0].sum(axis=0, dtype=np.float64)
    return state.group.sum(total) / seen_levels(state, name)


def purify(state: Weights, trend: CommonTrend) -> dict[str, Array]:
    """Makes the moves, and returns the arrays by which a warm start undoes them."""
    arrays: dict[str, Array] = {}
    for name, move in moves_now(state, trend).items():
        arrays |= move.arrays(name)
        if name in state.spans:
            rows = state.replicated_rows(
                state.spec.shared if name == GLOBAL else state.tables[name].block
            )
            rows[:] = move.applied(rows)
        else:
            table = state.tables[name]
            for levels in table.parts():
                table.weights[levels] = move.applied(table.weights[levels])
    state.joined_to_tables()
    return arrays
