"""Forecasts summed over series. Their errors go together, so their variances do not just add."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.frames.columns import column
from fastr_spark.model.bands import Bands
from fastr_spark.model.columns.source import resolve
from fastr_spark.scoring.forecast import series_of
from fastr_spark.scoring.outputs import VARIANCE
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

_MEAN, _VARIANCE = "fastr_total_mean", "fastr_total_variance"


def totals(
    fitted: Fitted,
    rows: DataFrame,
    by: Sequence[str],
    names: tuple[str, str],
    probabilities: Sequence[float],
    exclude: Sequence[str],
) -> DataFrame:
    """Of `future_rows`, for each time and each value of the columns `by`. `names` are those of the
    prediction and the quantiles. A total is null if any of its series is."""
    series = series_of(fitted)
    assert series.horizon is not None
    if fitted.spec.response.family.has_levels or fitted.roles.trials:
        raise FaStRError("This model forecasts shares or grades, which have no total.")
    keys, when = [each.column for each in series.key], rows.columns[len(series.key) :][:2]
    by = [name for name in dict.fromkeys(resolve(e, rows.columns) for e in by) if name not in when]
    overall, *within = series.horizon.correlations or (1.0,)
    correlation = max([overall, *(r for r, key in zip(within, keys, strict=False) if key in by)])
    bands = series.horizon.bands or Bands(
        (1,), 0, fitted.spec.response.family.support.low == 0, False
    )

    wanted = {"prediction": _MEAN, VARIANCE: _VARIANCE}
    scored = transform(fitted, rows, wanted, 0.95, (), exclude)
    is_whole, own = F.count(_MEAN) == F.count(F.lit(1)), F.sum(_VARIANCE)
    variance = own + correlation * (F.sum(F.sqrt(_VARIANCE)) ** 2 - own)
    summed = scored.groupBy(*map(column, [*by, *when])).agg(
        F.when(is_whole, F.sum(_MEAN)).alias(_MEAN), variance.alias(_VARIANCE)
    )

    def quantiles(means: pd.Series, variances: pd.Series) -> pd.Series:
        given = means.to_numpy(float), variances.to_numpy(float)
        found = np.column_stack([bands.quantile(each, *given) for each in probabilities])
        return pd.Series([[None if np.isnan(each) else each for each in row] for row in found])

    function = F.pandas_udf(quantiles, "array<double>")  # type: ignore[call-overload]
    return summed.orderBy(*map(column, [*by, *when])).select(
        *map(column, [*by, *when]),
        F.col(_MEAN).alias(names[0]),
        function(_MEAN, _VARIANCE).alias(names[1]),
    )
