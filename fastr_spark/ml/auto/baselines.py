"""A model's error on held-out rows, beside that of rivals which take no skill."""

from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Variable
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.request import Request
from fastr_spark.ml.auto.choice import Fold
from fastr_spark.model.estimates import Baseline, id_columns
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

LEVEL_MEANS, OVERALL_MEAN = "level means", "overall mean"
# A level's mean counts so many further rows at the overall mean.
_DAMPING = 3.0
_OWN = "fastr_baseline_"
_MEAN, _WEIGHT, _LABEL = (_OWN + name for name in ("mean", "weight", "label"))


def rating_baselines(
    request: Request,
    keys: Sequence[str],
    fold: Fold,
    held_out: str,
    models: Mapping[str, tuple[Fitted, Sequence[str]]],
) -> list[Baseline]:
    """The RMSE of each model, which comes with the terms to leave out, and then of the rivals.
    `held_out` says what rows the fold holds out."""
    training, scored = (_labelled(each, request) for each in (fold.training, fold.held_out))
    overall = training.agg(_weighted(F.col(_LABEL))).collect()[0][0]
    training, scored = (each.withColumn(_MEAN, F.lit(overall)) for each in (training, scored))
    for key in reversed(keys):  # Items first, and then what they leave of each user's rows.
        training, scored = _with_level_means(key, training, scored)
    predictions = {}
    for number, (name, (fitted, without)) in enumerate(models.items()):
        scored = transform(fitted, scored, {"prediction": f"{_OWN}{number}"}, 0.95, (), without)
        predictions[name] = F.col(f"{_OWN}{number}")
    predictions |= {LEVEL_MEANS: F.col(_MEAN), OVERALL_MEAN: F.lit(overall)}
    errors = (F.sqrt(_weighted((each - F.col(_LABEL)) ** 2)) for each in predictions.values())
    rows, *scores = scored.agg(F.count(F.lit(1)), *errors).collect()[0]
    pairs = zip(predictions, scores, strict=True)
    return [
        Baseline(name, held_out, "rmse", each, rows) for name, each in pairs if each is not None
    ]


def _labelled(rows: DataFrame, request: Request) -> DataFrame:
    source, roles = SparkColumns(rows, request.time_zone, request.formula.derived), request.roles
    weight = source.number(Variable(roles.weight)) if roles.weight else F.lit(1.0)
    usable = rows.where(source.is_complete(request.required))
    return usable.withColumns({_LABEL: source.label(roles), _WEIGHT: weight}).dropna(subset=_LABEL)


def _weighted(value: Column) -> Column:
    return F.try_divide(F.sum(F.col(_WEIGHT) * value), F.sum(_WEIGHT))


def _with_level_means(key: str, training: DataFrame, scored: DataFrame) -> list[DataFrame]:
    left = F.sum(F.col(_WEIGHT) * (F.col(_LABEL) - F.col(_MEAN))) / (F.sum(_WEIGHT) + _DAMPING)
    effects = training.groupBy(column(key)).agg(left).toDF(*id_columns(1), "effect")
    moved = F.col(_MEAN) + F.coalesce(F.col(f"{_OWN}effect"), F.lit(0.0))
    return [
        join_levels(each, [column(key)], effects, _OWN, "left")
        .withColumn(_MEAN, moved)
        .drop(f"{_OWN}effect")
        for each in (training, scored)
    ]
