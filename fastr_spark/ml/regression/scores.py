"""A model's error on held-out rows, beside that of rivals which take no skill."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Variable
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.request import Request
from fastr_spark.holdout.rivals import LEVEL_MEANS, OVERALL_MEAN, PAIR_MEANS, damped_mean
from fastr_spark.model.estimates import Baseline, id_columns
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

_OWN = "fastr_baseline_"
_MEAN, _WEIGHT, _LABEL, _PART = (_OWN + name for name in ("mean", "weight", "label", "part"))
_PAIRS = _OWN + "pairs"


@dataclass(frozen=True)
class Entrant:
    name: str
    fitted: Fitted
    without: Sequence[str] = ()
    """Terms to leave out."""


def held_out_scores(
    request: Request,
    keys: Sequence[str],
    entrants: Sequence[Entrant],
    training: DataFrame,
    rows: DataFrame,
    parts: Mapping[str, Column],
) -> list[Baseline]:
    """The RMSE of each entrant, and then of the rivals, on each part that has any of the rows.

    `parts` picks them out by their titles. The rivals learn from `training`, as the entrants did.
    """
    part = F.coalesce(*(F.when(is_in, title) for title, is_in in parts.items()))
    held_out = rows.withColumn(_PART, part).dropna(subset=_PART)
    training = _labelled(training, request)
    overall = F.lit(training.agg(_weighted(F.col(_LABEL))).collect()[0][0])
    training = training.withColumn(_MEAN, overall)
    scored = _labelled(held_out, request).withColumn(_MEAN, overall)
    of_pairs = _with_level_means(keys, training, scored)[1]
    scored = of_pairs.withColumn(_PAIRS, F.col(_MEAN)).withColumn(_MEAN, overall)
    for key in reversed(keys):  # Items first, and then what they leave of each user's rows.
        training, scored = _with_level_means([key], training, scored)
    predictions = {}
    for number, entrant in enumerate(entrants):
        name = f"{_OWN}{number}"
        scored = transform(entrant.fitted, scored, {"prediction": name}, exclude=entrant.without)
        predictions[entrant.name] = F.col(name)
    predictions |= {LEVEL_MEANS: F.col(_MEAN), PAIR_MEANS: F.col(_PAIRS), OVERALL_MEAN: overall}
    errors = (F.sqrt(_weighted((each - F.col(_LABEL)) ** 2)) for each in predictions.values())
    by_part = scored.groupBy(_PART).agg(F.count(F.lit(1)), *errors).collect()
    return [
        Baseline(method, title, "rmse", score, count)
        for title, count, *scores in sorted(by_part, key=lambda row: list(parts).index(row[0]))
        for method, score in zip(predictions, scores, strict=True)
        if score is not None
    ]


def _labelled(rows: DataFrame, request: Request) -> DataFrame:
    source, roles = SparkColumns(rows, request.time_zone, request.formula.derived), request.roles
    weight = source.number(Variable(roles.weight)) if roles.weight else F.lit(1.0)
    usable = rows.where(source.is_complete(request.required))
    return usable.withColumns({_LABEL: source.label(roles), _WEIGHT: weight}).dropna(subset=_LABEL)


def _weighted(value: Column) -> Column:
    return F.try_divide(F.sum(F.col(_WEIGHT) * value), F.sum(_WEIGHT))


def _with_level_means(
    key: Sequence[str], training: DataFrame, scored: DataFrame
) -> list[DataFrame]:
    left = damped_mean(F.sum(F.col(_WEIGHT) * (F.col(_LABEL) - F.col(_MEAN))), F.sum(_WEIGHT))
    effects = training.groupBy(*map(column, key)).agg(left).toDF(*id_columns(len(key)), "effect")
    moved = F.col(_MEAN) + F.coalesce(F.col(f"{_OWN}effect"), F.lit(0.0))
    return [
        join_levels(each, [*map(column, key)], effects, _OWN, "left")
        .withColumn(_MEAN, moved)
        .drop(f"{_OWN}effect")
        for each in (training, scored)
    ]
