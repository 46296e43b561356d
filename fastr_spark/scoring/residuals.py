"""Residuals of labelled rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.model.arrays import LABEL, OFFSET, WEIGHT, Array
from fastr_spark.model.columns.staging import Outcome, Roles
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.scorer import Extras, Scorer
from fastr_spark.storage.fitted import Fitted

TYPES = ("deviance", "response", "pearson", "quantile")
_UNIFORM, _TRIES = "uniform", "tries"


def labelled_roles(scorer: Scorer) -> Roles:
    return scorer.fitted.roles.for_scoring(scorer.given)


def labelled(scorer: Scorer) -> Extras:
    """The extras that `residual` reads."""
    roles, unit = labelled_roles(scorer), scorer.fitted.spec.weight_unit
    usual = 1.0 if roles.weight else unit or 1.0
    return {
        **scorer.offset(),
        LABEL: lambda rows: Outcome(rows, roles).label,
        TRIALS: lambda rows: Outcome(rows, roles).trials,
        WEIGHT: lambda rows: Outcome(rows, roles).repeats * usual,
        _TRIES: lambda rows: Outcome(rows, roles).tries,
        _UNIFORM: F.rand(0),
    }


def precision(predictor: Predictor, given: Mapping[str, Any]) -> Array:
    """What divides a labelled row's variance: its trials, and its weight unless that repeats it."""
    trials, weight = (given[n] for n in (TRIALS, WEIGHT))
    unit = predictor.spec.weight_unit
    return np.asarray(trials * weight / unit if unit else trials)


def labelled_distribution(predictor: Predictor, given: Mapping[str, Any]) -> Distribution:
    return predictor.distribution(given.get(OFFSET)).with_trials(given[_TRIES])


def residual(kind: str, predictor: Predictor, given: Mapping[str, Any]) -> Array:
    """As R's: Pearson and deviance residuals have the row's weight in them, but not the scale."""
    at, spec = labelled_distribution(predictor, given), predictor.spec
    label, trials, weight, uniform = (given[name] for name in (LABEL, TRIALS, WEIGHT, _UNIFORM))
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
    below, through = family.chances(label, {TRIALS: trials * weight, **values})
    return special.ndtri(np.clip(below + uniform * (through - below), 1e-15, 1 - 1e-15)) + 0 * error


def check_type(kind: str) -> None:
    if kind not in TYPES:
        raise FaStRError(f"There is no type of residual {kind!r}. {suggestion(kind, TYPES)}")


def residuals(fitted: Fitted, frame: DataFrame, kind: str, excluded: frozenset[str]) -> DataFrame:
    check_type(kind)
    scorer = Scorer(fitted, frame, excluded=excluded)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        return {kind: residual(kind, predictor, given)}

    scored = scorer.apply(compute, {kind: "double"}, labelled(scorer))
    return scorer.finish(scored, {"residual": scorer.result(kind)})
