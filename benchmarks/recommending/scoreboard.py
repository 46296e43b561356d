"""NDCG@10 of FaStRRecommender beside the peers', on events held out by date and at random.

python -m benchmarks.recommending.scoreboard FOLDER [--sets beauty tweets]

The peers' scores are kept in benchmark-output/rankings, so later runs only fit our own.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.common import OUTPUT, show, verdict
from benchmarks.recommending.peers import Task, peer_scores
from benchmarks.recommending.sets import SETS, load, random_fifth, to_judge
from fastr_spark import FaStRModel, FaStRRecommender
from fastr_spark.cli.session import local_session
from tests.frames import to_spark

OURS = "FaStR"
_TARGETS = {
    ("beauty", "later", "new"): 0.053,
    ("tweets", "later", "new"): 0.134,
    ("groceries", "later", "new"): 0.053,
    ("groceries", "later", "all"): 0.329,
}


def fit(spark: SparkSession, past: pd.DataFrame) -> FaStRModel:
    estimator = FaStRRecommender(userCol="user", itemCol="item", timeCol="ts")
    return estimator.fit(to_spark(spark, past))


def ndcg(
    spark: SparkSession, model: FaStRModel, past: pd.DataFrame, held: pd.DataFrame, repeats: bool
) -> float:
    rows, seen = to_spark(spark, to_judge(past, held, repeats)), to_spark(spark, past)
    return model.evaluateRanking(rows, exclude=None if repeats else seen)["ndcg"]


def score(
    spark: SparkSession, name: str, folder: Path, at_random: bool
) -> dict[tuple[str, str, str], dict[str, float]]:
    (past, held), own = load(name, folder, at_random), SETS[name]
    model, repeats = fit(spark, past), [False, True] if own.has_repeats else [False]
    users, items = pd.concat([past, held])[["user", "item"]].max() + 1
    split = "random" if at_random else "later"
    theirs = peer_scores(
        Task(past, held, (users, items)),
        random_fifth if at_random else own.later,
        repeats,
        spark,
        int(model.summary.settings["rank"]),
        OUTPUT / "rankings" / f"{name}-{split}.json",
    )
    found = {
        (name, split, "all" if each else "new"): {OURS: ndcg(spark, model, past, held, each)}
        | peers
        for each, peers in zip(repeats, theirs, strict=True)
    }
    print(found, flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    args, spark, scores = parser.parse_args(), local_session(), {}
    for name in args.sets:
        for at_random in (False, True):
            scores |= score(spark, name, args.folder, at_random)
    board = pd.DataFrame.from_dict(scores, "index")
    board["over the best"] = board[OURS] / board.drop(columns=OURS).max(axis=1)
    for is_aside, part in board.groupby(lambda task: SETS[task[0]].is_set_aside):
        show("Set aside" if is_aside else "Used in the design", part)
        verdict("over the best peer", np.exp(np.log(part["over the best"]).mean()), low=1)
    for task in _TARGETS.keys() & scores.keys():
        verdict(", ".join(task), scores[task][OURS], low=_TARGETS[task])


if __name__ == "__main__":
    main()
