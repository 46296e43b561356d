"""Residuals of labelled rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.model.arrays import LABEL, WEIGHT, Array
from fastr_spark.model.columns.staging import Outcome, has_column
from fastr_spark.model.families import CLICKS
from fastr_spark.model.families.counts import TRIALS
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.scorer import Scorer, floats, offset_in
from fastr_spark.storage.fitted import Fitted

TYPES = ("deviance", "response", "pearson", "quantile")
_UNIFORM = "uniform"


def outcome_of(scorer: Scorer) -> Outcome:
    """The weights are optional in rows that are scored."""
    roles = scorer.fitted.roles
    if scorer.fitted.spec.response.family_name == CLICKS:
        raise FaStRError("A model of clicks has scores that only rank. Use evaluateRanking.")
    if roles.weight and not has_column(roles.weight, scorer.given):
        roles = replace(roles, weight=None)
    return Outcome(scorer.source, roles)


def labelled(scorer: Scorer) -> dict[str, Column]:
    """The extras that `residual` reads."""
    outcome, unit = outcome_of(scorer), scorer.fitted.spec.weight_unit
    weight = outcome.repeats if outcome.roles.weight else F.lit(unit or 1.0)
    return scorer.offset() | {
        LABEL: outcome.label,
        TRIALS: outcome.trials,
        WEIGHT: weight,
        _UNIFORM: F.rand(0),
    }


def precision(predictor: Predictor, given: Mapping[str, Any]) -> Array:
    """What divides a labelled row's variance: its trials, and its weight unless that repeats it."""
    trials, weight = (floats(given, n) for n in (TRIALS, WEIGHT))
    unit = predictor.spec.weight_unit
    return np.asarray(trials * weight / unit if unit else trials)


def residual(kind: str, predictor: Predictor, given: Mapping[str, Any]) -> Array:
    """As R's: Pearson and deviance residuals have the row's weight in them, but not the scale."""
    at, spec = predictor.distribution(offset_in(given)), predictor.spec
    label, trials, weight, uniform = (
        floats(given, name) for name in (LABEL, TRIALS, WEIGHT, _UNIFORM)
    )
    family, error = spec.response.family, label - at.mean
    if kind == "response":
        return error
    if kind == "pearson":
        return error * np.sqrt(
            weight * trials * family.dispersion(at.values) / family.variance(at.values)
        )
    if kind == "deviance":
        return np.sign(error) * np.sqrt(
            weight * trials * np.maximum(family.deviance(label, at.values), 0)
        )
    values = at.values if spec.weight_unit is None else at.with_precision(weight / spec.weight_unit)
    below, through = family.chances(label, {**values, TRIALS: trials * weight})
    return special.ndtri(np.clip(below + uniform * (through - below), 1e-15, 1 - 1e-15)) + 0 * error


def residuals(fitted: Fitted, frame: DataFrame, kind: str) -> DataFrame:
    if kind not in TYPES:
        raise FaStRError(f"There is no type of residual {kind!r}. {suggestion(kind, TYPES)}")
    scorer = Scorer(fitted, frame)
    scored = scorer.apply(
        lambda *rows: {kind: residual(kind, *rows)}, {kind: "double"}, labelled(scorer)
    )
    return scorer.finish(scored, {"residual": scorer.result(kind)})
