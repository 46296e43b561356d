"""How well a model's lists hold the users' held-out items.

One shuffle brings each user's held-out and excluded items together, and one pass then scores the
lists of the model and of its rivals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, warn
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import column
from fastr_spark.frames.level_joins import ID_BYTES
from fastr_spark.frames.levels import join_levels
from fastr_spark.holdout.metrics import RANKING_METRICS, summed_metrics
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import CODE, id_columns
from fastr_spark.model.layout import Block
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.ranking.keys import item_block, user_block
from fastr_spark.scoring.ranking.recommend import (
    SEEN,
    pair_ids,
    ranker,
    ranks_by_table,
    recommend,
    table_scorer,
    with_time,
)
from fastr_spark.scoring.ranking.top_k import BY_COUNTS, Ranking, TopItems, knows_recent_counts
from fastr_spark.storage.fitted import Fitted

_OWN = "fastr_"
_WANTED, _SIZE, _REPEATS, _LISTED = "wanted", "size", "repeats", "listed"


def evaluate_ranking(
    fitted: Fitted, rows: DataFrame, ranking: Ranking, exclude: DataFrame | None
) -> dict[str, float]:
    """Each user gets one list, in the context of that user's earliest row."""
    ranking.check(fitted)
    spec, item = fitted.spec, item_block(fitted.spec, ranking.item)
    user = user_block(spec, item, ranking.user)
    users, passed = _users(fitted, rows, exclude, user, item), [_WANTED, _SIZE, _REPEATS, SEEN]
    rivals = ["popularity", *(["recent_popularity"] if knows_recent_counts(spec) else [])]
    orders, by = [ranking.by, *rivals], ranking.by
    if by == "lower" or not ranks_by_table(spec, item, ranking):
        users = _with_lists(fitted, users, ranking, exclude, user, item)
        by, passed = "popularity", [*passed, _LISTED]
    users = with_time(fitted, users, [item.key[0].column], None, ranking)
    scorer, extras = table_scorer(fitted, users, item, by)
    # The first is None where the lists are there already.
    rankers = [
        ranker(rows.sparkSession, fitted, TopItems(item, ranking.k, order), only=None)
        if number or _LISTED not in passed
        else None
        for number, order in enumerate(orders)
    ]

    def compute(requests: Predictor, given: Mapping[str, Any]) -> Array:
        found = [requests.rows, given[_SIZE].sum(), given[_REPEATS].sum()]
        for best_codes in rankers:
            lists = given.get(_LISTED)
            if best_codes:
                codes, values = best_codes(requests, given)
                lists = np.where(np.isnan(values), -1, codes)
            found += _summed_metrics(lists, given[_WANTED], given[_SIZE], ranking.k)
        return np.array(found, float)

    extras |= {name: F.col(_OWN + name) for name in passed}
    sums = scorer.summed(compute, extras, with_inputs=by not in BY_COUNTS)
    if not len(sums):
        raise DataError("There are no rows with both a user and an item to evaluate.")
    count, pairs, repeats = map(int, sums[:3])
    if repeats:
        warn(
            f"{repeats:,} of the {pairs:,} held-out pairs are also in exclude, so no list can hold "
            "them, and they count as misses. To judge new items, drop them from the rows. To let "
            "buying again count, give no exclude."
        )
    names = [
        prefix + name
        for prefix in ("", *(f"{each}_" for each in rivals))
        for name in RANKING_METRICS
    ]
    return dict(zip(names, (sums[3:] / count).tolist(), strict=True)) | {"users": count}


def _summed_metrics(lists: Any, wanted: Sequence[Array], sizes: Array, k: int) -> list[float]:
    """`lists` and `wanted` have each user's codes. `sizes` also counts the unknown items."""
    hits = np.zeros((len(sizes), k))
    for line, listed, own in zip(hits, lists, wanted, strict=True):
        if listed is not None:
            line[: len(listed)] = (listed[:, None] == own).any(axis=1)
    return summed_metrics(hits, sizes)


def _contexts(fitted: Fitted, rows: DataFrame, item: Block) -> list[str]:
    """The model's columns but for the item's, with times first."""
    spec = fitted.spec
    effects = sorted(spec.effects, key=lambda each: not (each.term.smooth and each.term.factorized))
    inputs = [each for effect in effects for each in effect.basis.inputs]
    inputs.sort(key=lambda each: each.kind not in TIME_KINDS)
    names = [e.variable.column for e in (*recollection_of(spec).inputs, *inputs)]
    names += [each.column for block in spec.tables.values() for each in block.key]
    names = columns_of([*names, fitted.roles.offset], spec.derived)
    return [n for n in names if n != item.key[0].column and has_column(n, rows.columns)]


def _user_ids(user: Block) -> list[str]:
    return [_OWN + each for each in id_columns(len(user.key))]


def _with_codes(fitted: Fitted, pairs: DataFrame, item: Block) -> DataFrame:
    """Adds `item_code` for the column `item`."""
    codes = files.level_table(pairs.sparkSession, fitted, item.name).select(*id_columns(1), CODE)
    return join_levels(
        pairs, [F.col("item")], files.joinable(codes, ID_BYTES * item.levels), "item_", "left"
    )


def _users(
    fitted: Fitted, rows: DataFrame, exclude: DataFrame | None, user: Block, item: Block
) -> DataFrame:
    """A row for each user with held-out items: the context, and what the metrics need."""
    names, contexts = _user_ids(user), _contexts(fitted, rows, item)
    lacking = F.array_contains(F.array(*(column(n).isNull() for n in contexts)), True)
    context = F.struct(lacking.alias("lacking"), F.struct(*map(column, contexts)).alias("columns"))
    pairs = rows.select(*pair_ids(fitted, rows, user, item), context).toDF(
        *names, "item", "context"
    )
    if exclude is not None:
        seen = exclude.select(*pair_ids(fitted, exclude, user, item)).toDF(*names, "item")
        pairs = pairs.unionByName(seen, allowMissingColumns=True)
    is_held = F.col("context").isNotNull()
    held, excluded = (F.collect_set(F.when(each, F.col("item"))) for each in (is_held, ~is_held))
    found = {
        _WANTED: F.collect_set(F.when(is_held, F.col(f"item_{CODE}"))),
        SEEN: F.collect_set(F.when(~is_held, F.col(f"item_{CODE}"))),
        _SIZE: F.size(held),
        _REPEATS: F.size(F.array_intersect(held, excluded)),
    }
    grouped = (
        _with_codes(fitted, pairs.dropna(subset=names), item)
        .groupBy(*names)
        .agg(F.min("context").alias("first"), *(each.alias(_OWN + n) for n, each in found.items()))
    )
    return (
        grouped.where(F.col(_OWN + _SIZE) > 0).select("*", "first.columns.*").drop(grouped["first"])
    )


def _with_lists(
    fitted: Fitted,
    users: DataFrame,
    ranking: Ranking,
    exclude: DataFrame | None,
    user: Block,
    item: Block,
) -> DataFrame:
    """For a model whose every pair must be scored."""
    names = _user_ids(user)
    requests = users.drop(*(_OWN + name for name in (_WANTED, SEEN)))
    lists = recommend(
        fitted, requests, replace(ranking, prediction=f"{_OWN}score"), exclude=exclude
    )
    lists = lists.select(*names, "rank", pair_ids(fitted, lists, item)[0].alias("item"))
    in_order = F.sort_array(F.collect_list(F.struct("rank", f"item_{CODE}")))[f"item_{CODE}"]
    listed = _with_codes(fitted, lists, item).groupBy(*names).agg(in_order.alias(_OWN + _LISTED))
    return users.join(listed, names, "left")
