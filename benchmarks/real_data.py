"""Test RMSE on real data, with default settings, beside myFM and Spark ALS."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks import peers
from benchmarks.common import OUTPUT, rmse, show, verdict
from fastr_spark import ConvergenceWarning, FaStR
from fastr_spark.cli.session import local_session
from fastr_spark.formula.parser import shorthand

COLUMNS = {"labelCol": "y", "userCol": "user", "itemCol": "item", "timeCol": "ts"}
TRIPLED = (
    shorthand("y", "user", "item", "ts", False)
    .replace("dim=10", "dim=30")
    .replace("dim=3)", "dim=9)")
)
OURS = {
    "auto": COLUMNS | {"auto": True},
    "newton": COLUMNS,
    "newton, implicit": COLUMNS | {"implicit": True},
    "newton, ranks tripled": {"formula": TRIPLED},
    "newton, 100 sweeps": COLUMNS | {"tol": 0.0},
    "adam": COLUMNS | {"solver": "adam"},
}
TARGETS = {
    "ratings": {"newton": 0.865, "adam": 0.885, "newton, implicit": 0.835},
    "route_days": {"newton": 0.208, "adam": 0.215},
}


def with_every_tenth_for_testing(table: pd.DataFrame) -> pd.DataFrame:
    table.columns = ["user", "item", "y", "ts"]
    return table.assign(test=np.arange(len(table)) % 10 == 9)


def route_days(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    user, item = (pd.factorize(table[name])[0] for name in ("operator", "dest"))
    columns = {"y": np.log(table["flights"]), "ts": table["day"], "test": table["test"] == 1}
    return pd.DataFrame({"user": user, "item": item} | columns)


def compare(
    spark: SparkSession, name: str, table: pd.DataFrame, day: int, with_peers: bool
) -> None:
    OUTPUT.mkdir(exist_ok=True)
    table.to_parquet(OUTPUT / f"{name}.parquet")
    rows = spark.read.parquet(str(OUTPUT / f"{name}.parquet"))
    train, test, found = rows.where("not test"), rows.where("test"), {}
    local_train, local_test = table[~table["test"]], table[table["test"]]

    def run(method: str, score: Callable[..., float], *arguments: object) -> None:
        started = time.perf_counter()
        found[method] = {"rmse": score(*arguments), "seconds": time.perf_counter() - started}

    def myfm(implicit: bool) -> float:
        errors = peers.myfm(local_train, local_test, day, 200, implicit) - local_test["y"]
        return float(np.sqrt(np.mean(errors**2)))

    def als(penalty: float) -> float:
        return rmse(peers.als(train, 10, penalty).transform(test), "y", local_train["y"].mean())

    for method, params in OURS.items():
        run(method, lambda params: rmse(FaStR(**params).fit(train).transform(test), "y"), params)
    if with_peers:
        run("myFM timeSVD", myfm, False)
        run("myFM timeSVD++ flipped", myfm, True)
        for penalty in (0.01, 0.1, 0.2):
            run(f"Spark ALS, regParam {penalty}", als, penalty)
    show(name, pd.DataFrame(found).T)
    for method, target in TARGETS.get(name, {}).items():
        verdict(f"{name}, {method}", found[method]["rmse"], high=target)
    for method in ("newton, ranks tripled", "newton, 100 sweeps"):
        verdict(
            f"{name}, {method}, worse by",
            found[method]["rmse"] - found["newton"]["rmse"],
            high=0.003,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds ratings.csv and route_days.csv")
    parser.add_argument("--movielens", type=Path, help="MovieLens 10M's ratings.dat")
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    if not (args.folder or args.movielens):
        parser.error("give the data folder, or --movielens")
    warnings.simplefilter("ignore", ConvergenceWarning)
    spark, with_peers = local_session(), not args.no_peers
    if args.folder:
        ratings = with_every_tenth_for_testing(pd.read_csv(args.folder / "ratings.csv"))
        compare(spark, "ratings", ratings, 86400, with_peers)
        compare(spark, "route_days", route_days(args.folder / "route_days.csv"), 1, with_peers)
    if args.movielens:
        # Splitting at single colons keeps pandas on its fast parser.
        table = pd.read_csv(args.movielens, sep=":", header=None, usecols=[0, 2, 4, 6])
        compare(spark, "movielens", with_every_tenth_for_testing(table), 86400, with_peers)


if __name__ == "__main__":
    main()
