"""Values of a covariate at which a series sells nothing: a closed shop, a stock-out, a price of 0.

Such a row says nothing of the level or the seasons, so it becomes a gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.forms import Curve, Form
from fastr_spark.train.series.design import Block, Design
from fastr_spark.train.series.pool import Pool

CLOSED = -20.0
"""Their effect on the log."""
_HARDLY_ANY, _CHANCE, _MOST_SERIES = 0.02, 1e-3, 0.9
# If a sale is followed by a zero more often than this, the zeros are the demand's own.
_FREQUENT_PAUSES = 0.15


@dataclass(frozen=True)
class Closures:
    block: Block
    """With gaps where a series was closed, or where a covariate is not known."""
    states: list[Array]
    """For each form, (series, its states): whether the series is closed in it."""


def find_closures(block: Block, design: Design, pool: Pool) -> Closures:
    labels = np.where(np.isnan(block.covariates).any(axis=0), np.nan, block.labels)
    covariates, states = np.nan_to_num(block.covariates), []
    is_gap = np.zeros(labels.shape, bool)
    for number, form in enumerate(design.forms):
        values = covariates[form.column]
        is_closed = (
            _closed_states(form, values, labels, pool, f"closed{number}") & design.multiplies
        )
        states.append(is_closed)
        if not is_closed.any():
            continue
        codes = np.where(np.isin(values, form.states), values, -1).astype(np.intp)
        closed_rows = np.take_along_axis(is_closed, codes, axis=1) & (codes >= 0)
        if isinstance(form, Curve):
            # Such a price is 0 because nothing was sold, and not the other way round.
            is_demand = closed_rows & _pauses_often(labels)
            usual = np.nansum(values, axis=1) / np.maximum(np.count_nonzero(values, axis=1), 1)
            covariates[form.column] = np.where(is_demand, usual[:, None], values)
            closed_rows &= ~is_demand
        is_gap |= closed_rows
    return Closures(
        replace(block, labels=np.where(is_gap, np.nan, labels), covariates=covariates), states
    )


def _closed_states(form: Form, values: Array, labels: Array, pool: Pool, name: str) -> Array:
    """(series, states). A series with too few rows in a state follows the others."""
    shape = len(labels), len(form.states)
    is_counted = ~np.isnan(labels) & np.isin(values, form.states)
    # Zeros before the first sale say nothing of a flag, but they do of a price.
    has_begun = np.maximum.accumulate(labels > 0, axis=1) | isinstance(form, Curve)
    is_counted &= has_begun
    cells = np.nonzero(is_counted)[0] * shape[1] + values[is_counted].astype(np.intp)

    def inside_and_outside(amounts: Array) -> tuple[Array, Array]:
        inside = np.bincount(cells, amounts[is_counted], shape[0] * shape[1]).reshape(shape)
        return inside, np.nansum(amounts * has_begun, axis=1, keepdims=True) - inside

    rows, other_rows = inside_and_outside(1.0 * ~np.isnan(labels))
    sales, other_sales = inside_and_outside(np.maximum(labels, 0))
    other_zeros = inside_and_outside(1.0 * (labels == 0))[1]
    sells = sales * other_rows > _HARDLY_ANY * other_sales * rows
    log_chances = rows * np.log((other_zeros + 0.5) / (other_rows + 1)) * (other_sales > 0)

    def in_most_series() -> Array:
        evidence = -np.maximum(log_chances, np.log(_CHANCE))
        silent = (evidence * ~sells).sum(axis=0)
        return np.asarray(
            (silent > -np.log(_CHANCE)) & (silent > _MOST_SERIES * evidence.sum(axis=0))
        )

    is_usual = pool.learnt(name, in_most_series) > 0
    is_known = (other_sales > 0) | (sales == 0)
    return np.asarray(~sells & is_known & (is_usual | (log_chances < np.log(_CHANCE))))


def _pauses_often(labels: Array) -> Array:
    """(series, 1)."""
    sales = labels[:, :-1] > 0
    pauses = np.sum(sales & (labels[:, 1:] == 0), axis=1, keepdims=True)
    return np.asarray(pauses > _FREQUENT_PAUSES * sales.sum(axis=1, keepdims=True) + 1)
