"""How well a model predicts labelled rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import DataError
from fastr_spark.frames.rules import outcome_rules
from fastr_spark.model.arrays import LABEL, Array
from fastr_spark.model.families.counts import TRIALS, Binomial
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.residuals import outcome_of
from fastr_spark.scoring.scorer import Scorer, floats, offset_in
from fastr_spark.storage.fitted import Fitted

# AUC takes predictions this close on the logit scale as tied, which bounds the driver's memory.
_AUC_RESOLUTION = 1e-4


def evaluate(fitted: Fitted, frame: DataFrame) -> dict[str, float]:
    """Rows with a null label or prediction are counted as `skipped_rows`."""
    family, roles = fitted.spec.response.family, fitted.roles
    scorer = Scorer(fitted, frame)
    outcome = outcome_of(scorer)
    rules = outcome_rules(outcome, family)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        label, trials = (floats(given, name) for name in (LABEL, TRIALS))
        at = predictor.distribution(offset_in(given)).values
        density = trials * family.log_density(label, at)
        if roles.trials:
            density -= special.betaln(label * trials + 1, (1 - label) * trials + 1) + np.log1p(
                trials
            )
        return {
            "mean": family.expected(at),
            "loss": -density,
            "deviance": trials * family.deviance(label, at),
        }

    extras = scorer.offset() | {LABEL: outcome.label, TRIALS: outcome.trials}
    scored = scorer.apply(compute, dict.fromkeys(("mean", "loss", "deviance"), "double"), extras)
    mean, error = scorer.result("mean"), outcome.label - scorer.result("mean")
    counts = error.isNotNull() & ~F.isnan(error) & ~F.isnan(outcome.weight)
    weight = F.when(counts, outcome.repeats)
    parts = [
        F.lit(1.0),
        error * error,
        F.abs(error),
        scorer.result("loss"),
        scorer.result("deviance"),
    ]
    parts += [outcome.label * outcome.trials, (1 - outcome.label) * outcome.trials]
    logit = F.when(counts, F.round(F.log(mean / (1 - mean)) / _AUC_RESOLUTION))
    groups = scored.groupBy(
        (logit if isinstance(family, Binomial) else F.lit(0.0)).alias("bin")
    ).agg(
        F.struct(*(rule.aggregates() for rule in rules)).alias("broken"),
        F.array(
            F.count(F.lit(1)), F.count(weight), *(F.sum(weight * each) for each in parts)
        ).alias("sums"),
    )
    found = sorted(groups.collect(), key=lambda row: row["bin"] or 0.0)
    for number, rule in enumerate(rules):
        broken = [row["broken"][number] for row in found if row["broken"][number][0]]
        rule.enforce(sum(each[0] for each in broken), broken[0][1] if broken else 0.0)
    sums = np.nan_to_num(np.array([row["sums"] for row in found], float), posinf=np.inf).reshape(
        -1, 9
    )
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
    if isinstance(family, Binomial) and ones and zeros:
        beaten = sums[:, -1].cumsum() - sums[:, -1] / 2
        metrics["auc"] = sums[:, -2] @ beaten / (ones * zeros)
    if not family.has_likelihood:
        metrics["log_score"] = np.nan
    counted = {"rows": int(used), "skipped_rows": int(rows - used)}
    return {name: float(value) for name, value in metrics.items()} | counted
