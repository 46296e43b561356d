"""Forecasts with covariates, holidays and waves, beside LightGBM with the same covariates.

python -m benchmarks.forecasting.plans FOLDER [--panels oj bikes]

LightGBM's forecasts are kept in benchmark-output/forecasts. Delete them to time it again.
"""

import argparse
import time
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.common import quiet_session, show, verdict
from benchmarks.forecasting import peers
from benchmarks.forecasting.planned_panels import GIVEN, PLANNED, PlannedPanel, load, origins
from benchmarks.forecasting.scoreboard import CACHE
from fastr_spark import FaStRForecaster
from tests.frames import to_pandas, to_spark

METRICS = ("MASE", "WAPE")


def ours(
    spark: SparkSession, panel: PlannedPanel, past: pd.DataFrame, future: pd.DataFrame
) -> pd.DataFrame:
    """The future's rows with their forecasts, and the `seconds` that those took."""
    known = [*panel.keys, "t", *panel.covariates]
    estimator = FaStRForecaster(
        labelCol="y",
        keyCols=list(panel.keys),
        timeCol="t",
        horizon=f"{panel.steps} steps",
        covariateCols=list(panel.covariates),
        holidays=panel.holidays,
    )
    rows = to_spark(spark, past[[*known, "y"]])
    plan = to_spark(spark, future[known]) if panel.covariates else None
    started = time.perf_counter()
    own = to_pandas(estimator.fit(rows).forecast(plan).drop(*panel.covariates))
    own["seconds"] = time.perf_counter() - started
    own["t"] = pd.to_datetime(own["t"]).dt.tz_localize(None).astype(future["t"].dtype)
    return future.merge(own, "left", on=[*panel.keys, "t"]).set_index(future.index)


def by_lightgbm(
    panel: PlannedPanel, past: pd.DataFrame, future: pd.DataFrame, file: Path
) -> pd.DataFrame:
    """As `ours`. A holiday is a flag on its day and on the days beside it."""
    if not file.exists():
        started, rows = time.perf_counter(), pd.concat([past, future])
        steps = pd.RangeIndex(past["n"].max() + 1 + panel.steps)
        times = pd.DatetimeIndex(rows.groupby("n")["t"].first().reindex(steps).ffill())
        texts = rows[list(panel.covariates)].select_dtypes(exclude="number")
        rows = rows.assign(**{name: texts[name].factorize(sort=True)[0] for name in texts})
        columns = [peers.wide(rows, name) for name in panel.covariates]
        columns = [pd.DataFrame(each).reindex(columns=steps).to_numpy() for each in columns]
        for shift in (0, -1, 1) if panel.holidays else ():
            calendar = holidays.country_holidays(panel.holidays)
            flags = [each in calendar for each in times + pd.Timedelta(days=shift)]
            columns.append(np.tile(np.array(flags, float), (rows["series"].max() + 1, 1)))
        means = peers.boosted(peers.wide(past), panel, times, columns)
        own = means[future["series"], future["n"] - past["n"].max() - 1]
        future.assign(prediction=own, seconds=time.perf_counter() - started).to_parquet(file)
    return pd.read_parquet(file)


def errors(panel: PlannedPanel, past: pd.DataFrame, scored: pd.DataFrame) -> dict[str, float]:
    labels = peers.wide(past)
    changes = np.abs(labels[:, panel.period :] - labels[:, : -panel.period])
    units = pd.DataFrame(changes).mean(axis=1).replace(0, np.nan)
    misses = (scored["prediction"] - scored["y"]).abs()
    return {
        "MASE": (misses.groupby(scored["series"]).mean() / units).mean(),
        "WAPE": misses.sum(skipna=False) / scored["y"].abs().sum(),
    }


def score(spark: SparkSession, name: str, folder: Path) -> dict[str, float]:
    panel, lines = PLANNED[name], []
    for origin, (past, future) in enumerate(origins(panel, load(name, folder, CACHE))):
        theirs = by_lightgbm(panel, past, future, CACHE / f"planned-{name}-{origin}.parquet")
        own = ours(spark, panel, past, future)
        line = {"band": own["y"].between(own["q05"], own["q95"]).mean()}
        for who, scored in (("our", own), ("LightGBM's", theirs)):
            line |= {f"{who} {metric}": v for metric, v in errors(panel, past, scored).items()}
            line[f"{who} seconds"] = scored["seconds"].max()
        lines.append(line)
    means = pd.DataFrame(lines).mean().to_dict()
    for place, metric in enumerate(METRICS):
        published = [each[place] for each in panel.published.values()]
        best = min(published, default=means[f"LightGBM's {metric}"])
        means[metric] = means[f"our {metric}"] / best
    return means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", nargs="+", choices=PLANNED, default=list(PLANNED))
    args, spark = parser.parse_args(), quiet_session()
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    panel = PLANNED[args.panels[0]]
    ours(spark, panel, *next(origins(panel, load(args.panels[0], args.folder, CACHE))))  # Warms up.
    board = pd.DataFrame({name: score(spark, name, args.folder) for name in args.panels}).T
    for title, part in board.groupby(lambda name: PLANNED[name].part):
        show(f"The {title} panels", part)
        for metric in METRICS if title == GIVEN else ():
            verdict(f"{metric}, geometric mean", np.exp(np.log(part[metric]).mean()), high=1)
            verdict(f"{metric}, worst panel", part[metric].max(), high=1.15)
        for name in part.index if title == GIVEN else ():
            verdict(f"{name}, the 90% band covers", part["band"][name], low=0.85, high=0.95)
    ratio = board["our seconds"].sum() / board["LightGBM's seconds"].sum()
    verdict("our time over LightGBM's", ratio, high=1)


if __name__ == "__main__":
    main()
