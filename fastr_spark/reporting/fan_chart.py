"""The largest series, each with its past and its forecast."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.series import units_a_day
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.reporting.plots import BLUE, ORANGE, literal, new_figure
from fastr_spark.scoring.forecast import SHOWN, future_rows, series_of, shown_history
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

_PAST_HORIZONS, _LEAST_PAST = 4, 24


def fan_chart(fitted: Fitted, spark: SparkSession, future: DataFrame | None) -> Figure:
    series = series_of(fitted)
    rows = future_rows(spark, fitted, future, frozenset(), shown=True)
    wanted = {"prediction": "fastr_mean", "quantiles": "fastr_bands"}
    scored = transform(fitted, rows, wanted, 0.95, [0.05, 0.25, 0.75, 0.95])
    name = F.concat_ws(", ", *(column(each.column).cast("string") for each in series.key))
    time = SparkColumns(scored, fitted.spec.time_zone, {}).staged(series.time)
    table = pd.DataFrame(
        scored.select(SHOWN, name, time, *wanted.values()).collect(),
        columns=[SHOWN, "name", "time", "mean", "bands"],
    ).sort_values([SHOWN, "time"])
    is_calendar, history = series.time.kind in TIME_KINDS, shown_history(spark, fitted)

    def positions(staged: Array) -> Array:
        return series.time.unstage(staged) / (units_a_day(series.time.kind) if is_calendar else 1)

    count = table[SHOWN].nunique()
    across, down = min(count, 2), -(-count // 2)
    figure = new_figure(f"Forecast of {fitted.roles.label}", height=0.9 + 2.4 * down)
    panels = figure.subplots(down, across, squeeze=False).ravel()
    for axes, (number, own) in zip(panels, table.groupby(SHOWN), strict=False):
        past = history[history[:, 0] == number][: max(_PAST_HORIZONS * len(own), _LEAST_PAST)]
        x, bands = positions(own["time"].to_numpy()), np.array(own["bands"].tolist(), float).T
        axes.plot(positions(past[:, 1]), past[:, 2], color=BLUE, linewidth=1, label="past")
        axes.plot(x, own["mean"], ".-" if len(x) < 15 else "-", color=ORANGE, label="forecast")
        for low, alpha, label in ((1, 0.3, "50% band"), (0, 0.15, "90% band")):
            axes.fill_between(
                x, bands[low], bands[3 - low], color=ORANGE, alpha=alpha, lw=0, label=label
            )
        axes.set_title(literal(own["name"].iloc[0]), size="medium")
        if is_calendar:
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    for axes in panels[count:]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
