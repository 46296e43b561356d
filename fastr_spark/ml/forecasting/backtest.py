"""Forecast errors over rolling origins, beside those of the seasonal naive forecast."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.frames.columns import column
from fastr_spark.frames.sessions import check_is_spark
from fastr_spark.holdout.rivals import naive_forecast
from fastr_spark.holdout.splits import TimeSplit, last_stretches
from fastr_spark.ml.estimator import BaseEstimator
from fastr_spark.ml.forecasting.horizon import timetable_of
from fastr_spark.ml.forecasting.series import series_in
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.trials import Fold, TrialRows
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.timetable import nearest
from fastr_spark.storage.workspace import release

if TYPE_CHECKING:
    from fastr_spark.ml.estimator import FaStR
    from fastr_spark.ml.forecasting.estimator import FaStRForecaster

GROUPINGS = ("step", "series")
_MEAN, _BAND = "fastr_backtest_mean", "fastr_backtest_band"


def backtest(
    estimator: "FaStR | FaStRForecaster", rows: DataFrame, folds: int = 3, by: str = "step"
) -> pd.DataFrame:
    """Fit before each of the last `folds` horizons, and score that horizon.

    The pandas table has a row for each `step` ahead, or with `by="series"` for each series. Its
    columns are `rows`, `rmse`, `mae`, the `coverage` of the 90% band, `mase`, `wape` and `bias`.
    Those that begin with `naive_` score repeating the shortest season, or else the last value.
    """
    choices = estimator._choices()
    if not choices["horizon"] or folds < 1:
        raise FaStRError("backtest needs an estimator with a horizon, and folds of 1 or more.")
    if by not in GROUPINGS:
        raise FaStRError(f"by must be 'step' or 'series', not {by!r}.")
    check_is_spark(rows, "backtest")
    request = estimator._request(rows.sparkSession, rows)
    with TrialRows.taken(rows, request, choices) as trials:
        along = series_in(trials.rows, request, choices)
        keys = [each.column for each in along.key]
        panel = trials.panel(keys, along.time.column)
        timetable, _ = timetable_of(panel, choices["horizon"])
        past, steps = timetable.past, len(timetable.future) // 2
        if len(past) < folds * steps + 3:
            raise DataError(
                f"The data is too short for {folds} folds of {steps} steps. Ask for fewer."
            )
        groups = ["step"] if by == "step" else id_columns(len(keys))
        test = _Backtest(estimator, panel, panel.source.label(request.roles), past, steps, groups)
        sums = [
            test.sums(each) for each in last_stretches(past, steps=steps, count=folds, gap=steps)
        ]
    table = pd.concat(sums).assign(all=0).groupby(groups or "all").sum().reset_index()
    scores = _scores(table, groups)
    return scores if by == "step" else scores.rename(columns=dict(zip(groups, keys, strict=True)))


@dataclass(frozen=True)
class _Backtest:
    estimator: BaseEstimator
    panel: Panel
    label: Column
    past: Array
    """The timetable's times, which leave out the hours and days without rows."""
    steps: int
    groups: list[str]

    def sums(self, split: TimeSplit) -> pd.DataFrame:
        """Of one fold's errors, for each of the `groups`."""
        fold, points = Fold.in_time(self.panel.rows, self.panel.when, split), self._points(split)
        # A fold has fewer rows than an initial model had, which is no drift.
        model = self.estimator.copy().setParams(onDrift="ignore").fit(fold.training)
        model.setParams(predictionCol=_MEAN, quantilesCol=_BAND, quantileProbabilities=[0.05, 0.95])
        scored = model.transform(fold.held_out).select(*points, _MEAN, _BAND)
        scored = scored.dropna(subset=[_MEAN, "label"])
        table = self._with_naive(scored, fold.training.select(*points))

        truth, band, unit = F.col("label"), F.col(_BAND), F.col("unit")
        parts = {
            "rows": F.lit(1),
            "inside": truth.between(band[0], band[1]).cast("double"),
            "size": F.abs(truth),
            "error": F.col(_MEAN) - truth,
            "scaled": unit.isNotNull().cast("double"),
        }
        for prefix, forecast in (("", _MEAN), ("naive_", "naive")):
            miss = F.abs(F.col(forecast) - truth)
            parts[f"{prefix}square"] = miss**2
            parts[f"{prefix}miss"] = miss
            parts[f"{prefix}share"] = miss / unit
        lines = table.groupBy(*self.groups).agg(*map(F.sum, parts.values())).collect()
        release(model._fitted.folder.parent)
        return pd.DataFrame(lines, columns=[*self.groups, *parts]).astype(
            dict.fromkeys(parts, float)
        )

    def _points(self, split: TimeSplit) -> list[Column]:
        """A row's ids, its `step` past the origin, and its `label`."""
        past, keys = self.past, self.panel.keys
        last_known = int(np.sum(split.trains_on(past))) - 1

        def ahead(times: pd.Series) -> pd.Series:
            return pd.Series(nearest(past, times.to_numpy()) - last_known)

        step = F.pandas_udf(ahead, "long")(self.panel.when)  # type: ignore[call-overload]
        ids = [
            column(key).alias(name) for key, name in zip(keys, id_columns(len(keys)), strict=True)
        ]
        return [*ids, step.alias("step"), self.label.alias("label")]

    def _period(self) -> int:
        """The steps of the shortest season."""
        if not self.panel.periods:
            return 1
        a_turn_ago = nearest(self.past, self.past[-1] - self.panel.periods[0].length)
        return max(len(self.past) - 1 - int(a_turn_ago), 1)

    def _with_naive(self, future: DataFrame, past: DataFrame) -> DataFrame:
        """Add the `naive` forecast, and MASE's `unit`, which is null for a past that never changed.

        A series without a past gets the mean of the others' last labels.
        """
        ids, period, steps = id_columns(len(self.panel.keys)), self._period(), self.steps

        def rival(steps_of_rows: pd.Series, labels_of_rows: pd.Series) -> pd.Series:
            pairs = zip(steps_of_rows, labels_of_rows, strict=True)
            return pd.Series([_naive(*pair, period=period, steps=steps) for pair in pairs])

        naive = F.pandas_udf(rival, "array<double>")  # type: ignore[call-overload]
        same_phase = Window.partitionBy(*ids, F.pmod("step", F.lit(period))).orderBy("step")
        change = F.abs(F.col("label") - F.lag("label").over(same_phase))
        by_series = past.withColumn("change", change).groupBy(*ids)
        series = by_series.agg(
            F.collect_list("step").alias("steps"),
            F.collect_list("label").alias("labels"),
            F.max_by("label", "step").alias("last"),
            F.when(F.avg("change") > 0, F.avg("change")).alias("unit"),
        )
        rivals = series.select(*ids, "unit", naive("steps", "labels").alias("naive"))
        joined = future.join(rivals, ids, "left") if ids else future.crossJoin(rivals)
        joined = joined.crossJoin(series.agg(F.avg("last").alias("overall")))
        own = F.get("naive", (F.col("step") - 1).cast("int"))
        return joined.withColumn("naive", F.coalesce(own, "overall"))


def _naive(places: Array, labels: Array, *, period: int, steps: int) -> Array:
    """(steps,), from one series's labels. Their `places` rise to 0 at the origin."""
    line = np.full(1 - places.min(initial=0), np.nan)
    line[places + len(line) - 1] = labels
    return naive_forecast(line[None], period=period, steps=steps)[0]


def _scores(sums: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    def errors(name: str) -> dict[str, pd.Series]:
        squares, misses = (sums[name + each] / sums["rows"] for each in ("square", "miss"))
        return {f"{name}rmse": squares**0.5, f"{name}mae": misses}

    found = {"rows": sums["rows"].astype(int), **errors("")}
    found |= {"coverage": sums["inside"] / sums["rows"], **errors("naive_")}
    sizes = sums["size"].where(sums["size"] > 0)
    for name in ("", "naive_"):
        found[f"{name}mase"] = sums[f"{name}share"] / sums["scaled"].where(sums["scaled"] > 0)
        found[f"{name}wape"] = sums[f"{name}miss"] / sizes
    return sums[groups].assign(**found, bias=sums["error"] / sizes)
