"""The numbers that scoring gives for some rows, whichever engine looked their levels up."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN, POPULAR, columns_of
from fastr_spark.model.arrays import OFFSET, WEIGHT, Array, Columns
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.columns.staging import Reader
from fastr_spark.model.families import CLICKS
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES, forecast_variance, quantile_by_moments
from fastr_spark.storage.fitted import Fitted

OUTPUTS = ("prediction", "linkPrediction", "se", "lower", "upper", "parameters", "quantiles")
VARIANCE = "variance"
"""Of the label. Only totals ask for it."""
_INTERVAL = ("se", "lower", "upper")
_STEP, _WIDEST_LOG = 1e-3, 2.0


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
        # Ordered and binary labels have no band that a variance could widen.
        is_plain = family.has_levels or family.support.only_ends
        self.horizon = spec.series.horizon if spec.series and not is_plain else None
        needing = {*_INTERVAL, "quantiles", VARIANCE} if self.horizon else {*_INTERVAL}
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
        bands = self.horizon.bands if self.horizon else None
        found |= dict.fromkeys(_INTERVAL, np.nan * eta)
        if self.with_errors:
            found |= self._interval(at, predictor.standard_error(MEAN) / at.response.mean.unit)
        elif bands and set(_INTERVAL) & set(self.fields):
            se = bands.error_of_mean(*predictor.for_bands(at.mean))
            # On the log scale, an error as large as the mean would give an absurd upper end.
            se = np.minimum(se / at.mean, _WIDEST_LOG) if bands.is_positive else se
            found |= self._interval(at, se)
        if VARIANCE in self.fields:
            found[VARIANCE] = self._variance(predictor, at, extras)
        if family.name == CLICKS:  # A score has no distribution.
            found |= dict.fromkeys(self.quantiles, np.nan * eta)
        elif self.horizon and self.quantiles:
            given = at.mean, self._variance(predictor, at, extras)
            quantile = bands.quantile if bands else partial(quantile_by_moments, family)
            for name, probability in self.quantiles.items():
                found[name] = np.maximum(quantile(probability, *given), predictor.least_forecast)
        else:
            values |= {TRIALS: extras[TRIALS]} if TRIALS in extras else {}
            for name, probability in self.quantiles.items():
                # Adding zeros carries a null parameter over into the quantile.
                found[name] = family.quantile(probability, values) + 0 * sum(values.values())
        return {name: np.broadcast_to(found[name], eta.shape) for name in self.fields}

    def _variance(self, predictor: Predictor, at: Distribution, extras: Columns) -> Array:
        if not self.horizon or self.horizon.bands:
            return at.response.family.variance(at.values)
        noise, unknown, ahead = predictor.forecast_parts(at)
        noise = noise / extras.get(TRIALS, 1) / extras.get(WEIGHT, 1)
        return forecast_variance(self.horizon, noise, unknown, ahead)

    def _interval(self, at: Distribution, se: Array) -> dict[str, Array]:
        """`se` is that of the standardised predictor."""
        reach = special.ndtri((1 + self.confidence) / 2) * se
        # Around the mean itself, which the label's range may have moved.
        moved = at.mean - at.moved(0.0).mean
        ends = [at.moved(sign * reach).mean + moved for sign in (-1, 1)]
        slope = (at.moved(_STEP).mean - at.moved(-_STEP).mean) / (2 * _STEP)
        return {"se": se * np.abs(slope), "lower": np.minimum(*ends), "upper": np.maximum(*ends)}


def excluded_labels(fitted: Fitted, terms: Sequence[str]) -> frozenset[str]:
    series = fitted.spec.series
    serial = [name for name in terms if fitted.spec.serial and name.strip().startswith("ar1(")]
    remembering = {name: own for name in terms if (own := fitted.remembering(name))}
    others = [name for name in terms if name not in (*serial, *remembering)]
    found = [*remembering.values(), *(e.term.label for n in others for e in fitted.effects(n))]
    return frozenset([*found, *([series.term] if series and serial else [])])


def keyed_tables(spec: ModelSpec, columns: Sequence[str], excluded: frozenset[str]) -> list[str]:
    """The tables in which rows with these columns look their levels up. Without a series's key
    the rows are those of a new one, as for the population."""
    found = [
        name
        for name, block in spec.tables.items()
        if any(side.term.label not in excluded for side in block.sides)
    ]
    for kind, term in spec.memory.names.items() if spec.memory else ():
        if term not in excluded:
            found += [each.name for each in (spec.pair[1:] if kind == POPULAR else spec.pair)]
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
    if memory := fitted.spec.memory:
        used += [each.variable.column for each in memory.inputs]
    return columns_of([*used, fitted.roles.offset], fitted.spec.derived)
