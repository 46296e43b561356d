"""The numbers that scoring gives for some rows, whichever engine looked their levels up."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN, columns_of
from fastr_spark.model.arrays import OFFSET, WEIGHT, Array, Columns
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.columns.staging import Reader
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.parts import noise_of, recollection_of
from fastr_spark.model.parts.base import with_trials
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES
from fastr_spark.storage.fitted import Fitted

OUTPUTS = ("prediction", "linkPrediction", "se", "lower", "upper", "parameters", "quantiles")
VARIANCE = "variance"
"""Of the label. Only totals ask for it."""
_INTERVAL = ("se", "lower", "upper")
_STEP = 1e-3


class Outputs:
    """`wanted` is some of `OUTPUTS`. `fields` has one name for each number that they take."""

    def __init__(
        self,
        fitted: Fitted,
        wanted: Collection[str],
        confidence: float,
        probabilities: Sequence[float],
    ) -> None:
        spec, family = fitted.spec, fitted.spec.response.family
        self.roles, self.weight_unit, self.confidence = fitted.roles, spec.weight_unit, confidence
        self.needs_trials = family.needs_trials
        self.quantiles = {f"q{n}": p for n, p in enumerate(probabilities) if "quantiles" in wanted}
        needing = (
            {*_INTERVAL, "quantiles", VARIANCE} if noise_of(spec).needs_errors else {*_INTERVAL}
        )
        self.with_errors = fitted.estimates.has_errors and not needing.isdisjoint(wanted)
        shown = list(family.reported(fitted.typical_values())) if "parameters" in wanted else []
        self.parameters = {f"p{number}": name for number, name in enumerate(shown)}
        plain = [kind for kind in wanted if kind not in ("parameters", "quantiles")]
        self.fields = [*plain, *self.parameters, *self.quantiles]

    def extras(self, columns: Sequence[str]) -> dict[str, Reader]:
        """What `compute` needs of rows with these columns, beside the predictor's inputs."""
        roles, unit = self.roles.for_scoring(columns), self.weight_unit
        offset, trials, weight = roles.offset, roles.trials, roles.weight
        found: dict[str, Reader] = {}
        if offset:
            found[OFFSET] = lambda rows: rows.amount(offset, "offset")
        trials = trials or (weight if self.needs_trials else None)
        if trials and self.quantiles:
            found[TRIALS] = lambda rows: rows.amount(trials, "trials")
        if weight and unit:
            found[WEIGHT] = lambda rows: rows.amount(weight, "weight") / unit
        return found

    def compute(self, predictor: Predictor, extras: Columns) -> dict[str, Array]:
        at = predictor.distribution(extras.get(OFFSET))
        eta, family = at.predictors[MEAN], at.response.family
        values = dict(at.with_precision(extras[WEIGHT]) if WEIGHT in extras else at.values)
        found = {"prediction": at.mean, "linkPrediction": eta}
        found |= zip(self.parameters, family.reported(values).values(), strict=False)
        if not set(_INTERVAL).isdisjoint(self.fields):
            found |= self._interval(at, self._error(predictor, at))
        variance = partial(predictor.label_variance, at, extras)
        if VARIANCE in self.fields:
            found[VARIANCE] = variance()
        if self.quantiles:
            probabilities = list(self.quantiles.values())
            ends = predictor.noise.quantiles(probabilities, with_trials(values, extras), variance)
            found |= zip(self.quantiles, ends, strict=True)
        return {name: np.broadcast_to(found[name], eta.shape) for name in self.fields}

    def _error(self, predictor: Predictor, at: Distribution) -> Array | None:
        """Of the standardised predictor, if the model knows it."""
        if self.with_errors:
            return predictor.standard_error(MEAN) / at.response.mean.unit
        return predictor.noise.error_of_mean(predictor, at.mean)

    def _interval(self, at: Distribution, se: Array | None) -> dict[str, Array]:
        if se is None:
            return dict.fromkeys(_INTERVAL, np.nan * at.mean)
        reach = special.ndtri((1 + self.confidence) / 2) * se
        # Around the mean itself, which the label's range may have moved.
        moved = at.mean - at.moved(0.0).mean
        ends = [at.moved(sign * reach).mean + moved for sign in (-1, 1)]
        slope = (at.moved(_STEP).mean - at.moved(-_STEP).mean) / (2 * _STEP)
        return {"se": se * np.abs(slope), "lower": np.minimum(*ends), "upper": np.maximum(*ends)}


def excluded_labels(fitted: Fitted, terms: Sequence[str]) -> frozenset[str]:
    """The labels of the terms that a user names."""
    recollection = recollection_of(fitted.spec)
    labels = set()
    for text in terms:
        recalled = recollection.term_named(text)
        labels |= {recalled} if recalled else {each.term.label for each in fitted.effects(text)}
    return frozenset(labels)


def keyed_tables(spec: ModelSpec, columns: Sequence[str], excluded: frozenset[str]) -> list[str]:
    """The tables in which rows with these columns look their levels up. Without a series's key
    the rows are those of a new one, as for the population."""
    found = [
        name
        for name, block in spec.tables.items()
        if any(side.term.label not in excluded for side in block.sides)
    ]
    found += recollection_of(spec).tables(excluded)
    if spec.series and spec.series.term not in excluded:
        needed = columns_of([each.column for each in spec.series.key], spec.derived)
        if all(has_column(name, columns) for name in needed):
            found.append(SERIES)
    return found


def required_columns(fitted: Fitted, excluded: frozenset[str]) -> list[str]:
    """Those without which a row has no prediction."""
    effects = [each for each in fitted.spec.effects if each.term.label not in excluded]
    used = [each.variable.column for effect in effects for each in effect.basis.inputs]
    used += [each.column for effect in effects for key in effect.term.keys for each in key]
    used += [each.variable.column for each in recollection_of(fitted.spec).inputs]
    return columns_of([*used, fitted.roles.offset], fitted.spec.derived)
