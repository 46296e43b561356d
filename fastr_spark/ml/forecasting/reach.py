"""Warnings for a plan or a forecast that lies far outside a series's past."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import warn
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.ml.forecasting.future import series_of
from fastr_spark.ml.forecasting.roster import name_of
from fastr_spark.model.bases.covariate_line import CovariateLine
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.filtered import LIMITS, PEAK, covariate_effects
from fastr_spark.model.layout import Effect
from fastr_spark.scoring.transform import transform
from fastr_spark.storage.fitted import Fitted

OWN_LIMITS = "fastr_limits"
_FAR_ABOVE, _ROUNDING = 3.0, 1e-6


@dataclass(frozen=True)
class _Check:
    fails: Column
    problem: str
    """It has a place for the series."""


def check_unplanned(fitted: Fitted, table: DataFrame) -> None:
    """For lines of the table `SERIES`, which have the peak of the forecast without covariates."""
    _run(table, name_of(series_of(fitted)), [_of_forecast(F.col(PEAK), F.col(LIMITS))])


def check_planned(fitted: Fitted, rows: DataFrame, excluded: frozenset[str]) -> None:
    """For `future_rows` that carry `OWN_LIMITS`."""
    series = series_of(fitted)
    scored = transform(fitted, rows, {"prediction": "fastr_mean"}, exclude=sorted(excluded))
    source = SparkColumns.of(scored, fitted.spec)
    checks = [
        _of_covariate(each, number, source)
        for number, each in enumerate(covariate_effects(fitted.spec))
        if has_column(each.basis.inputs[0].variable.column, rows.columns)
    ]
    checks.append(_of_forecast(F.abs("fastr_mean"), F.col(OWN_LIMITS)))
    _run(scored, name_of(series, [column(each.column) for each in series.key]), checks)


def _of_forecast(size: Column, limits: Column) -> _Check:
    return _Check(
        (size > _FAR_ABOVE * limits[0]) & (limits[0] > 0),
        f"The forecast of {{}} is over {_FAR_ABOVE:g} times the largest label of its past. Nothing "
        "has tested the model there, so check the plan and the latest rows.",
    )


def _of_covariate(effect: Effect, number: int, source: SparkColumns) -> _Check:
    (own,) = effect.basis.inputs
    name = str(own.variable).replace("{", "{{").replace("}", "}}")
    if own.levels is not None:
        is_unknown = source.computed(lambda rows: np.asarray(rows.staged(own) < 0))
        return _Check(
            is_unknown & source.is_complete([own.variable.column]),
            f"`future` gives {{}} a category of {name} that the fit did not see. Its effect is "
            "not known, and it counts as the first category. Plan with a known one.",
        )
    value, limits = F.nanvl(source.staged(own), F.lit(None)), F.col(OWN_LIMITS)
    slack = _ROUNDING * F.abs(value)
    is_far = (value + slack < limits[1 + 2 * number]) | (value - slack > limits[2 + 2 * number])
    if isinstance(effect.basis, CovariateLine) and effect.basis.has_zero_apart:
        is_far &= value != 0
    return _Check(
        is_far,
        f"`future` gives {{}} a value of {name} far outside its past, where the effect is not "
        "known. The forecast and its band may be far off there. Check the value and its unit.",
    )


def _run(rows: DataFrame, name: Column, checks: list[_Check]) -> None:
    failing = [F.when(each.fails, name) for each in checks]
    found = rows.agg(*(each(names) for names in failing for each in (F.min, F.max))).collect()[0]
    for check, first, last in zip(checks, found[::2], found[1::2], strict=True):
        if first is not None:
            which = f"series {first}" if first == last else f"several series, such as {first},"
            warn(check.problem.format(which if first else "the series"))
