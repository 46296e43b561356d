"""`recommend`: the top items of each request."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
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
from fastr_spark.scoring.ranking.top_k import TopItems, stored_items
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

ORDERS = ("prediction", "lower", "popularity")
_SEEN, _REQUEST, _LOWER = "seen", "fastr_request", "fastr_lower"
_SHORTLIST = 5


@dataclass(frozen=True)
class Ranking:
    k: int
    item: str | None
    user: str | None
    prediction: str = "prediction"
    by: str = "prediction"
    confidence: float = 0.95
    excluded: tuple[str, ...] = ()
    """Terms to predict without."""


def recommend(
    fitted: Fitted,
    users: DataFrame,
    ranking: Ranking,
    time: Any = None,
    exclude: DataFrame | None = None,
    items: DataFrame | None = None,
) -> DataFrame:
    if ranking.k < 1:
        raise FaStRError(f"k must be 1 or more, not {ranking.k}.")
    if ranking.by not in ORDERS:
        raise FaStRError(f"by must be one of {', '.join(ORDERS)}, not {ranking.by!r}.")
    if ranking.by == "lower" and not fitted.estimates.has_errors:
        raise FaStRError("Ranking by the lower band needs the standard errors of solver 'newton'.")
    spec, block = fitted.spec, item_block(fitted.spec, ranking.item)
    item, given = block.key[0].column, [] if items is None else items.columns
    if time is not None:
        users = users.withColumn(
            missing_time_column(spec, [*users.columns, *given, item]), F.lit(time)
        )
    if items is not None and not has_column(item, given):
        raise DataError(f"The candidates need the column {item!r}.")
    described = [name for name in given if has_column(name, list(spec.column_kinds))]
    is_linear = is_linear_in(spec, block) and not ranking.excluded
    if ranking.by == "popularity" and len(described) > 1:
        raise FaStRError('With by="popularity", the candidates may have the item column alone.')
    if ranking.by == "popularity" or (is_linear and len(described) <= 1):
        only = None if items is None else _codes(fitted, block, items)
        if ranking.by != "lower":
            return _by_table(fitted, users, block, ranking, ranking.k, exclude, only)
        # The table knows the items' own errors alone, so it only draws up a list.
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


def pair_ids(fitted: Fitted, frame: DataFrame, *blocks: Block) -> list[Any]:
    source = SparkColumns.of(frame, fitted.spec)
    return [each for block in blocks for each in source.ids(block.key, block.kinds)]


def _codes(fitted: Fitted, block: Block, items: DataFrame) -> Array:
    """Of the candidates that the model knows."""
    table = files.level_table(items.sparkSession, fitted, block.name).select(*id_columns(1), CODE)
    known = join_levels(items, pair_ids(fitted, items, block), table, "fastr_", "inner")
    return np.array(known.agg(F.collect_set(f"fastr_{CODE}")).collect()[0][0], np.int32)


def _by_scoring(fitted: Fitted, pairs: DataFrame, item: str, ranking: Ranking) -> DataFrame:
    """Every pair goes through `transform`, which suits any model."""
    wanted = {"prediction": ranking.prediction} | (
        {"lower": _LOWER} if ranking.by == "lower" else {}
    )
    scored, score = (
        transform(fitted, pairs, wanted, ranking.confidence, (), ranking.excluded),
        column(wanted[ranking.by]),
    )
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
    tables = [name for name in spec.stored_tables if name != block.name and by != "popularity"]
    scorer = Scorer(fitted, users, tables=tables)
    items = files.level_table(users.sparkSession, fitted, block.name).select(*id_columns(1), CODE)
    extras: dict[str, Any] = {} if by == "popularity" else scorer.offset()
    if exclude is not None:
        extras[_SEEN] = _join_seen(
            scorer, exclude, user_block(spec, block, ranking.user), block, items
        )
    folder, top = fitted.folder / block.name, TopItems(block, k, by, ranking.confidence)

    def compute(requests: Predictor, given: Mapping[str, Any]) -> dict[str, Any]:
        seen = given[_SEEN].tolist() if _SEEN in given else None
        candidates = stored_items(folder, top.widths, only)
        codes, values = top.of(requests, given.get(OFFSET), candidates, seen)
        real = ~np.isnan(values)
        return {
            name: [row[kept] for row, kept in zip(found, real, strict=True)]
            for name, found in (("codes", codes), ("values", values))
        }

    prefix, fields = scorer.prefix, {"codes": "array<int>", "values": "array<double>"}
    scored = scorer.apply(compute, fields, extras, with_inputs=by != "popularity")
    ranked = scored.select(
        "*", F.posexplode(scorer.result("codes")).alias(f"{prefix}rank", f"{prefix}{CODE}")
    )
    names = files.joinable(items.toDF(f"{prefix}item", f"{prefix}item_code"), 64 * block.levels)
    rank = F.col(f"{prefix}rank")
    added = {
        block.key[0].column: from_plain(F.col(f"{prefix}item"), block.kinds[0]),
        "rank": rank + 1,
        ranking.prediction: scorer.result("values")[rank],
    }
    return scorer.finish(
        ranked.join(names, F.col(f"{prefix}{CODE}") == F.col(f"{prefix}item_code")), added
    )


def missing_time_column(spec: ModelSpec, columns: list[str]) -> str:
    variables = [each.variable for effect in spec.effects for each in effect.basis.inputs]
    variables += [
        variable
        for index in spec.indexes
        for variable in index.key
        if variable.helper or variable.computed
    ]
    names = columns_of([each.column for each in variables], spec.derived)
    lacking = {name for name in names if not has_column(name, columns)}
    if len(lacking) != 1:
        state = f"they lack {sorted(lacking)}" if lacking else "they lack none"
        raise FaStRError(
            f"time fills the one column of the model that the users lack, but {state}."
        )
    return lacking.pop()


def _join_seen(
    scorer: Scorer, exclude: DataFrame, user: Block, block: Block, items: DataFrame
) -> Any:
    """Give each request the codes of the items that its user has seen."""
    names = id_columns(len(user.key))
    pairs = exclude.select(*pair_ids(scorer.fitted, exclude, user, block)).toDF(*names, "item")
    coded = join_levels(
        pairs, [F.col("item")], files.joinable(items, 64 * block.levels), "item_", "inner"
    )
    seen = coded.groupBy(*names).agg(F.collect_set(f"item_{CODE}").alias(_SEEN))
    ids = scorer.source.ids(user.key, user.kinds)
    scorer.joined = join_levels(scorer.joined, ids, seen, scorer.prefix, "left")
    return F.col(scorer.prefix + _SEEN)
