"""Our error over the best peer's on real panels, each from three origins.

python -m benchmarks.forecasting.scoreboard FOLDER [--panels m3 pbs] [--origins 3]

The peers' forecasts are kept in benchmark-output/forecasts, so later runs only fit our own.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.common import OUTPUT, show, verdict
from benchmarks.forecasting import peers
from benchmarks.forecasting.panels import PANELS, Panel, keys_of, load, origins
from fastr_spark import FaStRForecaster
from fastr_spark.cli.session import local_session
from tests.frames import to_pandas, to_spark

CACHE, OURS = OUTPUT / "forecasts", "FaStR"
# Where even the naive forecast misses by so many of the past's changes, that past hardly varied.
_MOST_MASE = 50


def ours(
    spark: SparkSession, panel: Panel, past: pd.DataFrame, future: pd.DataFrame
) -> tuple[pd.DataFrame, float]:
    """The future's rows with their forecasts, and how often the grand total lay in its band."""
    keys = keys_of(past)
    estimator = FaStRForecaster(
        labelCol="y", keyCols=keys, timeCol="t", horizon=f"{panel.steps} steps"
    )
    model = estimator.fit(to_spark(spark, past[[*keys, "t", "y"]]))
    own, total = (to_pandas(model.forecast(by=by)) for by in (None, []))
    for each in (own, total):
        each["t"] = pd.to_datetime(each["t"]).dt.tz_localize(None).astype(future["t"].dtype)
    rows = future.merge(own, "left", on=[*keys, "t"]).set_index(future.index)
    # Series without a row at some time are in the total's forecast, but not in its label.
    absent = total.set_index("t")["prediction"] - rows.groupby("t")["prediction"].sum()
    sums = (rows.groupby("t")["y"].sum() + absent).dropna()
    bands = total.set_index("t").loc[sums.index]
    return rows, float(sums.between(bands["q05"], bands["q95"]).mean())


def errors(
    panel: Panel, past: pd.DataFrame, future: pd.DataFrame, forecasts: pd.DataFrame
) -> pd.DataFrame:
    """MASE and WAPE by method. Intermittent counts have their RMSE for both."""
    misses = forecasts.sub(future["y"], axis=0).abs()
    if panel.is_intermittent:
        return pd.DataFrame(dict.fromkeys(("MASE", "WAPE"), (misses**2).mean(skipna=False) ** 0.5))
    labels = peers.wide(past)
    units = pd.DataFrame(np.abs(labels[:, panel.period :] - labels[:, : -panel.period])).mean(
        axis=1
    )
    scaled = misses.groupby(future["series"]).mean().div(units, axis=0)
    scaled = scaled[scaled["naive"] < _MOST_MASE]
    return pd.DataFrame(
        {"MASE": scaled.mean(), "WAPE": misses.sum(skipna=False) / future["y"].abs().sum()}
    )


def score(spark: SparkSession, name: str, folder: Path, count: int) -> dict[str, float | str]:
    panel, tables, bands, started = PANELS[name], [], [], time.perf_counter()
    for origin, (past, future) in enumerate(origins(load(name, folder, CACHE), panel.steps, count)):
        theirs = peers.forecasts(panel, past, future, CACHE / f"{name}-{origin}.parquet")
        rows, totals = ours(spark, panel, past, future)
        tables.append(errors(panel, past, future, theirs.assign(**{OURS: rows["prediction"]})))
        inside = rows["y"].between(rows["q05"], rows["q95"])
        size = rows["series"].map(past.groupby("series")["y"].mean().rank(pct=True))
        bands.append(
            [inside.mean(), inside[size <= 1 / 3].mean(), inside[size > 2 / 3].mean(), totals]
        )
    table = pd.concat(tables).groupby(level=0).mean()
    others = table.drop(OURS)
    found = {f"our {metric}": table[metric][OURS] for metric in table}
    found |= {metric: table[metric][OURS] / others[metric].min() for metric in table}
    found |= {"best": "/".join(dict.fromkeys(others.idxmin()))}
    found |= {"naive": (table.loc[OURS] / table.loc["naive"]).max()}
    found |= zip(("band", "small", "large", "total"), np.mean(bands, axis=0), strict=True)
    print(name, f"{time.perf_counter() - started:.0f} s", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--origins", type=int, default=3)
    args, spark = parser.parse_args(), local_session()
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    board = pd.DataFrame.from_dict(
        {name: score(spark, name, args.folder, args.origins) for name in args.panels}, "index"
    )
    for is_aside, part in board.groupby(lambda name: PANELS[name].is_set_aside):
        show("Set aside" if is_aside else "Used in the design", part)
        for metric in ("MASE", "WAPE"):
            verdict(f"{metric}, geometric mean", np.exp(np.log(part[metric]).mean()), high=1)
            verdict(f"{metric}, worst panel", part[metric].max(), high=1.1)
        verdict("over the naive forecast, worst panel", part["naive"].max(), high=1)
    limits = {
        "band": (0.85, 0.95),
        "small": (0.82, 0.97),
        "large": (0.82, 0.97),
        "total": (0.8, 0.97),
    }
    for name, (low, high) in limits.items():
        outside = board[name].dropna()[lambda each: ~each.between(low, high)]  # noqa: B023
        verdict(f"panels whose {name} coverage is not {low} to {high}", len(outside), high=0)


if __name__ == "__main__":
    main()
