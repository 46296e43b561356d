"""Labels drawn from the fitted distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.model.arrays import OFFSET, WEIGHT, Array
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.outputs import Outputs
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_MOST_DRAWS = 1000
_STEPS = 1 << 52
_SEED_GAP = 0x9E3779B97F4A7C15


def simulate(
    fitted: Fitted, frame: DataFrame, draws: int, seed: int, excluded: frozenset[str]
) -> DataFrame:
    """Each draw is the quantile at a uniform number, so that a family is written once."""
    spec, family = fitted.spec, fitted.spec.response.family
    roles = fitted.roles.for_scoring(frame.columns)
    if not isinstance(draws, int | np.integer) or not 1 <= draws <= _MOST_DRAWS:
        raise FaStRError(f"draws must be a whole number from 1 to {_MOST_DRAWS:,}, not {draws!r}.")
    if not family.has_likelihood:
        raise FaStRError(
            f"Family {family.name} has no distribution to draw from. For overdispersed labels, "
            "fit 'negbin', 'nbinom1' or 'betabinomial'."
        )
    if recollection_of(spec).correlates_errors:
        raise FaStRError(
            "simulate draws each row by itself, but this model's errors follow each other in "
            "time. Use quantilesCol."
        )
    extras: dict[str, Any] = {**Outputs(fitted, ["quantiles"], 0.95, [0.5]).extras(frame.columns)}
    if family.takes_trials and (weight := roles.weight) and not roles.trials:
        extras[TRIALS] = lambda rows: rows.amount(weight, "weight")
    names = [f"sim_{number + 1}" for number in range(draws)]

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        at, found = predictor.distribution(given.get(OFFSET)), {}
        values = dict(at.with_precision(given[WEIGHT]) if WEIGHT in given else at.values)
        values |= {TRIALS: given[TRIALS]} if TRIALS in given else {}
        for number, name in enumerate(names):
            hashes = xxhash64([given["uniform"], np.full(predictor.rows, number)])
            # Adding zeros carries a null parameter over into the draw.
            label = family.quantile((hashes % _STEPS + 0.5) / _STEPS, values) + 0 * sum(
                values.values()
            )
            found[name] = np.round(label * given[TRIALS]) if roles.trials else label
        return found

    scorer = Scorer(fitted, frame, excluded=excluded)
    # Spark adds each partition's number to the seed, so neighbouring seeds must lie far apart.
    extras["uniform"] = F.rand(int(seed) * _SEED_GAP % 2**63)
    scored = scorer.apply(compute, dict.fromkeys(names, "double"), extras)
    return scorer.finish(scored, {name: scorer.result(name) for name in names})
