"""Whether tonight's rows still follow the earlier model's predictions.

A loss alone would not tell, since it also rises wherever rows were not trained on. The slope of
the label on the prediction stays near 1 there, and falls to 0 if the labels are shuffled.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastr_spark.ml.drift.night import IN_NEW_ROWS, Night
from fastr_spark.ml.drift.stretches import STRETCHES, Stretches
from fastr_spark.model.arrays import LABEL, OFFSET, Array
from fastr_spark.model.columns.staging import Outcome, Reader
from fastr_spark.model.estimates import Drift
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.residuals import labelled_roles
from fastr_spark.scoring.scorer import Scorer

TIME, IS_NEW = "time", "is_new"
CLEAR_SES = 3.0
_PREDICTION, _DEVIANCE, _OUTCOME = "prediction", "deviance", "outcome"
_LEAST_SLOPE, _LEAST_NEW_SLOPE, _LARGEST_NEW_SE = 0.6, 0.5, 0.12
_LEAST_ROWS, _WORSE_THAN_A_CONSTANT = 20, 2.0


class Agreement(ABC):
    """Each kind of model has one."""

    def extras(self, scorer: Scorer) -> dict[str, Reader]:
        """What `values` needs of the rows, beside the predictor."""
        return {}

    @abstractmethod
    def values(
        self, predictor: Predictor, given: Mapping[str, Any], is_new: Array
    ) -> dict[str, Array]:
        """The sample's columns, each (rows,)."""

    @abstractmethod
    def measures(
        self, night: Night, sample: pd.DataFrame, stretches: Stretches | None
    ) -> Iterator[Drift]: ...

    def predicted_size(self, sample: pd.DataFrame) -> float:
        """Of the new rows' labels, or NaN."""
        return np.nan


class LabelAgreement(Agreement):
    def extras(self, scorer: Scorer) -> dict[str, Reader]:
        roles = labelled_roles(scorer)
        return scorer.offset() | {_OUTCOME: lambda rows: Outcome(rows, roles)}

    def values(
        self, predictor: Predictor, given: Mapping[str, Any], is_new: Array
    ) -> dict[str, Array]:
        outcome: Outcome = given[_OUTCOME]
        at = predictor.distribution(given.get(OFFSET)).with_trials(outcome.tries)
        deviance = outcome.weight * at.response.family.deviance(outcome.label, at.values)
        return {LABEL: outcome.label, _PREDICTION: at.mean, _DEVIANCE: deviance}

    def predicted_size(self, sample: pd.DataFrame) -> float:
        return float(sample[_PREDICTION][sample[IS_NEW]].abs().mean())

    def measures(
        self, night: Night, sample: pd.DataFrame, stretches: Stretches | None
    ) -> Iterator[Drift]:
        sample = sample[np.isfinite(sample[LABEL] + sample[_PREDICTION])]
        known, new = sample[~sample[IS_NEW]], sample[sample[IS_NEW]]
        statistics, rows = night.earlier.estimates.statistics, night.earlier.info.rows
        for part, where in ((known, ""), (new, IN_NEW_ROWS)):
            if statistics and len(part):
                now = part[_DEVIANCE].mean()
                limit = _WORSE_THAN_A_CONSTANT * statistics.null_deviance / rows
                # A small part of the earlier rows may be noisier than all of them were.
                is_judged = part is known and night.known.usable >= rows / 2
                is_worse = is_judged and now > limit > 0
                yield Drift(f"mean deviance{where}", statistics.deviance / rows, now, is_worse)
        if found := _slope(known):
            slope, se = found
            yield Drift("slope", 1.0, slope, slope + CLEAR_SES * se < _LEAST_SLOPE)
        if found := _slope(new):
            slope, se = found
            limit = _LEAST_NEW_SLOPE * min([1, *_earlier_slopes(night, known, stretches)])
            is_unrelated = slope <= CLEAR_SES * se and se < _LARGEST_NEW_SE
            is_off = is_unrelated and slope + CLEAR_SES * se < limit
            yield Drift(f"slope{IN_NEW_ROWS}", 1.0, slope, is_off)


def _slope(rows: pd.DataFrame) -> tuple[float, float] | None:
    """Of the label on the prediction, with White's standard error. None if the rows cannot tell."""
    label, predicted = rows[LABEL].to_numpy(), rows[_PREDICTION].to_numpy()
    if len(rows) < _LEAST_ROWS or np.ptp(predicted) <= 1e-6 * np.abs(predicted).max():
        return None
    slopes = [_slope_of(label, predicted)]
    if min(label.min(), predicted.min()) > 0:  # Among skewed amounts, logs tell more.
        slopes.append(_slope_of(np.log(label), np.log(predicted)))
    return min(slopes, key=lambda each: each[1])


def _slope_of(label: Array, predicted: Array) -> tuple[float, float]:
    size = np.abs(predicted).mean()
    label, predicted = label - label.mean(), predicted - predicted.mean()
    squares = predicted @ predicted
    slope = label @ predicted / squares
    error = np.linalg.norm(predicted * (label - slope * predicted)) / squares
    # Rare events may all be absent by chance, which leaves no residual to show the doubt.
    if not label.any():
        error = np.sqrt(size / squares)
    return float(slope), float(error)


def _earlier_slopes(night: Night, known: pd.DataFrame, stretches: Stretches | None) -> list[float]:
    """Their upper ends. On a calm day, say, delays do not build up as they usually do."""
    if not stretches:
        return []
    ago = (night.boundary.end - known[TIME]) // stretches.length
    slopes = (_slope(rows) for _, rows in known[ago < STRETCHES].groupby(ago))
    return [slope + 2 * se for slope, se in filter(None, slopes)]
