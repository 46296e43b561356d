"""Family clicks beside EASE and two implicit ALS, then `auto`, `foldIn` and `LocalModel`.

python -m benchmarks.ranking FOLDER [PART ...]
"""

import argparse
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession
from scipy import sparse

from benchmarks.common import OUTPUT, rmse, seconds, verdict
from benchmarks.contenders import data
from benchmarks.real_data import COLUMNS, route_days, with_every_tenth_for_testing
from fastr_spark import FaStR, LocalModel, simulate
from fastr_spark.cli.session import local_session
from tests.frames import to_spark
from tests.truth import drifting_events

Peer = Callable[[sparse.csr_matrix], np.ndarray]
"""From events to all (users, items) scores."""


def ease(penalty: float, events: sparse.csr_matrix) -> np.ndarray:
    """Steck's closed form, through the users' Gram matrix."""
    x = events.sign().toarray().astype(float)
    solved = np.linalg.solve(x @ x.T + penalty * np.eye(len(x)), x)
    own = (x * solved).sum(axis=0)
    return np.asarray((x @ x.T @ solved - x * own) / (1 - own))


def implicit_als(rank: int, penalty: float, alpha: float, events: sparse.csr_matrix) -> np.ndarray:
    from implicit.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(rank, penalty, alpha, random_state=0, num_threads=1)
    model.fit(events, show_progress=False)
    return np.asarray(model.user_factors @ model.item_factors.T)


def spark_als(
    spark: SparkSession, penalty: float, alpha: float, events: sparse.csr_matrix
) -> np.ndarray:
    cells = events.tocoo()
    rows = to_spark(spark, {"user": cells.row, "item": cells.col, "rating": cells.data})
    model = (
        ALS(rank=20, regParam=penalty, alpha=alpha, implicitPrefs=True, seed=0)
        .setNumBlocks(2)
        .fit(rows)
    )
    users, items = (np.zeros((size, 20)) for size in events.shape)
    for matrix, factors in ((users, model.userFactors), (items, model.itemFactors)):
        for level, vector in factors.collect():
            matrix[level] = vector
    return users @ items.T


def ndcg(scores: np.ndarray, seen: sparse.csr_matrix, wanted: sparse.csr_matrix) -> float:
    best = np.argsort(np.where(seen.toarray(), np.inf, -scores), axis=1)[:, :10]
    counts, discounts = wanted.getnnz(axis=1), 1 / np.log2(2 + np.arange(10))
    gains = np.take_along_axis(wanted.toarray() > 0, best, axis=1) @ discounts
    return float(np.mean((gains / discounts.cumsum()[np.minimum(counts, 10) - 1])[counts > 0]))


def last_fifth(events: pd.DataFrame) -> pd.Series:
    shuffled = events.sample(frac=1, random_state=0)
    return shuffled.groupby("user")["ts"].rank(method="first", pct=True).sort_index() > 0.8


def random_fifth(events: pd.DataFrame) -> pd.Series:
    return pd.Series(np.random.default_rng(0).random(len(events)) < 0.2, events.index)


def compare(
    spark: SparkSession,
    name: str,
    events: pd.DataFrame,
    split: Callable[[pd.DataFrame], pd.Series],
    target: float,
) -> None:
    events = events.assign(**{key: pd.factorize(events[key])[0] for key in ("user", "item")})
    shape = events["user"].max() + 1, events["item"].max() + 1

    def matrix(rows: pd.DataFrame) -> sparse.csr_matrix:
        return sparse.csr_matrix(
            (np.ones(len(rows), np.float32), (rows["user"], rows["item"])), shape
        )

    def score(peer: Peer, past: pd.DataFrame, test: pd.DataFrame) -> float:
        return ndcg(peer(matrix(past)), matrix(past), matrix(test))

    past, test = events[~split(events)], events[split(events)]
    inner = split(past)
    grids: dict[str, list[Peer]] = {
        "EASE": [partial(ease, each) for each in (50, 100, 200, 400, 1000)],
        "implicit": [
            partial(implicit_als, r, p, a)
            for r in (16, 64)
            for p, a in ((3, 1), (10, 1), (10, 2), (30, 4))
        ],
        "Spark ALS": [partial(spark_als, spark, p, 1) for p in (0.03, 0.15)],
    }
    found = {
        peer: score(max(grid, key=lambda each: score(each, past[~inner], past[inner])), past, test)
        for peer, grid in grids.items()
    }
    rows = to_spark(spark, past)
    model = FaStR(userCol="user", itemCol="item", timeCol="ts", family="clicks").fit(rows)
    own = model.evaluateRanking(to_spark(spark, test), exclude=rows)
    print(name, own, found, model.summary.settings, flush=True)
    verdict(f"{name}: NDCG@10 over the best peer's", own["ndcg"] / max(found.values()), low=target)


def ratings(folder: Path) -> pd.DataFrame:
    return with_every_tenth_for_testing(pd.read_csv(folder / "ratings.csv"))


def quality(spark: SparkSession, folder: Path) -> None:
    compare(spark, "random events", ratings(folder), random_fifth, 1)
    compare(spark, "last events", ratings(folder), last_fifth, 1)
    drifting = drifting_events(1500, 2000, 100_000, seed=1).drop_duplicates(["user", "item"])
    compare(spark, "drifting tastes, last events", drifting, last_fifth, 1.1)


def speed(spark: SparkSession, folder: Path) -> None:
    rows, started = spark.read.parquet(str(OUTPUT / data("movies"))), time.perf_counter()
    model = FaStR(formula="~ fz(user, item, dim=16)", family="clicks").fit(rows)
    own, started = time.perf_counter() - started, time.perf_counter()
    events = rows.selectExpr("user", "item", "1.0 as rating")
    peer = ALS(rank=16, implicitPrefs=True, seed=0).setNumBlocks(2).fit(events)
    print(f"fits: {own:.0f} s and {(theirs := time.perf_counter() - started):.0f} s")
    verdict("9 M events, time over ALS's", own / theirs, high=1)
    users = to_spark(spark, {"user": [row[0] for row in peer.userFactors.select("id").collect()]})
    lists = model.recommend(users.repartition(2), 10), peer.recommendForAllUsers(10)
    own, theirs = (seconds(each.write.format("noop").mode("overwrite").save) for each in lists)
    verdict(f"top 10 in {own:.0f} s, over ALS's", own / theirs, high=1)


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
    parts = {part.__name__: part for part in (quality, auto, equation_4, serving, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    args, spark = parser.parse_args(), local_session()
    for name in args.parts or parts:
        parts[name](spark, args.folder)


if __name__ == "__main__":
    main()
