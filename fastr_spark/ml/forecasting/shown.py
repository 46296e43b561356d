"""The few series that a chart shows.

Their history is (points, 3), the latest first: a series's number, a staged time, and a label.
"""

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.levels import join_levels
from fastr_spark.ml.forecasting.future import covariates, series_of
from fastr_spark.model.arrays import LABEL, Array
from fastr_spark.model.estimates import CODE, COUNT, id_columns
from fastr_spark.model.series import HISTORY, SERIES, TIMETABLE, unpacked_history
from fastr_spark.scoring.series_states import series_points
from fastr_spark.storage.fitted import Fitted

SHOWN = "shown"
_MOST_SERIES, _MOST_POINTS = 6, 400


def shown_series(spark: SparkSession, fitted: Fitted) -> DataFrame:
    """Lines of the table `SERIES`, numbered in `SHOWN`: the longest, and among those the highest.

    Those that were folded in have a `CODE` of 1, and come last.
    """
    ids = id_columns(len(series_of(fitted).key))
    order = [F.col(CODE), F.desc(COUNT), F.desc("mean"), *map(F.col, ids)]
    first = files.level_table(spark, fitted, SERIES).orderBy(*order).limit(_MOST_SERIES)
    in_order = first.coalesce(1).sortWithinPartitions(*order)
    return in_order.withColumn(SHOWN, F.monotonically_increasing_id())


def history_in_rows(fitted: Fitted, rows: DataFrame) -> Array:
    """From the training rows, for a model that keeps no labels in its tables."""
    series = series_of(fitted)
    ids = id_columns(len(series.key))
    points = rows.select(*series_points(SparkColumns.of(rows, fitted.spec), fitted, series))
    shown = shown_series(rows.sparkSession, fitted).select(*ids, SHOWN)
    own = join_levels(points.dropna(), list(map(F.col, ids)), shown, "s_", "inner")
    means = own.groupBy(f"s_{SHOWN}", "time").agg(F.avg(LABEL))
    return np.array(
        means.orderBy(F.desc("time")).limit(_MOST_SERIES * _MOST_POINTS).collect(), float
    )


def history_in_table(spark: SparkSession, fitted: Fitted) -> Array:
    """From the labels that the filters keep for `update`."""
    times = series_of(fitted).time.stage(fitted.estimates.arrays[TIMETABLE])[::-1]
    points = []
    for number, cell in shown_series(spark, fitted).select(SHOWN, HISTORY).collect():
        labels = unpacked_history(bytes(cell), 1 + len(covariates(fitted)))[0, ::-1][:_MOST_POINTS]
        points.append(np.column_stack([np.full(len(labels), number), times[: len(labels)], labels]))
    return np.concatenate(points)
