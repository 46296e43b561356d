"""Predictions, their intervals, and the terms that they are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import MEAN, key_text
from fastr_spark.model.arrays import OFFSET, WEIGHT, Array
from fastr_spark.model.columns.staging import has_column
from fastr_spark.model.estimates import CODE
from fastr_spark.model.families.counts import TRIALS
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES, forecast_variance, quantile_by_moments
from fastr_spark.scoring.scorer import Scorer, numbers
from fastr_spark.storage.fitted import Fitted

OUTPUTS = ("prediction", "linkPrediction", "se", "lower", "upper", "parameters", "quantiles")
_STEP = 1e-3


def transform(
    fitted: Fitted,
    frame: DataFrame,
    wanted: Mapping[str, str],
    confidence: float,
    probabilities: Sequence[float],
    exclude: Sequence[str] = (),
) -> DataFrame:
    """`wanted` names the column for each of `OUTPUTS` that is asked for."""
    response, roles, unit = fitted.spec.response, fitted.roles, fitted.spec.weight_unit
    # Ordered and binary labels have no band that a variance could widen.
    is_plain = response.family.has_levels or response.family.support.only_ends
    horizon = fitted.spec.series.horizon if fitted.spec.series and not is_plain else None
    needing = {"se", "lower", "upper", *["quantiles"] * bool(horizon)}
    errors = fitted.estimates.has_errors and bool(needing & wanted.keys())
    scorer = Scorer(fitted, frame, errors, excluded=excluded_labels(fitted, exclude))
    extras = scorer.offset()
    if "quantiles" in wanted and roles.trials:
        extras[TRIALS] = scorer.source.amount(roles.trials, "trials")
    if unit and roles.weight and has_column(roles.weight, frame.columns):
        extras[WEIGHT] = scorer.source.amount(roles.weight, "weight") / unit
    typical = response.at({each.name: np.zeros(1) for each in response.parameters})
    shown = list(response.family.reported(typical.values)) * ("parameters" in wanted)
    parameters = {f"p{number}": name for number, name in enumerate(shown)}
    quantiles = {f"q{n}": p for n, p in enumerate(probabilities)} if "quantiles" in wanted else {}
    fields = [
        *(kind for kind in wanted if kind not in ("parameters", "quantiles")),
        *parameters,
        *quantiles,
    ]

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        at = predictor.distribution(numbers(given, OFFSET))
        eta, precision = at.predictors[MEAN], numbers(given, WEIGHT)
        values = dict(at.values if precision is None else at.with_precision(precision))
        found = {"prediction": at.mean, "linkPrediction": eta}
        found |= zip(parameters, response.family.reported(values).values(), strict=False)
        found |= (
            mean_interval(predictor, at, confidence)
            if errors
            else dict.fromkeys(("se", "lower", "upper"), np.nan * eta)
        )
        values |= {name: value for name in (TRIALS,) if (value := numbers(given, name)) is not None}
        if horizon and quantiles:
            noise, unknown, ahead = predictor.forecast_parts(at)
            noise = noise / values.get(TRIALS, 1) / (1 if precision is None else precision)
            variance = forecast_variance(horizon, noise, unknown, ahead)
            for name, probability in quantiles.items():
                quantile = quantile_by_moments(response.family, probability, at.mean, variance)
                found[name] = np.maximum(quantile, predictor.least_forecast)
        for name, probability in () if horizon else quantiles.items():
            # Adding zeros carries a null parameter over into the quantile.
            found[name] = response.family.quantile(probability, values) + 0 * sum(values.values())
        return {name: np.broadcast_to(found[name], eta.shape) for name in fields}

    scored = scorer.apply(compute, dict.fromkeys(fields, "double"), extras)
    columns = {name: scorer.result(name) for name in fields}
    columns["parameters"] = F.struct(*(columns[n].alias(name) for n, name in parameters.items()))
    columns["quantiles"] = F.array(*(columns[name] for name in quantiles))
    return scorer.finish(scored, {name: columns[kind] for kind, name in wanted.items()})


def excluded_labels(fitted: Fitted, terms: Sequence[str]) -> frozenset[str]:
    series = fitted.spec.series
    serial = [name for name in terms if fitted.spec.serial and name.strip().startswith("ar1(")]
    found = [
        each.term.label for name in terms if name not in serial for each in fitted.effects(name)
    ]
    return frozenset([*found, *([series.term] if series and serial else [])])


def mean_interval(predictor: Predictor, at: Distribution, confidence: float) -> dict[str, Array]:
    se = predictor.standard_error(MEAN) / at.response.mean.unit
    ends = [at.moved(sign * special.ndtri((1 + confidence) / 2) * se).mean for sign in (-1, 1)]
    slope = (at.moved(_STEP).mean - at.moved(-_STEP).mean) / (2 * _STEP)
    return {"se": se * np.abs(slope), "lower": np.minimum(*ends), "upper": np.maximum(*ends)}


def contributions(fitted: Fitted, frame: DataFrame, parameter: str) -> DataFrame:
    if parameter not in fitted.spec.modelled:
        hint = suggestion(parameter, fitted.spec.modelled)
        raise FaStRError(f"The model has no formula for {parameter!r}. {hint}")
    scorer = Scorer(fitted, frame)
    terms = [each.term.name for each in fitted.spec.effects if each.term.parameter == parameter]
    if fitted.spec.series and fitted.spec.serial and parameter == MEAN:
        terms.append(fitted.spec.series.term)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        found = predictor.contributions(parameter)
        return {f"t{number}": found[term] for number, term in enumerate(terms)}

    scored = scorer.apply(compute, {f"t{n}": "double" for n in range(len(terms))}, {})
    columns = {term: scorer.result(f"t{number}") for number, term in enumerate(terms)}
    offset = scorer.offset() if parameter == MEAN else {}
    taken, named = {name.lower() for name in frame.columns}, {}
    for name, value in [*columns.items(), *offset.items()]:
        while name.lower() in taken:
            name = f"effect({name})"
        taken.add(name.lower())
        named[name] = value
    return scorer.finish(scored, named)


def unseen_shares(fitted: Fitted, frame: DataFrame, exclude: Sequence[str]) -> dict[str, float]:
    scorer = Scorer(fitted, frame, excluded=excluded_labels(fitted, exclude))
    tables = {name: fitted.spec.tables[name] for name in scorer.lookups if name != SERIES}
    if not tables:
        return {}
    unseen = [F.avg(scorer.cell(name, CODE).isNull().cast("double")) for name in tables]
    shares = scorer.joined.agg(*unseen).collect()[0]
    return {
        key_text(block.key): share or 0.0
        for block, share in zip(tables.values(), shares, strict=True)
    }
