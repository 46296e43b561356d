"""The largest series, each with its past and its forecast."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.ml.forecasting.future import future_rows, plan_of, series_of
from fastr_spark.ml.forecasting.shown import SHOWN, shown_series
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS, Input
from fastr_spark.model.periods import units_a_day
from fastr_spark.reporting.plots import BLUE, ORANGE, literal, new_figure
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

_PAST_HORIZONS, _LEAST_PAST = 4, 24


def fan_chart(
    fitted: Fitted,
    spark: SparkSession,
    history: Array,
    future: DataFrame | None,
    excluded: frozenset[str],
) -> Figure:
    """`history` is as the module `shown` lays it out."""
    time = series_of(fitted).time
    table = _forecasts(fitted, spark, future, excluded)
    count = table[SHOWN].nunique()
    across, down = min(count, 2), -(-count // 2)
    figure = new_figure(f"Forecast of {fitted.roles.label}", height=0.9 + 2.4 * down)
    panels = figure.subplots(down, across, squeeze=False).ravel()
    for axes, (number, ahead) in zip(panels, table.groupby(SHOWN), strict=False):
        past = history[history[:, 0] == number][: max(_PAST_HORIZONS * len(ahead), _LEAST_PAST)]
        _draw(axes, time, past, ahead)
    for axes in panels[count:]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _forecasts(
    fitted: Fitted, spark: SparkSession, future: DataFrame | None, excluded: frozenset[str]
) -> pd.DataFrame:
    series = series_of(fitted)
    table, plan = shown_series(spark, fitted), plan_of(fitted, future)
    rows = future_rows(fitted, table, plan, excluded, carried=[SHOWN])
    wanted = {"prediction": "fastr_mean", "quantiles": "fastr_bands"}
    scored = transform(
        fitted, rows, wanted, probabilities=[0.05, 0.25, 0.75, 0.95], exclude=sorted(excluded)
    )
    name = F.concat_ws(", ", *(column(each.column).cast("string") for each in series.key))
    time = SparkColumns(scored, fitted.spec.time_zone, {}).staged(series.time)
    lines = scored.select(SHOWN, name, time, *wanted.values()).collect()
    found = pd.DataFrame(lines, columns=[SHOWN, "name", "time", "mean", "bands"])
    return found.sort_values([SHOWN, "time"])


def _draw(axes: Axes, time: Input, past: Array, ahead: pd.DataFrame) -> None:
    is_calendar = time.kind in TIME_KINDS
    unit = units_a_day(time.kind) if is_calendar else 1
    axes.plot(time.unstage(past[:, 1]) / unit, past[:, 2], color=BLUE, linewidth=1, label="past")
    x = time.unstage(ahead["time"].to_numpy()) / unit
    axes.plot(x, ahead["mean"], ".-" if len(x) < 15 else "-", color=ORANGE, label="forecast")
    q05, q25, q75, q95 = np.array(ahead["bands"].tolist(), float).T
    axes.fill_between(x, q25, q75, color=ORANGE, alpha=0.3, lw=0, label="50% band")
    axes.fill_between(x, q05, q95, color=ORANGE, alpha=0.15, lw=0, label="90% band")
    axes.set_title(literal(ahead["name"].iloc[0]), size="medium")
    if is_calendar:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
