"""What a model of the filters keeps on the driver."""

import numpy as np

from fastr_spark.ml.forecasting.filters import FILTERS, terms
from fastr_spark.ml.forecasting.filters.rows import Histories
from fastr_spark.ml.forecasting.filters.seasons import phases
from fastr_spark.ml.forecasting.filters.tables import Layout
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import Array
from fastr_spark.model.families import SCALE
from fastr_spark.model.filtered import covariate_inputs
from fastr_spark.model.series import NEW_SERIES_ARRAY, TIMETABLE
from fastr_spark.train.series.forecaster import Forecast, Forecaster

_MOST_ROWS = 50_000


def estimates_of(
    layout: Layout,
    forecaster: Forecaster,
    sample: Histories,
    learnt: Forecast,
    shared: Array,
    *,
    rows: int,
    seconds: float,
) -> stored.Estimates:
    """Figures that describe the series are those of the sample."""
    spec, sizes = layout.spec, learnt.parts.size[:, 0]
    own = terms.whole_weights(spec, layout.timetable, learnt.parts) - shared[0]
    blocks = {spec.shared.name: shared[:1]} | dict.fromkeys(list(spec.tables)[-1:], own)
    blocks |= layout.group_weights(shared)
    variances = {label: np.var(blocks[s.block][:, s.columns]) for label, (s,) in spec.sides.items()}
    variances |= _of_covariates(layout, sample, learnt, blocks)
    # A series that the fit has not seen may be of any size.
    spreads = np.hypot(np.median(learnt.spreads, axis=0), np.std(sizes))
    arrays = {
        stored.WEIGHTS: shared[0],
        NEW_SERIES_ARRAY: np.array([1.0, np.mean(sizes), 0, 1, *spreads]),
        TIMETABLE: layout.timetable.past,
        **{f"{name}/prior_mean": np.zeros(block.width) for name, block in spec.tables.items()},
        **forecaster.pool.stored(),
    }
    scale = float(np.mean(np.log(learnt.spreads[:, 0] + 1e-12 * sizes)))
    loss = scale + 0.5 * np.log(2 * np.pi * np.e)
    return stored.Estimates(
        solver=FILTERS,
        converged=True,
        history=(stored.Progress(1, loss, None, seconds, rows / seconds),),
        loss=loss,
        constants={SCALE: scale},
        terms={
            name: stored.TermEstimate(None, float(v), {}, None) for name, v in variances.items()
        },
        precisions={},
        baselines=tuple(forecaster.baselines),
        arrays=arrays,
    )


def _of_covariates(
    layout: Layout, sample: Histories, learnt: Forecast, blocks: dict[str, Array]
) -> dict[str, float]:
    """By the term's label: the variance of its effect over the rows at which a series was open."""
    spec, inputs = layout.spec, covariate_inputs(layout.spec)
    series, times = np.nonzero(~np.isnan(learnt.parts.plain))
    chosen = np.random.default_rng(0).permutation(len(series))[: _MOST_ROWS * bool(inputs)]
    series, times = series[chosen], times[chosen]
    values = layout.block(sample).covariates[:, series, times]
    columns = {each.name: own for each, own in zip(inputs, values, strict=True)}
    variances = {}
    for label, (side,) in spec.sides.items():
        basis = side.effect.basis
        if not len(chosen) or not set(basis.inputs) & set(inputs):
            continue
        for axis in set(basis.inputs) - set(inputs):
            columns[axis.name] = phases(axis, layout.timetable.past, spec.time_zone)[times]
        places, amounts = basis.evaluate(columns, len(series))
        weights = blocks[side.block][:, side.columns]
        lines = series if side.term.keys else 0
        variances[label] = float(np.var(np.sum(weights[lines, places] * amounts, axis=0)))
    return variances
