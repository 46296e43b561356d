"""The stretches of time to hold out, and the width of a formula's bands on them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.ml.auto.choice import Fold
from fastr_spark.model.arrays import LABEL, OFFSET, Array
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import Horizon, forecast_variance, quantile_by_moments
from fastr_spark.scoring.residuals import labelled, precision
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.series.calibration import correlation

_MOST_ERRORS = 30_000
_BAND, _LEAST_ERRORS = 0.9, 20
_STRETCHES = np.exp(np.linspace(np.log(0.2), np.log(20), 47))
_GROWTHS = (0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.3, 1.7, 2.3, 3.0, 4.0, 6.0, 9.0)


def last_stretches(
    rows: DataFrame, when: Column, past: Array, steps: int, count: int
) -> list[Fold]:
    """Of so many steps of the times `past`, the latest first. Each trains on all before it."""
    middles = np.append((past[1:] + past[:-1]) / 2, np.inf)[::-1].tolist()
    return [
        Fold(rows.where(when <= start), rows.where((when > start) & (when <= end)))
        for end, start in pairwise(middles[: count * steps + 1 : steps])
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

    best = min((Horizon(steps, float(s), g) for s in _STRETCHES for g in _GROWTHS), key=miss)
    spreads = np.sqrt(forecast_variance(best, noise, unknown, ahead) + 1e-300)
    numbers = np.repeat(np.arange(len(found)), [len(each) for each in found])
    totals = np.unique(np.round(ahead) * len(found) + numbers, return_inverse=True)[1]
    return replace(best, correlations=(correlation((label - mean) / spreads, spreads, totals),))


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
