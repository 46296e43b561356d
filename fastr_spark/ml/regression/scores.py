"""A model's error on held-out rows, beside that of rivals which take no skill."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Variable
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.holdout.rivals import LEVEL_MEANS, OVERALL_MEAN, PAIR_MEANS, damped_mean
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import Outcome
from fastr_spark.model.estimates import Baseline
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.outputs import excluded_labels
from fastr_spark.scoring.sums import summed_scores
from fastr_spark.storage.fitted import Fitted

PART = "fastr_part"
"""A column that numbers each row's part of the trials."""
TRAINING, CHOOSING, AT_RANDOM, AT_THE_END = range(4)
TITLES = {AT_RANDOM: "random rows", AT_THE_END: "last stretch"}
"""Of the parts whose scores are reported."""
_MEAN, _WEIGHT, _LABEL, _LEARNT = (f"fastr_baseline_{n}" for n in ("mean", "weight", "label", "on"))


def faded(fitted: Fitted, time: str | None, persistence: float) -> Fitted:
    return replace(fitted, spec=replace(fitted.spec, persistence=persistence, fading=time))


def readers_of(fitted: Fitted) -> dict[str, Callable[[Source], Array]]:
    """Of the held-out rows' labels, roles and parts."""
    roles = fitted.roles
    return {
        LABEL: lambda rows: Outcome(rows, roles).label,
        TRIALS: lambda rows: Outcome(rows, roles).trials,
        WEIGHT: lambda rows: Outcome(rows, roles).repeats,
        OFFSET: lambda rows: Outcome(rows, roles).offset,
        PART: lambda rows: rows.amount(PART, "part"),
    }


def scores_of_models(
    models: Mapping[str, Fitted], held_out: Scan, without: Sequence[str] = ()
) -> list[Baseline]:
    """The models differ in nothing but their spec. `without` has terms to leave out."""
    first, specs = next(iter(models.values())), [each.spec for each in models.values()]

    def sums(usual: Predictor, given: Mapping[str, Any]) -> Array:
        """(parts, 2 + models): the rows, their weight, and the weighted squared errors."""
        rows = usual.given, usual.levels, usual.rows, usual.excluded
        predictors = (Predictor(spec, usual.estimates, *rows) for spec in specs)
        errors = np.array([e.distribution(given[OFFSET]).mean - given[LABEL] for e in predictors])
        is_known = np.isfinite(errors[0] + given[WEIGHT])
        weights = np.where(is_known, given[WEIGHT], 0)
        lines = np.array([is_known, weights, *(weights * np.where(is_known, errors, 0) ** 2)])
        return np.array([lines[:, given[PART] == part].sum(axis=1) for part in TITLES])

    totals = summed_scores(
        first, held_out, sums, readers_of(first), excluded_labels(first, without)
    )
    return [
        Baseline(method, title, "rmse", float(np.sqrt(square / weight)), int(rows))
        for title, (rows, weight, *squares) in zip(TITLES.values(), totals, strict=False)
        for method, square in zip(models, squares, strict=True)
        if weight
    ]


def scores_of_rivals(rows: DataFrame, request: Request, keys: Sequence[str]) -> list[Baseline]:
    """`rows` has all parts. `keys` are the user's column and the item's."""
    rows, is_training = _labelled(rows, request), F.col(PART) == TRAINING
    overall = rows.where(is_training).agg(_weighted(F.col(_LABEL))).collect()[0][0]
    left = F.col(_LABEL) - F.lit(overall)
    cells = rows.groupBy(PART, *map(column, keys)).agg(
        F.count(F.lit(1)), F.sum(_WEIGHT), _weighted(left), _weighted(left**2)
    )
    cells = cells.toDF(PART, "user", "item", "rows", _WEIGHT, _LABEL, "square")
    cells = cells.withColumns(
        {_MEAN: F.lit(0.0), _LEARNT: F.when(is_training, F.col(_WEIGHT)).otherwise(0)}
    )
    cells = cells.withColumn("of_pairs", _with_means_by("user", "item"))
    for key in ("item", "user"):  # The users' means are of what the items' leave.
        cells = cells.withColumn(_MEAN, _with_means_by(key))
    predictions = {LEVEL_MEANS: F.col(_MEAN), PAIR_MEANS: F.col("of_pairs"), OVERALL_MEAN: F.lit(0)}
    squares = (F.col("square") + each * (each - 2 * F.col(_LABEL)) for each in predictions.values())
    by_part = cells.groupBy(PART).agg(F.sum("rows"), *map(_weighted, squares)).collect()
    return [
        Baseline(method, TITLES[part], "rmse", float(np.sqrt(max(square, 0))), count)
        for part, count, *found in by_part
        for method, square in zip(predictions, found, strict=True)
        if part in TITLES and square is not None
    ]


def _labelled(rows: DataFrame, request: Request) -> DataFrame:
    source, roles = SparkColumns(rows, request.time_zone, request.formula.derived), request.roles
    weight = source.number(Variable(roles.weight)) if roles.weight else F.lit(1.0)
    usable = rows.where(source.is_complete(request.required))
    return usable.withColumns({_LABEL: source.label(roles), _WEIGHT: weight}).dropna(subset=_LABEL)


def _weighted(value: Column) -> Column:
    return F.try_divide(F.sum(F.col(_WEIGHT) * value), F.sum(_WEIGHT))


def _with_means_by(*key: str) -> Column:
    """The mean so far, plus that of what it leaves of each level's training rows."""
    level = Window.partitionBy(*key)
    left = F.sum(F.col(_LEARNT) * (F.col(_LABEL) - F.col(_MEAN))).over(level)
    return F.col(_MEAN) + damped_mean(left, F.sum(_LEARNT).over(level))
