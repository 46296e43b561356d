"""`auto`, `foldIn` and `LocalModel` on ratings.

python -m benchmarks.ratings FOLDER [PART ...]
"""

import argparse
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.common import rmse, seconds, verdict
from benchmarks.real_data import COLUMNS, route_days, with_every_tenth_for_testing
from fastr_spark import FaStR, LocalModel, simulate
from fastr_spark.cli.session import local_session
from tests.frames import to_spark


def ratings(folder: Path) -> pd.DataFrame:
    return with_every_tenth_for_testing(pd.read_csv(folder / "ratings.csv"))


def auto(spark: SparkSession, folder: Path) -> None:
    tables = {
        "ratings": (ratings(folder), 0.822),
        "route_days": (route_days(folder / "route_days.csv"), 0.206),
    }
    for name, (table, target) in tables.items():
        train, test = (to_spark(spark, table[table["test"] == each]) for each in (False, True))
        started, model = time.perf_counter(), FaStR(**COLUMNS, auto=True).fit(train)
        own = time.perf_counter() - started
        verdict(f"{name}, auto", rmse(model.transform(test), "y"), high=target)
        started, plain = time.perf_counter(), FaStR(**COLUMNS).fit(train)
        verdict(f"{name}, time over a plain fit's", own / (time.perf_counter() - started), high=3)
        print(f"{name}, plain: {rmse(plain.transform(test), 'y'):.4f}", flush=True)


def equation_4(spark: SparkSession, folder: Path) -> None:
    table = simulate.movies(users=400, items=600).pandas(40_000)[["user", "item", "ts", "y"]]
    train, test = to_spark(spark, table[:30_000]), to_spark(spark, table[30_000:])
    own, plain = (
        rmse(FaStR(**COLUMNS, auto=e).fit(train).transform(test), "y") for e in (True, False)
    )
    verdict("data of equation 4, auto's error over the plain one", own / plain, high=1.002)


def serving(spark: SparkSession, folder: Path) -> None:
    table = ratings(folder)
    is_new = table["user"] % 7 == 0
    train, test = table[~table["test"]], to_spark(spark, table[table["test"] & is_new])
    model, full = (
        FaStR(**COLUMNS).fit(to_spark(spark, each))
        for each in (train[train["user"] % 7 > 0], train)
    )
    errors = [
        rmse(each.transform(test), "y") for each in (model.foldIn(to_spark(spark, train)), full)
    ]
    verdict("folded-in users' error over a refit's", errors[0] / errors[1], high=1.01)
    many = to_spark(spark, pd.concat([train.assign(user=train["user"] + n * 1000) for n in (1, 2)]))
    print(f"1,342 new users: {seconds(lambda: model.foldIn(many)):.1f} s")
    with tempfile.TemporaryDirectory() as scratch:
        full.save(Path(scratch) / "model")
        local, row = LocalModel.load(Path(scratch) / "model"), train[:1]
        times = timeit.repeat(lambda: local.predict(row), number=1, repeat=300)
    verdict("LocalModel, ms for one row", 1000 * float(np.median(times)), high=2)


def main() -> None:
    parts = {part.__name__: part for part in (auto, equation_4, serving)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    args, spark = parser.parse_args(), local_session()
    for name in args.parts or parts:
        parts[name](spark, args.folder)


if __name__ == "__main__":
    main()
