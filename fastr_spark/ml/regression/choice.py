"""The choice of terms: fit them all, and keep those whose loss the held-out rows would feel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastr_spark.frames.scan.parts import Scan
from fastr_spark.log import logger
from fastr_spark.ml.regression.candidates import Candidate
from fastr_spark.ml.regression.scores import CHOOSING, PART, readers_of
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.sums import summed_scores
from fastr_spark.storage.fitted import Fitted

_LEAST_GAIN = 1e-4


@dataclass(frozen=True)
class Choice:
    text: str
    fitted: Fitted
    """The trial that led to it. It still has the terms that were `dropped`."""
    dropped: list[str]


def choose(candidates: Sequence[Candidate], fits: Sequence[Fitted], held_out: Scan) -> Choice:
    """`fits` has a trial of each candidate, with all its terms."""
    losses = [
        _losses(fitted, held_out, candidate.optional)
        for candidate, fitted in zip(candidates, fits, strict=True)
    ]
    best = int(np.argmin([each[0] for each in losses]))
    candidate = candidates[best]
    whole, *without = losses[best]
    kept = [
        term
        for term, loss in zip(candidate.optional, without, strict=True)
        if loss >= whole * (1 + _LEAST_GAIN)
    ]
    dropped = [term for term in candidate.optional if term not in kept]
    text = replace(candidate, optional=tuple(kept)).text
    if candidate.optional or len(candidates) > 1:
        logger.info("Chose %s", text)
    if dropped:
        logger.info("These did not help on the held-out rows: %s", ", ".join(dropped))
    return Choice(text, fits[best], dropped)


def _losses(fitted: Fitted, held_out: Scan, terms: Sequence[str]) -> Array:
    """The summed deviance of the whole model, and then without each term."""
    effects = [fitted.effect(each) for each in terms]

    def sums(predictor: Predictor, given: Mapping[str, Any]) -> Array:
        at = predictor.distribution(given[OFFSET])
        label, trials, weight = (given[name] for name in (LABEL, TRIALS, WEIGHT))
        moves = [np.zeros(predictor.rows), *(-predictor.term(each) for each in effects)]
        deviances = [at.response.family.deviance(label, at.moved(each).values) for each in moves]
        counted = np.multiply(deviances, trials * weight)[:, given[PART] == CHOOSING]
        return np.asarray(np.nansum(counted, axis=1))

    losses = summed_scores(fitted, held_out, sums, readers_of(fitted))
    return losses if len(losses) else np.zeros(1 + len(terms))
