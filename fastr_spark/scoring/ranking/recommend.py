"""`recommend`: the top items of each request."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.level_joins import ID_BYTES, LevelJoins
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plain import from_plain
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import (
    CODE,
    id_columns,
)
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.ranking.keys import is_linear_in, item_block, user_block
from fastr_spark.scoring.ranking.present import time_to_fill
from fastr_spark.scoring.ranking.stored_items import StoredItems
from fastr_spark.scoring.ranking.top_k import BY_COUNTS, Ranking, TopItems
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

SEEN, _REQUEST, _LOWER = "seen", "fastr_request", "fastr_lower"
_SHORTLIST = 5
_Ranker = Callable[[Predictor, Mapping[str, Any]], tuple[Array, Array]]


def recommend(
    fitted: Fitted,
    users: DataFrame,
    ranking: Ranking,
    time: Any = None,
    exclude: DataFrame | None = None,
    items: DataFrame | None = None,
) -> DataFrame:
    ranking.check(fitted)
    spec, block = fitted.spec, item_block(fitted.spec, ranking.item)
    item, given = block.key[0].column, None if items is None else items.columns
    described = ranking.described(spec, item, given)
    users = with_time(fitted, users, [*(given or ()), item], time, ranking)
    if ranks_by_table(spec, block, ranking) and (ranking.by in BY_COUNTS or len(described) <= 1):
        only = None if items is None else _codes(fitted, block, items)
        if ranking.by != "lower":
            return _by_table(fitted, users, block, ranking, ranking.k, exclude, only)
        # The table's bands leave out some covariances, so it only draws up a list.
        users = users.withColumn(_REQUEST, F.monotonically_increasing_id())
        listed = _by_table(
            fitted, users, block, ranking, _SHORTLIST * ranking.k + 20, exclude, only
        )
        return _by_scoring(fitted, listed.drop("rank", ranking.prediction), item, ranking)
    if items is None:
        items = files.level_table(users.sparkSession, fitted, block.name).select(
            from_plain(F.col("id0"), block.kinds[0]).alias(item)
        )
    items = items.select(*map(column, described or [item])).distinct()
    pairs = users.withColumn(_REQUEST, F.monotonically_increasing_id())
    shared = [name for name in items.columns if has_column(name, users.columns)]
    pairs = pairs.join(items, shared) if shared else pairs.crossJoin(items)
    if exclude is not None:
        user = user_block(spec, block, ranking.user)
        seen = exclude.select(*pair_ids(fitted, exclude, user, block)).toDF(
            *id_columns(len(user.key) + 1)
        )
        pairs = join_levels(
            pairs, pair_ids(fitted, pairs, user, block), seen, "fastr_seen_", "anti"
        )
    return _by_scoring(fitted, pairs, item, ranking)


def with_time(
    fitted: Fitted, users: DataFrame, others: Sequence[str], time: Any, ranking: Ranking
) -> DataFrame:
    """With the time that neither they nor the columns `others` have."""
    for name, value in time_to_fill(fitted, [*users.columns, *others], time, ranking.time).items():
        is_local = time is None and fitted.spec.column_kinds[name] == "timestamp_ntz"
        users = users.withColumn(
            name, F.lit(str(value)).cast("timestamp_ntz") if is_local else F.lit(value)
        )
    return users


def ranks_by_table(spec: ModelSpec, block: Block, ranking: Ranking) -> bool:
    """Whether a request can meet the item table as one vector."""
    return ranking.by in BY_COUNTS or (is_linear_in(spec, block) and not ranking.excluded)


def table_scorer(
    fitted: Fitted, users: DataFrame, block: Block, by: str
) -> tuple[Scorer, dict[str, Any]]:
    """The scorer and the extras that a `ranker` needs."""
    tables = [n for n in fitted.spec.stored_tables if n != block.name and by not in BY_COUNTS]
    scorer = Scorer(fitted, users, with_errors=by == "lower", tables=tables)
    return scorer, {} if by in BY_COUNTS else {**scorer.offset()}


def ranker(spark: SparkSession, fitted: Fitted, top: TopItems, only: Array | None) -> _Ranker:
    """As `TopItems.of`, for an executor. `only` has the codes of the candidates."""
    items = StoredItems.of(spark, fitted, top.block, top.widths(fitted.spec), only)

    def best_codes(requests: Predictor, given: Mapping[str, Any]) -> tuple[Array, Array]:
        seen = given[SEEN].tolist() if SEEN in given else None
        if top.by in BY_COUNTS:
            return top.by_counts(items.fitted.estimates, requests.rows, items.blocks(), seen)
        return top.of(requests, given.get(OFFSET), items.blocks(), seen)

    return best_codes


def pair_ids(fitted: Fitted, frame: DataFrame, *blocks: Block) -> list[Any]:
    source = SparkColumns.of(frame, fitted.spec)
    return [each for block in blocks for each in source.ids(block.key, block.kinds)]


def _codes(fitted: Fitted, block: Block, items: DataFrame) -> Array:
    """Of the candidates that the model knows."""
    table = files.level_table(items.sparkSession, fitted, block.name).select(*id_columns(1), CODE)
    ids, size = pair_ids(fitted, items, block), ID_BYTES * block.levels
    known = LevelJoins(items).inner(items, ids, table, "fastr_", size=size)
    return np.array(known.agg(F.collect_set(f"fastr_{CODE}")).collect()[0][0], np.int32)


def _by_scoring(fitted: Fitted, pairs: DataFrame, item: str, ranking: Ranking) -> DataFrame:
    """Every pair goes through `transform`, which suits any model."""
    wanted = {"prediction": ranking.prediction} | (
        {"lower": _LOWER} if ranking.by == "lower" else {}
    )
    scored = transform(
        fitted, pairs, wanted, confidence=ranking.confidence, exclude=ranking.excluded
    )
    score = column(wanted[ranking.by])
    rank = F.row_number().over(Window.partitionBy(_REQUEST).orderBy(score.desc(), column(item)))
    own = [column(name) for name in pairs.columns if name != _REQUEST]
    ranked = scored.where(score.isNotNull()).select(
        *own, rank.alias("rank"), column(ranking.prediction)
    )
    return ranked.where(F.col("rank") <= ranking.k)


def _by_table(
    fitted: Fitted,
    users: DataFrame,
    block: Block,
    ranking: Ranking,
    k: int,
    exclude: DataFrame | None,
    only: Array | None,
) -> DataFrame:
    spec, by = fitted.spec, ranking.by
    scorer, extras = table_scorer(fitted, users, block, by)
    items = files.level_table(users.sparkSession, fitted, block.name).select(*id_columns(1), CODE)
    if exclude is not None:
        extras[SEEN] = _join_seen(
            scorer, exclude, user_block(spec, block, ranking.user), block, items
        )
    best_codes = ranker(
        users.sparkSession, fitted, TopItems(block, k, by, ranking.confidence), only
    )

    def compute(requests: Predictor, given: Mapping[str, Any]) -> dict[str, Any]:
        codes, values = best_codes(requests, given)
        real = ~np.isnan(values)
        return {
            name: [row[kept] for row, kept in zip(found, real, strict=True)]
            for name, found in (("codes", codes), ("values", values))
        }

    prefix, fields = scorer.prefix, {"codes": "array<int>", "values": "array<double>"}
    scored = scorer.apply(compute, fields, extras, with_inputs=by not in BY_COUNTS)
    ranked = scored.select(
        "*", F.posexplode(scorer.result("codes")).alias(f"{prefix}rank", f"{prefix}{CODE}")
    )
    code, size = F.col(f"{prefix}{CODE}"), ID_BYTES * block.levels
    named = scorer.joins.inner(ranked, [code], ids_by_code(items), prefix, size=size)
    rank = F.col(f"{prefix}rank")
    added = {
        block.key[0].column: from_plain(F.col(f"{prefix}item"), block.kinds[0]),
        "rank": rank + 1,
        ranking.prediction: scorer.result("values")[rank],
    }
    return scorer.finish(named, added)


def ids_by_code(table: DataFrame) -> DataFrame:
    """A table of items whose id is their code. The column `item` has their own id."""
    return table.select(CODE, *id_columns(1)).toDF(*id_columns(1), "item")


def _join_seen(
    scorer: Scorer, exclude: DataFrame, user: Block, block: Block, items: DataFrame
) -> Any:
    """Give each request the codes of the items that its user has seen."""
    names = id_columns(len(user.key))
    pairs = exclude.select(*pair_ids(scorer.fitted, exclude, user, block)).toDF(*names, "item")
    coded = join_levels(
        pairs, [F.col("item")], files.joinable(items, ID_BYTES * block.levels), "item_", "inner"
    )
    seen, ids = coded.select(*names, f"item_{CODE}"), scorer.source.ids(user.key, user.kinds)
    scorer.joined = scorer.joins.with_sets(scorer.joined, ids, seen, scorer.prefix + SEEN)
    return F.col(scorer.prefix + SEEN)
