"""What follows a fit of clicks, and what a fit costs.

python -m benchmarks.recommending.serving FOLDER [PART ...]
"""

import argparse
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession

from benchmarks.common import OUTPUT, in_new_process, seconds, verdict
from benchmarks.contenders import data
from benchmarks.recommending.scoreboard import fit, ndcg
from benchmarks.recommending.sets import last_days, load
from fastr_spark import FaStR, LocalModel
from fastr_spark.cli.session import local_session
from tests.frames import to_spark


def update(spark: SparkSession, folder: Path) -> None:
    for name in ("tweets", "groceries", "movies_1998", "planes"):
        past, held = load(name, folder, at_random=False)
        is_new = last_days(past, 1)
        stale = fit(spark, past[~is_new])
        models = stale, stale.update(to_spark(spark, past[is_new])), fit(spark, past)
        before, after, refit = (ndcg(spark, each, past, held, False) for each in models)
        print(f"{name}: {before:.4f} before, {after:.4f} updated, {refit:.4f} refitted")
        verdict(f"{name}, NDCG over a refit's", after / refit, low=0.97)


def milliseconds_a_visit(path: str, history: list[int]) -> float:
    local = LocalModel.load(path)
    times = timeit.repeat(lambda: local.recommend(history=history), number=1, repeat=1000)
    return 1000 * float(np.median(times))


def visitor(spark: SparkSession, folder: Path) -> None:
    """In a process without Spark, as a server has it."""
    past, _ = load("beauty", folder, at_random=False)
    with tempfile.TemporaryDirectory() as scratch:
        fit(spark, past).save(path := f"{scratch}/model")
        taken = in_new_process(milliseconds_a_visit, path=path, history=past["item"][:5].tolist())
    verdict(f"ms for a visitor's top 10 of {past['item'].nunique():,}", taken, high=5)


def brands(spark: SparkSession, folder: Path) -> None:
    past, _ = load("beauty", folder, at_random=False)
    rows = to_spark(spark, past.assign(brand=(past["item"] % 2000).astype(str)))
    formulas = (f"~ fz(user, item, dim=32{each})" for each in ("", "", ", attributes=item(brand)"))
    _, plain, described = (
        seconds(lambda each=each: FaStR(formula=each, family="clicks").fit(rows))
        for each in formulas
    )
    verdict("time with 2,000 brands over that without", described / plain, high=2)


def speed(spark: SparkSession, folder: Path) -> None:
    rows, started = spark.read.parquet(str(OUTPUT / data("movies"))), time.perf_counter()
    model = FaStR(formula="~ fz(user, item, dim=16)", family="clicks", numWorkers=2).fit(rows)
    own, started = time.perf_counter() - started, time.perf_counter()
    events = rows.selectExpr("user", "item", "1.0 as rating")
    peer = ALS(rank=16, implicitPrefs=True, seed=0).setNumBlocks(2).fit(events)
    print(f"fits: {own:.0f} s and {(theirs := time.perf_counter() - started):.0f} s")
    verdict("9 M events, time over ALS's", own / theirs, high=1)
    terms = "recent(ts, by=(user, item)) + again(ts, by=(user, item)) + popular(ts, by=item)"
    whole = FaStR(formula=f"~ fz(user, item, dim=16) + {terms}", family="clicks", numWorkers=2)
    own = seconds(lambda: whole.fit(rows))
    verdict(f"with the terms that remember, {own:.0f} s, over ALS's", own / theirs, high=1)
    users = to_spark(spark, {"user": [row[0] for row in peer.userFactors.select("id").collect()]})
    lists = model.recommend(users.repartition(2), 10), peer.recommendForAllUsers(10)
    own, theirs = (seconds(each.write.format("noop").mode("overwrite").save) for each in lists)
    verdict(f"top 10 in {own:.0f} s, over ALS's", own / theirs, high=1)


def main() -> None:
    parts = {part.__name__: part for part in (speed, update, visitor, brands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    args, spark = parser.parse_args(), local_session()
    for name in args.parts or parts:
        parts[name](spark, args.folder)


if __name__ == "__main__":
    main()
