"""The peers, each tuned on events that are split off the past as the test is."""

import json
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession
from scipy import linalg, sparse

from benchmarks.recommending.sets import Split, to_judge
from tests.frames import to_spark

Scores = Callable[[np.ndarray], np.ndarray]
"""From some users to their scores of all items."""
_USERS_AT_ONCE = 2000
_DISCOUNTS = 1 / np.log2(2 + np.arange(10))


class Task:
    """A peer is a method that yields a scorer for each setting, or only for the `chosen` one."""

    def __init__(self, past: pd.DataFrame, held: pd.DataFrame, shape: tuple[int, int]) -> None:
        self.past, self.held, self.shape = past, held, shape
        self.counts = self.matrix(past)
        self.seen = self.counts.sign()

    def matrix(self, events: pd.DataFrame, values: object = 1.0) -> sparse.csr_matrix:
        cells = np.full(len(events), values, np.float32), (events["user"], events["item"])
        return sparse.csr_matrix(cells, self.shape)

    def ndcg(self, scores: Scores, with_repeats: bool) -> float:
        wanted, gains = self.matrix(to_judge(self.past, self.held, with_repeats)), []
        users = np.flatnonzero(wanted.getnnz(axis=1))
        for part in np.array_split(users, len(users) // _USERS_AT_ONCE + 1):
            losses = -np.array(scores(part), np.float32)
            if not with_repeats:
                losses[self.seen[part].nonzero()] = np.inf
            best = np.argpartition(losses, 10, axis=1)[:, :10]
            best = np.take_along_axis(best, np.take_along_axis(losses, best, 1).argsort(axis=1), 1)
            hits = np.take_along_axis(wanted[part].toarray() > 0, best, axis=1) @ _DISCOUNTS
            gains.append(hits / _DISCOUNTS.cumsum()[wanted[part].getnnz(axis=1).clip(1, 10) - 1])
        return float(np.concatenate(gains).mean())

    @cached_property
    def _gram(self) -> np.ndarray:
        return np.asarray((self.seen.T @ self.seen).toarray())

    def popularity(self, chosen: slice) -> Iterator[Scores]:
        yield _alike(np.asarray(self.counts.sum(axis=0)))

    def recent_popularity(self, chosen: slice) -> Iterator[Scores]:
        ages = self.past["ts"].max() - self.past["ts"]
        for life in ages.quantile(0.5 ** np.arange(1, 9)).to_numpy()[chosen]:
            yield _alike(np.asarray(self.matrix(self.past, 0.5 ** (ages / (life + 1e-9))).sum(0)))

    def own_past(self, chosen: slice) -> Iterator[Scores]:
        ties = np.asarray(self.counts.sum(axis=0)) / self.counts.sum()
        yield lambda users: self.counts[users].toarray() + ties

    def ease(self, chosen: slice) -> Iterator[Scores]:
        """Steck's closed form. A user's items fade by a factor for each step back."""
        steps, solved = self.past.groupby("user")["ts"].rank(ascending=False) - 1, None
        for penalty, fade in list(product((30, 200, 1000), (1.0, 0.95, 0.7)))[chosen]:
            if penalty != solved:
                weights, solved = self._gram.copy(), penalty
                weights[np.diag_indices_from(weights)] += penalty
                weights = linalg.inv(weights, overwrite_a=True, check_finite=False)
                weights /= -weights.diagonal()
                np.fill_diagonal(weights, 0)
                weights = np.ascontiguousarray(weights)
            pasts = self.seen if fade == 1 else self.matrix(self.past, fade**steps)
            yield _product(pasts, weights)

    def implicit_als(self, chosen: slice) -> Iterator[Scores]:
        from implicit.als import AlternatingLeastSquares

        for rank, penalty, alpha in list(product((32, 128), (3, 10, 50), (1, 8)))[chosen]:
            model = AlternatingLeastSquares(rank, penalty, alpha, random_state=0, num_threads=1)
            model.fit(self.counts.log1p() / np.log(2), show_progress=False)
            yield _product(model.user_factors, model.item_factors.T)

    def spark_als(self, chosen: slice, spark: SparkSession, rank: int) -> Iterator[Scores]:
        """At our rank, and with the 14 trials that our search has at most."""
        cells = self.counts.tocoo()
        strength = np.log2(1 + cells.data)
        rows = to_spark(spark, {"user": cells.row, "item": cells.col, "rating": strength})
        for penalty, alpha in list(product((0.01, 0.03, 0.1, 0.2, 0.4, 1, 3), (1, 8)))[chosen]:
            peer = ALS(rank=rank, regParam=penalty, alpha=alpha, implicitPrefs=True, seed=0)
            model = peer.setNumBlocks(2).setMaxIter(6 if chosen == slice(None) else 10).fit(rows)
            users, items = (np.zeros((size, rank), np.float32) for size in self.shape)
            for matrix, factors in ((users, model.userFactors), (items, model.itemFactors)):
                for level, vector in factors.collect():
                    matrix[level] = vector
            yield _product(users, items.T)


def _alike(scores: np.ndarray) -> Scores:
    return lambda users: np.tile(scores, (len(users), 1))


def _product(left: np.ndarray | sparse.csr_matrix, right: np.ndarray) -> Scores:
    return lambda users: left[users] @ right


def peer_scores(
    test: Task, split: Split, repeats: list[bool], spark: SparkSession, rank: int, cache: Path
) -> list[dict[str, float]]:
    """NDCG@10 by peer, for each of `repeats`."""
    if cache.exists():
        return list(json.loads(cache.read_text()))
    inner = split(test.past)
    trial = Task(test.past[~inner], test.past[inner], test.shape)
    peers: dict[str, Callable[[Task, slice], Iterator[Scores]]] = {
        "popular": Task.popularity,
        "recent": Task.recent_popularity,
        "own past": Task.own_past,
        "EASE": Task.ease,
        "implicit": Task.implicit_als,
        "Spark ALS": lambda task, chosen: task.spark_als(chosen, spark, rank),
    }
    found: list[dict[str, float]] = [{} for _ in repeats]
    for name, peer in peers.items():
        tried = [
            [trial.ndcg(scores, each) for each in repeats] for scores in peer(trial, slice(None))
        ]
        for scores, each, best in zip(found, repeats, np.argmax(tried, axis=0), strict=True):
            scores[name] = test.ndcg(next(peer(test, slice(best, best + 1))), each)
    cache.parent.mkdir(parents=True, exist_ok=True)
    cache.write_text(json.dumps(found))
    return found
