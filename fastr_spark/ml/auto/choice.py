"""The choice of terms: fit them all, and keep those whose loss the held-out rows would feel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from fastr_spark.log import logger
from fastr_spark.ml.auto.candidates import Candidate
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.residuals import labelled
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

Fit = Callable[[str, DataFrame], Fitted]
"""From a formula and rows."""
_LEAST_GAIN = 1e-4


@dataclass(frozen=True)
class Fold:
    training: DataFrame
    held_out: DataFrame


@dataclass(frozen=True)
class Choice:
    text: str
    fits: list[Fitted]
    """The trials that led to it, one a fold. They still have the terms that were `dropped`."""
    dropped: list[str]
    first: list[Fitted]
    """The trials of the first candidate."""


def choose(fit: Fit, candidates: Sequence[Candidate], folds: Sequence[Fold]) -> Choice:
    trials = [[fit(each.text, fold.training) for fold in folds] for each in candidates]
    losses = [
        np.sum(
            [_losses(f, fold.held_out, each.optional) for f, fold in zip(fits, folds, strict=True)],
            axis=0,
        )
        for each, fits in zip(candidates, trials, strict=True)
    ]
    best = int(np.argmin([each[0] for each in losses]))
    candidate, (whole, *without) = candidates[best], losses[best]
    needed = {
        t: loss >= whole * (1 + _LEAST_GAIN)
        for t, loss in zip(candidate.optional, without, strict=True)
    }
    chosen = replace(candidate, optional=tuple(filter(needed.get, needed)))
    if candidate.optional or len(candidates) > 1:
        logger.info("Chose %s", chosen.text)
    if dropped := [term for term, kept in needed.items() if not kept]:
        logger.info("These did not help on the held-out rows: %s", ", ".join(dropped))
    return Choice(chosen.text, trials[best], dropped, trials[0])


def _losses(fitted: Fitted, rows: DataFrame, terms: Sequence[str]) -> Array:
    """The summed deviance of the whole model, and then without each term."""
    scorer, effects = Scorer(fitted, rows), [fitted.effect(each) for each in terms]

    def sums(predictor: Predictor, given: Mapping[str, Any]) -> Array:
        at = predictor.distribution(given.get(OFFSET))
        label, trials, weight = (given[name] for name in (LABEL, TRIALS, WEIGHT))
        moves = [np.zeros(predictor.rows), *(-predictor.term(each) for each in effects)]
        deviances = [at.response.family.deviance(label, at.moved(each).values) for each in moves]
        return np.nansum(np.multiply(deviances, trials * weight), axis=1)

    found = scorer.summed(sums, labelled(scorer))
    return found if len(found) else np.zeros(1 + len(terms))
