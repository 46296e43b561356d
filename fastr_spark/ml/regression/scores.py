"""A model's error on held-out rows, beside that of rivals which take no skill."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Variable
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.request import Request
from fastr_spark.holdout.rivals import LEVEL_MEANS, OVERALL_MEAN, PAIR_MEANS, damped_mean
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.estimates import Baseline, id_columns
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.outputs import excluded_labels
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_OWN = "fastr_baseline_"
_MEAN, _WEIGHT, _LABEL, _PART = (_OWN + name for name in ("mean", "weight", "label", "part"))
_PAIRS = _OWN + "pairs"


def faded(fitted: Fitted, time: str | None, persistence: float) -> Fitted:
    return replace(fitted, spec=replace(fitted.spec, persistence=persistence, fading=time))


@dataclass(frozen=True)
class HeldOut:
    """The RMSE of models and of their rivals, on each part that has any of the rows."""

    request: Request
    rows: DataFrame
    parts: Mapping[str, Column]
    """They pick the rows out, by their titles."""

    @cached_property
    def _rows(self) -> DataFrame:
        part = F.coalesce(*(F.when(is_in, n) for n, is_in in enumerate(self.parts.values())))
        return _labelled(self.rows.withColumn(_PART, part).dropna(subset=_PART), self.request)

    def of_models(
        self, models: Mapping[str, Fitted], without: Sequence[str] = ()
    ) -> list[Baseline]:
        """They differ in nothing but their spec. `without` has terms to leave out."""
        first, specs = next(iter(models.values())), [each.spec for each in models.values()]
        scorer, count = (
            Scorer(first, self._rows, excluded=excluded_labels(first, without)),
            len(self.parts),
        )

        def sums(usual: Predictor, given: Mapping[str, Any]) -> Array:
            """(2 + models, parts): the rows, their weight, and the weighted squared errors."""
            rows = usual.given, usual.levels, usual.rows, usual.excluded
            predictors = (Predictor(spec, usual.estimates, *rows) for spec in specs)
            errors = np.array(
                [each.distribution(given.get(OFFSET)).mean - given[_LABEL] for each in predictors]
            )
            is_known = np.isfinite(errors[0])
            lines = [
                is_known,
                given[_WEIGHT] * is_known,
                *(given[_WEIGHT] * np.nan_to_num(errors) ** 2),
            ]
            return np.array([np.bincount(given[_PART], each, count) for each in lines])

        extras = {name: F.col(name) for name in (_PART, _WEIGHT, _LABEL)}
        totals = scorer.summed(sums, {**extras, **scorer.offset()})
        return [
            Baseline(method, title, "rmse", float(np.sqrt(square / weight)), int(rows))
            for title, (rows, weight, *squares) in zip(self.parts, totals.T, strict=False)
            for method, square in zip(models, squares, strict=True)
            if weight
        ]

    def of_rivals(self, keys: Sequence[str], training: DataFrame) -> list[Baseline]:
        training = _labelled(training, self.request)
        overall = F.lit(training.agg(_weighted(F.col(_LABEL))).collect()[0][0])
        training = training.withColumn(_MEAN, overall)
        of_pairs = _with_level_means(keys, training, self._rows.withColumn(_MEAN, overall))[1]
        scored = of_pairs.withColumn(_PAIRS, F.col(_MEAN)).withColumn(_MEAN, overall)
        for key in reversed(keys):  # Items first, and then what they leave of each user's rows.
            training, scored = _with_level_means([key], training, scored)
        predictions = {LEVEL_MEANS: F.col(_MEAN), PAIR_MEANS: F.col(_PAIRS), OVERALL_MEAN: overall}
        errors = (F.sqrt(_weighted((each - F.col(_LABEL)) ** 2)) for each in predictions.values())
        by_part = scored.groupBy(_PART).agg(F.count(F.lit(1)), *errors).collect()
        return [
            Baseline(method, list(self.parts)[part], "rmse", score, count)
            for part, count, *scores in by_part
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
