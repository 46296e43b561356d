"""`horizon`: its steps, the stretches of time to hold out, and the width of the bands."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.frames.series import MONTH, units_a_day
from fastr_spark.ml.auto.choice import Fold
from fastr_spark.model.arrays import LABEL, OFFSET, Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import Horizon, forecast_variance, quantile_by_moments
from fastr_spark.scoring.residuals import labelled, precision
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
_DAYS |= {"month": MONTH, "quarter": 3 * MONTH, "year": 12 * MONTH}
_TEXT = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*([a-z]*?)s?\s*", re.IGNORECASE)
_MOST_STEPS, _MOST_ERRORS = 10_000, 30_000
_BAND, _LEAST_ERRORS = 0.9, 20
_STRETCHES = np.exp(np.linspace(np.log(0.2), np.log(20), 47))
_GROWTHS = (0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.3, 1.7, 2.3, 3.0, 4.0, 6.0, 9.0)


def read_horizon(value: str | float) -> tuple[float, str]:
    """The amount and its unit, which is empty for the time's own."""
    match = _TEXT.fullmatch(str(value))
    if not match or not float(match[1]) > 0:
        raise FaStRError(f"horizon={value!r} is neither a number above 0 nor text like '13 weeks'.")
    if (unit := match[2].lower()) not in ("", "step", *_DAYS):
        raise FaStRError(f"horizon={value!r} has an unknown unit. {suggestion(unit, _DAYS)}")
    return float(match[1]), unit


def horizon_steps(value: str | float, kind: str, step: float) -> int:
    amount, unit = read_horizon(value)
    if unit in _DAYS and kind not in TIME_KINDS:
        raise FaStRError(
            f"horizon={value!r} needs a date or timestamp, but the time is a number. Give a "
            f"number in its units, as in horizon={amount:g}, or cast the column."
        )
    steps = (
        amount
        if unit == "step"
        else amount / step * (_DAYS[unit] * units_a_day(kind) if unit else 1)
    )
    if steps > _MOST_STEPS:
        raise FaStRError(
            f"horizon={value!r} is {steps:,.0f} time steps, above the limit of {_MOST_STEPS:,}."
        )
    return max(round(steps), 1)


def last_stretches(
    rows: DataFrame, when: Column, last: float, step: float, steps: int, count: int
) -> list[Fold]:
    """The latest first. Each trains on all that came before it."""
    ends = [last + (0.5 - number * steps) * step for number in range(count + 1)]
    return [
        Fold(rows.where(when <= start), rows.where((when > start) & (when <= end)))
        for end, start in pairwise(ends)
    ]


def calibrated(steps: int, fits: Sequence[Fitted], folds: Sequence[Fold]) -> Horizon | None:
    """The widths at which 90% bands held on the held-out stretches, both early and late in them."""
    found = [_errors(fitted, fold.held_out) for fitted, fold in zip(fits, folds, strict=True)]
    label, mean, noise, unknown, ahead = np.concatenate([np.zeros((0, 5)), *found]).T
    if len(label) < _LEAST_ERRORS:
        return None
    family, along = fits[0].spec.response.family, (ahead - 1) / max(ahead.max() - 1, 1)
    ends = np.stack([(1 - along) ** 2, along**2]) + 1e-9
    ends /= ends.sum(axis=1, keepdims=True)

    def miss(horizon: Horizon) -> float:
        variance = forecast_variance(horizon, noise, unknown, ahead)
        low, high = (
            quantile_by_moments(family, (1 + sign * _BAND) / 2, mean, variance) for sign in (-1, 1)
        )
        missed = ends @ ((label >= low) & (label <= high)) - _BAND
        # Few held-out rows should not move the model's own widths far.
        moved = np.log(horizon.stretch) ** 2 + np.log(horizon.growth) ** 2
        return float(missed @ missed + moved * (1e-5 + 0.05 / len(label)))

    return min((Horizon(steps, float(s), g) for s in _STRETCHES for g in _GROWTHS), key=miss)


def _errors(fitted: Fitted, rows: DataFrame) -> Array:
    """(rows, 5), for a sample: the label, its forecast, and `Predictor.forecast_parts`."""
    scorer, names = Scorer(fitted, rows, fitted.estimates.has_errors), list("abcde")

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        at = predictor.distribution(given.get(OFFSET))
        label = given[LABEL]
        noise, *others = predictor.forecast_parts(at)
        return dict(
            zip(names, (label, at.mean, noise / precision(predictor, given), *others), strict=True)
        )

    scored = scorer.apply(compute, dict.fromkeys(names, "double"), labelled(scorer))
    table = scored.select(*(scorer.result(name).alias(name) for name in names)).dropna()
    sample = table.orderBy(F.xxhash64(*names)).limit(_MOST_ERRORS // 2)
    return np.array(sample.agg(*map(F.collect_list, names)).collect()[0], float).T
