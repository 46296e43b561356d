"""Each series's state at the end of a fit, which `ar1` and a formula's forecast go on from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.model.arrays import LABEL, OFFSET, Array
from fastr_spark.model.estimates import CODE, COUNT, WEIGHTS, id_columns
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES, Series
from fastr_spark.scoring.residuals import labelled, precision
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

# A series's noise starts from so many rows of the model's, and old rows count less.
_PRIOR_ROWS, _FORGETTING = 3.0, 2.0


def series_points(source: SparkColumns, fitted: Fitted, series: Series) -> list[Column]:
    """The ids, the staged `time` and the label."""
    ids = zip(source.ids(series.key, series.kinds), id_columns(len(series.key)), strict=True)
    time = source.staged(series.time).alias("time")
    return [
        *(each.alias(name) for each, name in ids),
        time,
        source.label(fitted.roles).alias(LABEL),
    ]


def series_states(fitted: Fitted, series: Series, rows: DataFrame) -> DataFrame:
    """Rows of the table `SERIES`."""
    unit = fitted.spec.response.mean.unit

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        at = predictor.distribution(given.get(OFFSET))
        error = given[LABEL] - at.mean
        variance = np.maximum(at.response.family.variance(at.values), 1e-300)
        return {
            "residual": error / unit,
            "square": error**2 * precision(predictor, given) / variance,
        }

    scorer = Scorer(fitted, rows, tables=fitted.spec.tables)
    fields = dict.fromkeys(("residual", "square"), "double")
    scored = scorer.apply(compute, fields, labelled(scorer))
    results = [scorer.result(name).alias(name) for name in fields]
    table = scored.select(*series_points(scorer.source, fitted, series), *results).dropna()
    recency = F.exp(_FORGETTING * (F.col("time") - 1))
    noise = (F.sum(recency * F.col("square")) + _PRIOR_ROWS) / (F.sum(recency) + _PRIOR_ROWS)
    state = _packed(F.max("time"), F.max_by("residual", "time"), F.sqrt(noise))
    return table.groupBy(*id_columns(len(series.key))).agg(
        F.lit(0).alias(CODE),
        F.count("time").alias(COUNT),
        state.alias(WEIGHTS),
        F.avg(LABEL).alias("mean"),
    )


def with_series_table(fitted: Fitted, series: Series, rows: DataFrame) -> Fitted:
    """Writes the table `SERIES` from the training rows."""
    states = series_states(fitted, series, files.gathered(rows, fitted.info.rows))
    files.write(states, fitted.folder / SERIES)
    schemas = fitted.info.table_schemas | {SERIES: states.schema.json()}
    return replace(fitted, info=replace(fitted.info, table_schemas=schemas))


def _packed(*values: Column) -> Column:
    def pack(*parts: pd.Series) -> pd.Series:
        return pd.Series([each.tobytes() for each in np.column_stack(parts).astype("<f4")])

    return F.pandas_udf(pack, "binary")(*values)  # type: ignore[call-overload]
