"""Forecast errors over rolling origins, beside those of the seasonal naive forecast."""

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.ml.auto.candidates import Panel, scan_of
from fastr_spark.ml.auto.choice import Fold
from fastr_spark.ml.auto.stretches import last_stretches
from fastr_spark.ml.estimator import FaStR
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.timetable import Timetable, nearest
from fastr_spark.storage.workspace import Workspace, release

GROUPINGS = ("step", "series")
_MEAN, _BAND = "fastr_backtest_mean", "fastr_backtest_band"


def backtest(estimator: FaStR, rows: DataFrame, folds: int = 3, by: str = "step") -> pd.DataFrame:
    """Fit before each of the last `folds` horizons, and score that horizon.

    The pandas table has a row for each `step` ahead, or with `by="series"` for each series. Its
    columns are `rows`, `rmse`, `mae`, the `coverage` of the 90% band, `mase`, `wape` and `bias`.
    Those that begin with `naive_` score repeating the shortest season, or else the last value.
    """
    if not (horizon := estimator._value("horizon")) or folds < 1:
        raise FaStRError("backtest needs an estimator with a horizon, and folds of 1 or more.")
    if by not in GROUPINGS:
        raise FaStRError(f"by must be 'step' or 'series', not {by!r}.")
    request = estimator._request(rows.sparkSession, rows)
    with Workspace(estimator._value("workDir")) as workspace:
        names = estimator._used_columns(request, rows)
        scan = scan_of(rows, names, request.time_zone, workspace.staging / "input")
        copy = scan.snapshot.frame
        along = estimator._along(request, copy)
        source = SparkColumns(copy, request.time_zone, request.formula.derived)
        keys = [each.column for each in along.key]
        panel = Panel(source, scan, request.roles.label, keys, along.time.column)
        timetable = panel.timetable(horizon)[0]
        steps = len(timetable.future) // 2
        if len(timetable.past) < folds * steps + 3:
            raise DataError(
                f"The data is too short for {folds} folds of {steps} steps. Ask for fewer."
            )
        stretches = last_stretches(panel.rows, panel.when, timetable.past, steps, folds)
        groups = ["step"] if by == "step" else id_columns(len(keys))
        sums = [
            _sums(
                estimator,
                panel,
                source.label(request.roles),
                timetable,
                fold,
                (n + 1) * steps,
                groups,
            )
            for n, fold in enumerate(stretches)
        ]
    table = pd.concat(sums).assign(all=0).groupby(groups or "all").sum().reset_index()
    found = _scores(table, groups)
    return found if by == "step" else found.rename(columns=dict(zip(groups, keys, strict=True)))


def _sums(
    estimator: FaStR,
    panel: Panel,
    label: Column,
    timetable: Timetable,
    fold: Fold,
    held_out: int,
    groups: list[str],
) -> pd.DataFrame:
    """Of one fold, whose origin lies `held_out` steps before the end."""
    past, names = timetable.past, id_columns(len(panel.keys))
    # Of the timetable's steps, which leave out the hours and days without rows.
    period = min(panel.periods.values(), default=1) * panel.spacing.step
    period = max(len(past) - 1 - int(nearest(past, past[-1] - period)), 1) if panel.periods else 1

    def ahead(times: pd.Series) -> pd.Series:
        return pd.Series(nearest(past, times.to_numpy()) - len(past) + 1 + held_out)

    own = [column(each).alias(name) for each, name in zip(panel.keys, names, strict=True)]
    step = F.pandas_udf(ahead, "long")(panel.when)  # type: ignore[call-overload]
    own += [step.alias("step"), label.alias("label")]
    model = estimator.fit(fold.training)
    model.setParams(predictionCol=_MEAN, quantilesCol=_BAND, quantileProbabilities=[0.05, 0.95])
    scored = (
        model.transform(fold.held_out).select(*own, _MEAN, _BAND).dropna(subset=[_MEAN, "label"])
    )
    table = _with_naive(scored, fold.training.select(*own), names, period)
    truth, band = F.col("label"), F.col(_BAND)
    parts = {"rows": F.lit(1), "inside": truth.between(band[0], band[1]).cast("double")}
    parts |= {"size": F.abs(truth), "error": F.col(_MEAN) - truth, "scaled": F.col("unit") * 0 + 1}
    for name, forecast in (("", F.col(_MEAN)), ("naive_", F.coalesce("season", "last", "overall"))):
        miss = F.abs(forecast - truth)
        parts |= {
            f"{name}square": miss**2,
            f"{name}miss": miss,
            f"{name}share": miss / F.col("unit"),
        }
    found = table.groupBy(*groups).agg(*map(F.sum, parts.values())).collect()
    release(model._fitted.folder.parent)
    return pd.DataFrame(found, columns=[*groups, *parts]).astype(dict.fromkeys(parts, float))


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


def _with_naive(future: DataFrame, past: DataFrame, ids: list[str], period: int) -> DataFrame:
    """Add the series's last label at that point of the `season`, its `last` one, the `overall` mean
    of those, and MASE's `unit`, which is null for a past that never changed."""
    phase, latest = F.pmod("step", F.lit(period)).alias("phase"), F.max_by("label", "step")
    before = F.lag("label").over(Window.partitionBy(*ids, "phase").orderBy("step"))
    past = past.select("*", phase).withColumn("change", F.abs(F.col("label") - before))
    seasons = past.groupBy(*ids, "phase").agg(latest.alias("season"))
    unit = F.when(F.avg("change") > 0, F.avg("change")).alias("unit")
    lasts = past.groupBy(*ids).agg(latest.alias("last"), unit)
    joined = future.select("*", phase).join(seasons, [*ids, "phase"], "left")
    joined = joined.join(lasts, ids, "left") if ids else joined.crossJoin(lasts)
    return joined.crossJoin(lasts.agg(F.avg("last").alias("overall")))
