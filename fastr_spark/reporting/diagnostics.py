"""`model.check`: what the residuals say against a model, and what to do about it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Variable, key_text
from fastr_spark.frames.sessions import cached
from fastr_spark.model.arrays import LABEL, WEIGHT, Array
from fastr_spark.model.basis_size import BasisSizes
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.parts import noise_of, recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.residuals import labelled, labelled_distribution, residual
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_SURE = 3.5
_OVERDISPERSED, _CORRELATED, _CONCURVED = 1.15, 0.15, 0.85
_MORE_ZEROS, _SHARE_OF_ZEROS = 0.05, 0.002
LONG_TAIL = 1.3
"""Labels that vary so many times as much as the fitted distribution are not of its family."""
_SKEWED, _HEAVY_TAILED = 0.75, 2.0
_MOST_AXES, _MOST_KEYS = 3, 3
_ROWS_A_RUN = 100_000


@dataclass(frozen=True)
class Finding:
    """One problem: the name of the `check`, such as `basis size`, the `term` that it concerns, the
    `value` that was measured, and a `message` that says what to do."""

    check: str
    term: str | None
    value: float
    message: str

    def __str__(self) -> str:
        return self.message


class Findings(list[Finding]):
    """The problems that were found. It is empty, and so false, for a sound model."""

    def __repr__(self) -> str:
        return "\n".join(f"- {each}" for each in self) or "No problem was found."

    def toPandas(self) -> pd.DataFrame:
        """Give the findings as a table, with a row for each."""
        return pd.DataFrame(map(asdict, self), columns=["check", "term", "value", "message"])


def check(fitted: Fitted, frame: DataFrame, time: str | None, excluded: frozenset[str]) -> Findings:
    spec, terms = fitted.spec, fitted.estimates.terms
    scorer = Scorer(fitted, frame, excluded=excluded)
    sizes = BasisSizes(fitted.spec)

    def sums(predictor: Predictor, given: Mapping[str, Any]) -> Array:
        at, family = labelled_distribution(predictor, given), spec.response.family
        label, trials, repeats = (given[n] for n in (LABEL, TRIALS, WEIGHT))
        squares = trials * (label - at.mean) ** 2 / family.variance(at.values)
        known = np.isfinite(squares * repeats)
        squares, repeats = (
            np.where(known, squares, 0),
            np.where(known, repeats, 0) / (spec.weight_unit or 1),
        )
        own, zeros = BasisSizes(spec), np.zeros(len(label))
        if family.may_inflate:
            zeros = np.where(known, np.exp(family.log_density(zeros, at.values)), 0)
        own.add(predictor.columns, at, label, np.where(known, trials * repeats, 0))
        if family.takes_trials:
            squares, repeats = squares * repeats, (repeats > 0).astype(float)
        return np.concatenate(
            [
                [
                    repeats.sum(),
                    repeats @ squares,
                    repeats @ squares**2,
                    np.sum(known & (label % 1 != 0)),
                    repeats @ (label == 0),
                    repeats @ zeros,
                    repeats @ (zeros * (1 - zeros)),
                ],
                _powers(predictor, given),
                own.sums,
            ]
        )

    totals = scorer.summed(sums, labelled(scorer))
    if not np.size(totals) or not totals[0]:
        raise DataError("There are no rows with both a label and a prediction to check.")
    sizes.sums[:] = totals[12:]
    edf = {label: each.edf for label, each in terms.items() if each.edf is not None}
    found = Findings(Finding("basis size", *each) for each in sizes.misfits(edf))
    found += _overdispersion(fitted, totals[:4], sum(edf.values()))
    found += _extra_zeros(fitted, totals[0], totals[3:7]) + _long_tail(fitted)
    if {each.check for each in found} <= {"basis size"}:  # Else the cause has been named.
        found += _bent_residuals(fitted, totals[7:12])
    found += _autocorrelation(scorer, time, int(totals[0]))
    for label, each in terms.items():
        if (each.concurvity or 0) > _CONCURVED and (each.edf or 0) > 0.5:
            message = (
                f"Concurvity: other terms could fit {each.concurvity:.0%} of {label}, so its "
                "shape is unsure. Predictions are not harmed. To read the curve, drop a term "
                "that it repeats."
            )
            found.append(Finding("concurvity", label, each.concurvity or 0, message))
    return found


def _powers(predictor: Predictor, given: Mapping[str, Any]) -> Array:
    """The sums of the quantile residuals' powers from 0 to 4."""
    z = residual("quantile", predictor, given)
    return np.vander(z[np.isfinite(z)], 5, increasing=True).sum(axis=0)


def _bent_residuals(fitted: Fitted, powers: Array) -> list[Finding]:
    """What bends a QQ plot: skew, or heavy tails."""
    rows, family = powers[0], fitted.spec.response.family
    _, mean, second, third, fourth = powers / max(rows, 1)
    variance = second - mean**2
    if not (family.has_likelihood and variance > 1e-12):
        return []
    skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2 - 3
    if abs(skew) > max(_SKEWED, (1 + _SURE) * (6 / rows) ** 0.5):
        value, shape = skew, f"a long {'upper' if skew > 0 else 'lower'} tail, with a skew"
    elif kurtosis > max(_HEAVY_TAILED, 2 * _SURE * (24 / rows) ** 0.5):
        value, shape = kurtosis, "heavy tails, with an excess kurtosis"
    else:
        return []
    cure = "Try family 'student_t', or the label's log." if family.shifts else "Try another family."
    message = (
        f"Bent QQ plot: the residuals have {shape} of {value:.1f} where 0 is expected. Predicted "
        f"means still hold, but quantiles do not, and a few rows can bend a curve. {cure}"
    )
    return [Finding("bent QQ plot", None, float(value), message)]


def _overdispersion(fitted: Fitted, totals: Array, used: float) -> list[Finding]:
    """Pearson's statistic, against its own spread over the rows."""
    (rows, squares, fourths, shares), family = totals, fitted.spec.response.family
    better = {
        "poisson": "'negbin' or 'quasipoisson'",
        "binomial": "'betabinomial' or 'quasibinomial'",
    }.get(family.name)
    if better and fitted.spec.response.is_coupled:
        better = "'negbin'"
    # Robust errors allow for it.
    if fitted.estimates.errors.kind != "model":
        return []
    # Labels of 0 and 1 alone cannot show it.
    if not better or (family.takes_trials and not shares):
        return []
    ratio = squares / max(rows - used, rows / 2)
    spread = min(max(fourths / rows - (squares / rows) ** 2, 0), 10.0) ** 0.5 / rows**0.5
    if ratio < max(_OVERDISPERSED, 1 + _SURE * spread):
        return []
    message = (
        f"Overdispersion: the labels vary {ratio:.2f} times as much as family {family.name} "
        f"allows, so the standard errors are too small. Use family {better}."
    )
    return [Finding("overdispersion", None, ratio, message)]


def _extra_zeros(fitted: Fitted, rows: float, totals: Array) -> list[Finding]:
    fractions, seen, expected, variance = totals
    if fractions or not fitted.spec.response.family.may_inflate:
        return []
    excess = seen - expected
    if excess < max(_SURE * (variance + 1) ** 0.5, _MORE_ZEROS * expected, _SHARE_OF_ZEROS * rows):
        return []
    message = (
        f"Extra zeros: {seen:,.0f} labels are 0, where the model expects {expected:,.0f}. Add "
        "'; zero ~ 1' to the formula, or covariates of your own after the tilde."
    )
    if fitted.spec.response.family_name == "poisson":
        message += " Family 'negbin' may also account for them."
    return [Finding("extra zeros", None, seen / max(expected, 1e-9), message)]


def _long_tail(fitted: Fitted) -> list[Finding]:
    ratio = fitted.estimates.errors.dispersion
    if ratio < max(LONG_TAIL, 1 + 2 * _SURE / fitted.info.rows**0.5):
        return []
    message = (
        f"Long tail: the labels vary {ratio:.2f} times as much as the fitted "
        f"{fitted.spec.response.family_name} distribution does. The standard errors allow for "
        "that, but high quantiles are too low, and AIC favours large models. Use "
        "standardErrors='robust' in case the excess differs between rows."
    )
    return [Finding("long tail", None, ratio, message)]


def time_axes(scorer: Scorer, time: str | None) -> dict[str, Column]:
    """What the rows may be ordered by, the likeliest first."""
    spec, frame = scorer.fitted.spec, scorer.source.frame
    times = T.DateType | T.TimestampType | T.TimestampNTZType
    effects = sorted(spec.effects, key=lambda each: not each.term.smooth)
    inputs = [each for effect in effects for each in effect.basis.inputs if each.levels is None]
    inputs.sort(key=lambda each: each.kind not in TIME_KINDS)
    names = (
        [time] if time else [each.name for each in frame.schema if isinstance(each.dataType, times)]
    )
    variables = [
        *map(Variable, names),
        *(each.variable for each in inputs if not each.variable.helper),
    ]
    return {
        str(each): scorer.source.number(each)
        for each in list(dict.fromkeys(variables))[:_MOST_AXES]
    }


def _autocorrelation(scorer: Scorer, time: str | None, rows: int) -> list[Finding]:
    """Of each quantile residual with the one before it, along each axis and within each key."""
    spec, axes = scorer.fitted.spec, time_axes(scorer, time)
    if not axes or recollection_of(spec).correlates_errors or noise_of(spec).correlates_errors:
        return []
    keys = [index.key for index in spec.indexes][:_MOST_KEYS]
    keys += [(each.variable,) for each in spec.inputs if each.levels and not each.variable.helper][
        :1
    ]
    together = tuple(dict.fromkeys(each for key in keys for each in key))
    series = list(dict.fromkeys([(), *keys, together]))
    scored = scorer.apply(
        lambda *rows: {"z": residual("quantile", *rows)}, {"z": "double"}, labelled(scorer)
    )
    columns = [scorer.result("z"), *axes.values(), *map(scorer.source.key, together)]
    names = [
        "z",
        *(f"axis{n}" for n in range(len(axes))),
        *(f"key{n}" for n in range(len(together))),
    ]
    table = scored.select(*(c.alias(n) for c, n in zip(columns, names, strict=True))).dropna()
    with cached(table.withColumn("tie", F.rand(1))) as table:
        parts = []
        for number, axis in enumerate(names[1 : 1 + len(axes)]):
            run = _run_of(table, axis, rows)
            for place, key in enumerate(series):
                within = [F.col(f"key{together.index(each)}") for each in key] or [run]
                before = F.lag("z").over(Window.partitionBy(*within).orderBy(axis, "tie"))
                pairs = table.select("z", before.alias("before"))
                product = F.try_divide(
                    F.sum(F.col("z") * F.col("before")), F.sum(F.col("before") ** 2)
                )
                parts.append(pairs.agg(product, F.count("before"), F.lit(number), F.lit(place)))
        found = reduce(lambda a, b: a.union(b), parts).collect()
    sure = [
        row for row in found if row[0] and row[0] > max(_CORRELATED, (_SURE + 0.5) / row[1] ** 0.5)
    ]
    if not sure:
        return []
    value, _, number, place = max(sure)
    axis, key = list(axes)[number], series[place]
    within_key = f" within {key_text(key)}" if key else ""
    cure = f"ar1({axis}, by={key_text(key)})" if key else f"ar1({axis})"
    if not spec.response.is_normal:
        cure = f"vc(trend({axis}), by={key_text(key)})" if key else f"trend({axis})"
    message = (
        f"Autocorrelation: residuals that follow each other along {axis}{within_key} correlate at "
        f"{value:.2f}, so the standard errors are too small and the curves too rough. If {axis} "
        f"is time, add {cure}. Otherwise a smooth of it "
        "is missing or too stiff."
    )
    return [Finding("autocorrelation", axis, value, message)]


def _run_of(table: DataFrame, axis: str, rows: int) -> Column:
    """Which run of the axis a row is in, so that no task sorts all rows."""
    shares = np.arange(0, 1, max(_ROWS_A_RUN / rows, 1e-3))[1:].tolist()
    edges = table.approxQuantile(axis, shares, 1e-3) if shares else [float("inf")]
    return F.size(F.filter(F.array(*map(F.lit, edges)), lambda edge: edge < F.col(axis)))
