"""How well a model's lists hold the users' held-out items."""

import warnings
from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FitWarning
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames.columns import column
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import id_columns
from fastr_spark.scoring.ranking.keys import item_block, user_block
from fastr_spark.scoring.ranking.recommend import pair_ids, recommend
from fastr_spark.scoring.ranking.top_k import Ranking, knows_recent_counts
from fastr_spark.storage.fitted import Fitted

METRICS = ("ndcg", "recall", "map")


def evaluate_ranking(
    fitted: Fitted, rows: DataFrame, ranking: Ranking, exclude: DataFrame | None
) -> dict[str, float]:
    """Each user gets one list, in the context of that user's earliest row."""
    spec, item = fitted.spec, item_block(fitted.spec, ranking.item)
    user, name = user_block(spec, item, ranking.user), item.key[0].column
    effects = sorted(spec.effects, key=lambda each: not (each.term.smooth and each.term.factorized))
    inputs = [each for effect in effects for each in effect.basis.inputs]
    inputs.sort(key=lambda each: each.kind not in TIME_KINDS)
    contexts = [
        each.variable.column for each in (*(spec.memory.inputs if spec.memory else ()), *inputs)
    ]
    contexts += [each.column for block in spec.tables.values() for each in block.key]
    contexts = [n for n in columns_of([*contexts, fitted.roles.offset], spec.derived) if n != name]
    contexts = [n for n in contexts if has_column(n, rows.columns)]
    *ids, wanted = pair_ids(fitted, rows, user, item)
    names = [f"fastr_{each}" for each in id_columns(len(ids))]
    context = F.struct(*map(column, contexts))
    lacking = F.array_contains(F.array(*(column(n).isNull() for n in contexts)), True)
    grouped = rows.groupBy(*(each.alias(n) for each, n in zip(ids, names, strict=True))).agg(
        F.min_by(context, F.struct(lacking, context)).alias("first"),
        F.collect_set(wanted).alias("wanted"),
    )
    grouped = grouped.dropna(subset=names).where(F.size("wanted") > 0)
    users = grouped.select(*names, "first.*")
    if not (count := grouped.count()):
        raise DataError("There are no rows with both a user and an item to evaluate.")
    ideal = F.from_json(
        F.lit(str(np.cumsum(1 / np.log2(2 + np.arange(ranking.k))).tolist())), "array<double>"
    )
    if exclude is not None:
        _warn_of_repeats(grouped, exclude.select(*pair_ids(fitted, exclude, user, item)), names)
    found: dict[str, float] = {}
    rivals = ["popularity", *(["recent_popularity"] if knows_recent_counts(spec) else [])]
    for by, prefix in [(ranking.by, ""), *((each, f"{each}_") for each in rivals)]:
        lists = recommend(
            fitted, users, replace(ranking, by=by, prediction="fastr_score"), exclude=exclude
        )
        lists = lists.select(*names, "rank", pair_ids(fitted, lists, item)[0].alias("item")).join(
            grouped.drop("first"), names
        )
        hits = (
            lists.where(F.exists("wanted", lambda each: each == F.col("item")))
            .groupBy(*names)
            .agg(
                F.sort_array(F.collect_list("rank")).alias("ranks"),
                F.max(F.size("wanted")).alias("size"),
            )
        )
        zero, most = F.lit(0.0), F.least("size", F.lit(ranking.k))
        precisions = F.transform("ranks", lambda rank, before: (before + 1) / rank)
        sums = hits.agg(
            F.sum(
                F.aggregate("ranks", zero, lambda total, rank: total + 1 / F.log2(rank + 1))
                / ideal[most - 1]
            ),
            F.sum(F.size("ranks") / F.col("size")),
            F.sum(F.aggregate(precisions, zero, lambda total, each: total + each) / most),
        ).collect()[0]
        found |= {
            prefix + n: (total or 0.0) / count for n, total in zip(METRICS, sums, strict=True)
        }
    return found | {"users": count}


def _warn_of_repeats(grouped: DataFrame, excluded: DataFrame, names: list[str]) -> None:
    pairs = grouped.select(*names, F.explode("wanted").alias("item"))
    marks = excluded.toDF(*names, "item").distinct().withColumn("mark", F.lit(1))
    counts = pairs.join(marks, [*names, "item"], "left").agg(F.count("mark"), F.count("item"))
    repeats, total = counts.collect()[0]
    if repeats:
        warnings.warn(
            f"{repeats:,} of the {total:,} held-out pairs are also in exclude, so no list can hold "
            "them, and they count as misses. To judge new items, drop them from the rows. To let "
            "buying again count, give no exclude.",
            FitWarning,
            stacklevel=4,
        )
