"""`auto` on real data of who, what and when, beside LightGBM and plain means.

python -m benchmarks.crossed FOLDER [SET ...]
"""

import argparse
import time
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.common import TURNS, quiet_session, show, verdict
from fastr_spark import FaStR

FAMILIES = {"unvotes": "gaussian", "juice": "gaussian", "football": "poisson"}
COLUMNS = {"labelCol": "y", "userCol": "u", "itemCol": "i", "timeCol": "t"}
_DAMPING, _FOLDS = 5, 5


def _means(
    train: pd.DataFrame, values: pd.Series, keys: list[str], rows: pd.DataFrame
) -> pd.Series:
    """Of the `values` by these keys, damped towards 0, for each of the `rows`."""
    sums = values.groupby([train[key] for key in keys]).agg(["sum", "size"])
    means = (sums["sum"] / (sums["size"] + _DAMPING)).rename("mean")
    return rows[keys].join(means, on=keys)["mean"].fillna(0)


def by_means(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, pd.Series]:
    left = train["y"] - train["y"].mean()
    of_users = left - _means(train, left, ["i"], train)
    both = _means(train, left, ["i"], test) + _means(train, of_users, ["u"], test)
    return {
        "user and item means": train["y"].mean() + both,
        "pair means": train["y"].mean() + _means(train, left, ["u", "i"], test),
    }


def by_lightgbm(
    train: pd.DataFrame, test: pd.DataFrame, family: str, *, is_late: bool
) -> pd.Series:
    """With the keys, the date, and out-of-fold means of the label."""
    groups = [["u"], ["i"], ["u", "i"], *([] if is_late else [["i", "t"], ["u", "t"]])]
    keys = {name: pd.CategoricalDtype(train[name].unique()) for name in "ui"}

    def features(known: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
        left = known["y"] - known["y"].mean()
        means = {"".join(each) + "_mean": _means(known, left, each, rows) for each in groups}
        days = (pd.to_datetime(rows["t"]) - pd.Timestamp(0)).dt.days
        return rows[["u", "i"]].astype(keys).assign(day=days, **means)

    folds = np.random.default_rng(0).integers(0, _FOLDS, len(train))
    table = pd.concat(features(train[folds != n], train[folds == n]) for n in range(_FOLDS))
    objective = "poisson" if family == "poisson" else "l2"
    settings = {"objective": objective, "learning_rate": 0.05, "num_leaves": 63, "verbose": -1}
    model = lightgbm.train(settings, lightgbm.Dataset(table, train["y"][table.index]), 400)
    return pd.Series(model.predict(features(train, test)), test.index)


def scores(spark: SparkSession, file: Path, split: str) -> dict[str, float]:
    rows, frame, family = pd.read_parquet(file), spark.read.parquet(str(file)), FAMILIES[file.stem]
    train, test = rows[~rows[split]], rows[rows[split]]
    peers = by_means(train, test)
    peers["LightGBM"] = by_lightgbm(train, test, family, is_late=split == "late")
    found = {name: np.sqrt(np.mean((each - test["y"]) ** 2)) for name, each in peers.items()}
    seconds = {"shorthand": [], "auto": []}
    for name in [*seconds] * TURNS:
        estimator = FaStR(**COLUMNS, family=family, auto=name == "auto")
        started = time.perf_counter()
        model = estimator.fit(frame.where(f"not {split}"))
        seconds[name].append(time.perf_counter() - started)
        found[name] = model.evaluate(frame.where(split))["rmse"]
    print(f"{file.stem}, {split}: {model.summary.formula}", *model.summary.warnings, flush=True)
    ratios = np.divide(seconds["auto"], seconds["shorthand"])
    return found | {"plain fits": np.median(ratios), "in the first turn": ratios[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the folder crossed")
    parser.add_argument("sets", nargs="*", default=list(FAMILIES))
    args = parser.parse_args()
    spark, files = quiet_session(), [args.folder / f"crossed/{name}.parquet" for name in args.sets]
    FaStR(**COLUMNS, maxIter=3).fit(spark.read.parquet(str(files[0])))  # It warms the session.
    found = {
        (file.stem, split): scores(spark, file, split)
        for file in files
        for split in ("test", "late")
    }
    show("Test RMSE, and the time of auto in plain fits", pd.DataFrame(found).T)
    for (name, split), line in found.items():
        if split == "late":
            means = min(line["user and item means"], line["pair means"])
            verdict(f"{name} by date, auto over the better means", line["auto"] / means, high=1.01)
        elif name == "juice":
            verdict(
                "juice at random, auto over LightGBM", line["auto"] / line["LightGBM"], high=1.05
            )
        verdict(f"{name}, {split}, auto in plain fits", line["plain fits"], high=8)


if __name__ == "__main__":
    main()
