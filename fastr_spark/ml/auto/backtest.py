"""Forecast errors over rolling origins, beside those of the seasonal naive forecast."""

from functools import reduce

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.request import Request
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.ml.auto.candidates import Panel
from fastr_spark.ml.auto.choice import Fold
from fastr_spark.ml.auto.horizon import horizon_steps, last_stretches
from fastr_spark.ml.estimator import FaStR
from fastr_spark.model.estimates import id_columns
from fastr_spark.storage.workspace import Workspace, release

_OWN = "fastr_backtest_"


def backtest(estimator: FaStR, rows: DataFrame, folds: int = 3) -> pd.DataFrame:
    """Fit before each of the last `folds` horizons, and score that horizon.

    One row for each `step` ahead, with `rows`, `rmse`, `mae`, the `coverage` of the 90% band, and
    `naive_rmse` and `naive_mae` of repeating the shortest season, or else the last value.
    """
    if not (horizon := estimator._value("horizon")) or folds < 1:
        raise FaStRError("backtest needs an estimator with a horizon, and folds of 1 or more.")
    request = estimator._request(rows.sparkSession, rows)
    with Workspace(estimator._value("workDir")) as workspace:
        names = estimator._used_columns(request, rows)
        copy = Snapshot.take(rows, names, workspace.staging / "input").frame
        return _backtest(estimator, request, copy, horizon, folds)


def _backtest(
    estimator: FaStR, request: Request, rows: DataFrame, horizon: str | float, folds: int
) -> pd.DataFrame:
    along = estimator._along(request, rows)
    source = SparkColumns(rows, request.time_zone, request.formula.derived)
    panel = Panel(
        source, request.roles.label, [each.column for each in along.key], along.time.column
    )
    step, (first, last) = panel.spacing.step, panel.span
    steps, period = (
        horizon_steps(horizon, panel.kind, step),
        round(min(panel.periods.values(), default=1)),
    )
    if last - first < (folds * steps + 1.5) * step:
        raise DataError(f"The data is too short for {folds} folds of {steps} steps. Ask for fewer.")
    label, names = source.label(request.roles).alias("label"), id_columns(len(panel.ids))
    ids = [each.alias(name) for each, name in zip(panel.ids, names, strict=True)]

    def sums(number: int, fold: Fold) -> pd.DataFrame:
        model = estimator.fit(fold.training)
        model.setParams(
            predictionCol=f"{_OWN}mean",
            quantilesCol=f"{_OWN}band",
            quantileProbabilities=[0.05, 0.95],
        )
        ahead = F.round((panel.when - last) / step).cast("long") + (number + 1) * steps
        scored = model.transform(fold.held_out).select(
            *ids, ahead.alias("step"), label, f"{_OWN}mean", f"{_OWN}band"
        )
        past = fold.training.select(*ids, ahead.alias("step"), label)
        error = F.col(f"{_OWN}mean") - F.col("label")
        naive, band = F.coalesce("season", "last", "overall") - F.col("label"), F.col(f"{_OWN}band")
        parts = {
            "rmse": error**2,
            "mae": F.abs(error),
            "coverage": F.col("label").between(band[0], band[1]).cast("double"),
        }
        parts |= {"naive_rmse": naive**2, "naive_mae": F.abs(naive), "rows": F.lit(1)}
        table = _with_naive(scored.where(error.isNotNull()), past, names, period)
        found = table.groupBy("step").agg(*map(F.sum, parts.values())).collect()
        release(model._fitted.folder.parent)
        return pd.DataFrame(found, columns=["step", *parts]).set_index("step")

    stretches = last_stretches(panel.rows, panel.when, last, step, steps, folds)
    total = reduce(lambda a, b: a.add(b, fill_value=0), map(sums, range(folds), stretches))
    counts = total.pop("rows")
    means = total.div(counts, axis=0)
    means[["rmse", "naive_rmse"]] **= 0.5
    return pd.concat([counts.astype(int), means], axis=1).sort_index().reset_index()


def _with_naive(future: DataFrame, past: DataFrame, ids: list[str], period: int) -> DataFrame:
    """Add the series's last label at that point of the `season`, its `last` one, and their mean."""
    phase, latest = F.pmod("step", F.lit(period)).alias("phase"), F.max_by("label", "step")
    seasons = past.groupBy(*ids, phase).agg(latest.alias("season"))
    lasts = past.groupBy(*ids).agg(latest.alias("last"))
    joined = future.select("*", phase).join(seasons, [*ids, "phase"], "left")
    joined = joined.join(lasts, ids, "left") if ids else joined.crossJoin(lasts)
    return joined.crossJoin(lasts.agg(F.avg("last").alias("overall")))
