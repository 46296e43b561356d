"""Forecasts summed over series. Their errors go together, so their variances do not just add."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.frames.columns import column
from fastr_spark.ml.forecasting.future import horizon_of, series_of
from fastr_spark.model.bands import Bands
from fastr_spark.model.columns.source import resolve
from fastr_spark.scoring.outputs import VARIANCE
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

_MEAN, _VARIANCE = "fastr_total_mean", "fastr_total_variance"


def totals(
    fitted: Fitted,
    rows: DataFrame,
    by: Sequence[str],
    *,
    prediction: str,
    quantiles: str,
    probabilities: Sequence[float],
    exclude: Sequence[str],
) -> DataFrame:
    """Of `future_rows`, for each time and each value of the columns `by`.

    `prediction` and `quantiles` name the results. A total is null if any of its series is.
    """
    if fitted.spec.response.family.has_levels or fitted.roles.trials:
        raise FaStRError("This model forecasts shares or grades, which have no total.")
    keys = [each.column for each in series_of(fitted).key]
    time_and_step = rows.columns[len(keys) : len(keys) + 2]
    by = [resolve(each, rows.columns) for each in by]
    by = [name for name in dict.fromkeys(by) if name not in time_and_step]
    groups = [column(name) for name in (*by, *time_and_step)]

    scored = transform(fitted, rows, {"prediction": _MEAN, VARIANCE: _VARIANCE}, exclude=exclude)
    if_apart, if_as_one = F.sum(_VARIANCE), F.sum(F.sqrt(_VARIANCE)) ** 2
    variance = if_apart + _correlation(fitted, keys, by) * (if_as_one - if_apart)
    mean = F.when(F.count(_MEAN) == F.count(F.lit(1)), F.sum(_MEAN))
    summed = scored.groupBy(*groups).agg(mean.alias(_MEAN), variance.alias(_VARIANCE))
    return summed.orderBy(*groups).select(
        *groups, F.col(_MEAN).alias(prediction), _quantiles(fitted, probabilities).alias(quantiles)
    )


def _correlation(fitted: Fitted, keys: Sequence[str], by: Sequence[str]) -> float:
    """Between the errors of two series in one total. Model format 2 has none, and assumes 1."""
    overall, *within = horizon_of(fitted).correlations or (1.0,)
    return max([overall, *(each for each, key in zip(within, keys, strict=False) if key in by)])


def _quantiles(fitted: Fitted, probabilities: Sequence[float]) -> Column:
    is_positive = fitted.spec.response.family.support.low == 0
    bands = horizon_of(fitted).bands or Bands((1,), 0, is_positive, are_counts=False)

    def quantiles(means: pd.Series, variances: pd.Series) -> pd.Series:
        mean, variance = means.to_numpy(float), variances.to_numpy(float)
        table = np.array([bands.quantile(each, mean, variance) for each in probabilities])
        lines = table.reshape(len(probabilities), len(mean)).T
        return pd.Series([[None if np.isnan(each) else each for each in line] for line in lines])

    return F.pandas_udf(quantiles, "array<double>")(_MEAN, _VARIANCE)  # type: ignore[call-overload]
