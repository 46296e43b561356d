"""The width of a formula's bands, from its errors on held-out stretches of time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.holdout.calibration import HeldOutForecasts, band_widths, correlation
from fastr_spark.ml.forecasting.future import series_of
from fastr_spark.ml.trials import Fold
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.bands import Bands, anchors_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import Horizon
from fastr_spark.scoring.residuals import labelled, precision
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_MOST_ERRORS, _LEAST_ERRORS = 15_000, 20
_FIELDS = ("label", "mean", "variance", "ahead")


def with_horizon(fitted: Fitted, horizon: Horizon) -> Fitted:
    series = replace(series_of(fitted), horizon=horizon)
    return replace(fitted, spec=replace(fitted.spec, series=series))


def calibrated(steps: int, fits: Sequence[Fitted], folds: Sequence[Fold]) -> Horizon | None:
    """Each of the `fits` is to the training rows of its fold. None if they leave too few errors."""
    tables = [
        _errors(with_horizon(fitted, Horizon(steps)), fold.held_out)
        for fitted, fold in zip(fits, folds, strict=True)
    ]
    if sum(map(len, tables)) < _LEAST_ERRORS:
        return None
    labels, means, variances, ahead = np.concatenate(tables).T
    held = HeldOutForecasts(
        labels,
        means,
        variances,
        origins=np.repeat(np.arange(len(tables)), [len(each) for each in tables]),
        steps=np.clip(np.round(ahead), 1, steps).astype(int),
    )
    family = fits[0].spec.response.family
    bands = Bands(
        anchors_of(steps),
        power=0.0,
        is_positive=(family.support.low, family.support.high) == (0, np.inf),
        are_counts=family.discrete and family.has_likelihood and family.support.high == np.inf,
    )
    widths = band_widths(held, bands, usual=1.0)
    return Horizon(
        steps,
        correlations=(correlation(held.widened(bands.anchors, widths)),),
        anchors=bands.anchors,
        widths=tuple(widths.tolist()),
    )


def _errors(fitted: Fitted, rows: DataFrame) -> Array:
    """(rows, `_FIELDS`), for a sample. The variance is the model's own."""
    series, scorer = series_of(fitted), Scorer(fitted, rows, fitted.estimates.has_errors)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        at = predictor.distribution(given.get(OFFSET))
        return {
            "label": given[LABEL],
            "mean": at.mean,
            "variance": predictor.label_variance(at, {WEIGHT: precision(predictor, given)}),
            "ahead": series.steps(predictor.columns[series.time.name] - 1),
        }

    scored = scorer.apply(compute, dict.fromkeys(_FIELDS, "double"), labelled(scorer))
    table = scored.select(*(scorer.result(name).alias(name) for name in _FIELDS)).dropna()
    sample = table.orderBy(F.xxhash64(*_FIELDS)).limit(_MOST_ERRORS)
    return np.array(sample.agg(*map(F.collect_list, _FIELDS)).collect()[0], float).T
