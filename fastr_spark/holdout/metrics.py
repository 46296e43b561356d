"""How well lists hold the items that their users went on to choose.

In each function, `hits` is (users, places): 1 where the list has a wanted item. `wanted` is
(users,), and counts the wanted items, listed or not.
"""

import numpy as np

from fastr_spark.model.arrays import Array

RANKING_METRICS = ("ndcg", "recall", "map")


def _discount(ahead: Array) -> Array:
    return 1 / np.log2(2 + ahead)


def shares_of_ideal(hits: Array, wanted: Array, *, length: int) -> Array:
    """Each hit over the gain of the best list of that `length` which its user could have."""
    ideal = np.cumsum(_discount(np.arange(length)))
    return hits / ideal[np.clip(wanted, 1, length) - 1, None]


def summed_ndcg(shares: Array, ahead: Array, *, length: int) -> float:
    """From `shares_of_ideal`, and the number of items that stand `ahead` of each place."""
    return float(np.sum(shares * (ahead < length - 0.5) * _discount(ahead), dtype=float))


def summed_metrics(hits: Array, wanted: Array) -> list[float]:
    """`RANKING_METRICS`, each summed over the users."""
    length = hits.shape[1]
    ahead = np.arange(length)
    precisions = hits.cumsum(axis=1) / (ahead + 1)
    return [
        summed_ndcg(shares_of_ideal(hits, wanted, length=length), ahead, length=length),
        np.sum(hits.sum(axis=1) / wanted),
        np.sum((hits * precisions).sum(axis=1) / np.minimum(wanted, length)),
    ]
