"""How well a model predicts labelled rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import DataError
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.columns.rules import outcome_rules
from fastr_spark.model.columns.staging import Outcome
from fastr_spark.model.families.counts import Binomial
from fastr_spark.model.families.coupled import BetaBinomial
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.residuals import labelled_roles
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

# AUC takes predictions this close on the logit scale as tied, which bounds the driver's memory.
_AUC_RESOLUTION = 1e-4
_SUMS = ("used", "total", "squared", "absolute", "loss", "deviance", "ones", "zeros")


def evaluate(fitted: Fitted, frame: DataFrame, excluded: frozenset[str]) -> dict[str, float]:
    """Rows with a null label or prediction are counted as `skipped_rows`."""
    family = fitted.spec.response.family
    scorer = Scorer(fitted, frame, excluded=excluded)
    roles, is_binomial = labelled_roles(scorer), isinstance(family, Binomial | BetaBinomial)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        outcome: Outcome = given["outcome"]
        label, trials, at = outcome.label, outcome.trials, predictor.distribution(given.get(OFFSET))
        at = at.with_trials(outcome.tries)
        mean, density = at.mean, trials * family.log_density(label, at.values)
        if roles.trials:
            density -= special.betaln(label * trials + 1, (1 - label) * trials + 1)
            density -= np.log1p(trials)
        error, deviance = label - mean, trials * family.deviance(label, at.values)
        used = ~np.isnan(error) & ~np.isnan(outcome.weight)
        parts = [
            1,
            error**2,
            np.abs(error),
            -density,
            deviance,
            label * trials,
            (1 - label) * trials,
        ]
        sums = [used, *(np.where(used, outcome.repeats * each, 0) for each in parts)]
        found = {name: each.astype(float) for name, each in zip(_SUMS, sums, strict=True)}
        logit = special.logit(mean) if is_binomial else np.zeros(len(mean))
        found["bin"] = np.where(used, np.round(logit / _AUC_RESOLUTION), 0)
        found["rule"], found["example"] = np.full(len(mean), -1.0), np.zeros(len(mean))
        for number, rule in reversed(list(enumerate(outcome_rules(outcome, family)))):
            found["rule"][rule.broken], found["example"][rule.broken] = (
                number,
                rule.values[rule.broken],
            )
        return found

    extras = scorer.offset() | {"outcome": lambda rows: Outcome(rows, roles)}
    scored = scorer.apply(
        compute, dict.fromkeys((*_SUMS, "bin", "rule", "example"), "double"), extras
    )
    groups = scored.groupBy(*(scorer.result(name).alias(name) for name in ("rule", "bin"))).agg(
        F.min(scorer.result("example")),
        F.count(F.lit(1)),
        *(F.sum(scorer.result(n)) for n in _SUMS),
    )
    found = np.array(groups.collect(), float).reshape(-1, 4 + len(_SUMS))
    found = found[np.argsort(found[:, 1])]
    for number, rule in enumerate(
        outcome_rules(Outcome(scorer.source.without_rows(), roles), family)
    ):
        examples, counts = found[found[:, 0] == number, 2:4].T
        if len(counts):
            replace(rule.breach(), count=int(counts.sum()), example=examples.min()).enforce()
    sums = np.nan_to_num(found[:, 3:], posinf=np.inf)
    rows, used, total, squared, absolute, loss, deviance, ones, zeros = sums.sum(axis=0)
    if not total:
        raise DataError("There are no rows with both a label and a prediction to evaluate.")
    metrics = {
        "rmse": (squared / total) ** 0.5,
        "mae": absolute / total,
        "log_score": loss / total,
        "deviance": deviance,
        "mean_deviance": deviance / total,
    }
    if is_binomial and ones and zeros:
        beaten = sums[:, -1].cumsum() - sums[:, -1] / 2
        metrics["auc"] = sums[:, -2] @ beaten / (ones * zeros)
    if not family.has_likelihood:
        metrics["log_score"] = np.nan
    counted = {"rows": int(used), "skipped_rows": int(rows - used)}
    return {name: float(value) for name, value in metrics.items()} | counted
