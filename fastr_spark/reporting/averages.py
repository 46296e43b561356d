"""Average predictions, comparisons and slopes, with errors by the delta method.

The executors sum each group's values, and their gradients by the global weights. As in
marginaleffects, the level effects are taken as known.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError, warn
from fastr_spark.frames.columns import column
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.source import Source, resolve
from fastr_spark.model.columns.staging import Roles, scoring_inputs
from fastr_spark.model.estimates import ALIASES
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.predictor import ALIAS_ROUNDING, Predictor
from fastr_spark.reporting.coefficient_tests import t_test
from fastr_spark.reporting.contrasts import AS_THEY_ARE, Contrast
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_MOST_GROUPS = 10_000
_STEP = 1e-4
_WEIGHT, _VALUE, _SKIPPED, _GRADIENT = 0, 1, 2, slice(3, None)
"""The places in a group's sums. The gradient has the global weights, and then any cut points."""
_RESULTS = ("contrast", "estimate", "se", "lower", "upper", "p", "n")


def averages(
    fitted: Fitted,
    frame: DataFrame,
    contrasts: Sequence[Contrast],
    by: str | Sequence[str] | None,
    confidence: float,
    excluded: frozenset[str],
) -> pd.DataFrame:
    """A line for each contrast and group."""
    spec, roles = fitted.spec, fitted.roles.for_scoring(frame.columns)
    names = [resolve(each, frame.columns) for each in ([by] if isinstance(by, str) else by or ())]
    groups = _groups(frame, names)
    extras: dict[str, Any] = {
        "group": _group_hash(names),
        "source": lambda source: _read(spec, roles, excluded, contrasts, source),
    }
    found = Scorer(fitted, frame, excluded=excluded).summed_by(
        partial(_sums, roles, contrasts), extras
    )
    if not any(each[:, _WEIGHT].any() for each in found.values()):
        raise DataError("There are no rows with a prediction to average.")
    if not found.keys() <= set(groups.index):
        raise DataError("The rows changed between two reads. Cache them, or write them first.")
    groups = groups[groups.index.isin(found)]
    sums = np.stack([found[each] for each in groups.index], axis=1)
    if skipped := int(sums[:, :, _SKIPPED].sum(axis=1).max()):
        warn(
            f"{skipped:,} rows are left out, and the averages describe only the others. Such a row "
            "has a null or a new level, or a value that the change takes out of a function's "
            "range, as half a unit can under log(). For the last, try avgSlopes."
        )
    tables = []
    for contrast, own in zip(contrasts, sums, strict=True):
        estimate, se = _estimates(fitted, own, contrast)
        test = t_test(estimate, se, fitted.estimates.errors.df, confidence)
        named = {"contrast": contrast.name} if contrast.name else {}
        tables.append(groups.assign(**named, estimate=estimate, se=se, **test, n=own[:, _WEIGHT]))
    return pd.concat(tables, ignore_index=True)


def _group_hash(names: Sequence[str]) -> Column:
    """Spark's hash skips a null, so where it stands is hashed too."""
    return F.xxhash64(F.lit(0), *(c for n in names for c in (column(n), column(n).isNull())))


def _groups(frame: DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """In sorted order, with their hashes as the index."""
    for name in set(names) & set(_RESULTS):
        raise FaStRError(f"by= cannot take {name!r}, which is a column of the result. Rename it.")
    rows = frame if names else frame.sparkSession.range(0, 1, 1, 1)
    distinct = rows.select(_group_hash(names).alias("estimate"), *map(column, names)).distinct()
    found = distinct.orderBy(*map(column, names), "estimate").limit(_MOST_GROUPS + 1).collect()
    if len(found) > _MOST_GROUPS:
        raise DataError(
            f"by= makes more than the limit of {_MOST_GROUPS:,} groups. For so many, use transform "
            "and groupBy."
        )
    return pd.DataFrame([row[1:] for row in found], [row[0] for row in found], list(names))


def _read(
    spec: ModelSpec,
    roles: Roles,
    excluded: frozenset[str],
    contrasts: Sequence[Contrast],
    source: Source,
) -> Source:
    """Reads each column that `_sums` will, which is how the scorer learns to pass it."""
    for case in (
        each for contrast in contrasts[:1] if not source.count for each in contrast.cases(source)
    ):
        scoring_inputs(spec, case.source, excluded)
    for name in filter(None, (roles.offset, roles.weight)):
        source.plain(name)
    return source


def _sums(
    roles: Roles, contrasts: Sequence[Contrast], usual: Predictor, given: Mapping[str, Any]
) -> dict[int, Array]:
    """For each group, (contrasts, sums)."""
    spec, source = usual.spec, given["source"]
    hashes, places = np.unique(given["group"], return_inverse=True)
    width, weights = spec.shared.width, np.ones(usual.rows)
    if roles.weight and spec.weight_unit is None:
        weights = source.amount(roles.weight, "weight")
    cuts = list(usual.constants) if spec.response.levels else []
    sums = np.zeros((len(hashes), len(contrasts), _GRADIENT.start + width + len(cuts)))
    for contrast, own in zip(contrasts, sums.transpose(1, 0, 2), strict=True):
        cases = []
        for case in contrast.cases(source):
            inputs = scoring_inputs(spec, case.source, usual.excluded)
            predictor = Predictor(
                spec, usual.estimates, inputs, usual.levels, usual.rows, usual.excluded
            )
            offset = case.source.amount(roles.offset, "offset") if roles.offset else None
            cases.append((predictor, predictor.distribution(offset), case.factor))
        values = sum(at.mean * factor for _, at, factor in cases)
        known = np.isfinite(values * weights)
        for place, each in ((_WEIGHT, weights), (_VALUE, values * weights)):
            own[:, place] = np.bincount(places, np.where(known, each, 0), len(hashes))
        own[:, _SKIPPED] = np.bincount(places, ~known, len(hashes))
        for predictor, at, factor in cases:
            for name in (*spec.modelled, *cuts):
                slope = (at.moved(_STEP, name).mean - at.moved(-_STEP, name).mean) / (2 * _STEP)
                index, value = (
                    (np.array([[width + cuts.index(name)]]), np.ones((1, 1)))
                    if name in cuts
                    else predictor.linear_design(spec.shared, name)
                )
                parts = np.where(known, value * (slope * factor * weights), 0)
                np.add.at(own, (places, index + _GRADIENT.start), parts)
    return dict(zip(hashes.tolist(), sums, strict=True))


def _estimates(fitted: Fitted, sums: Array, contrast: Contrast) -> tuple[Array, Array]:
    """Each group's average and its error."""
    estimates, arrays, width = fitted.estimates, fitted.estimates.arrays, fitted.spec.shared.width
    means = sums / np.where(sums[:, [_WEIGHT]] > 0, sums[:, [_WEIGHT]], np.nan)
    estimate, (gradient, by_cuts) = means[:, _VALUE], np.split(means[:, _GRADIENT], [width], axis=1)
    aliases = list(arrays.get(ALIASES, ()))
    if (
        contrast is not AS_THEY_ARE
    ):  # Those that fixed effects determine have no alias of their own.
        aliases += [np.eye(width)[n] for n in estimates.aliased if not any(a[n] for a in aliases)]
    for alias in aliases:
        is_open = (
            np.abs(gradient @ alias)
            > ALIAS_ROUNDING * np.abs(gradient).max(axis=1) * np.abs(alias).max()
        )
        if is_open.any():
            warn("Some averages are NaN: they need a coefficient that the fit left out.")
        estimate = np.where(is_open, np.nan, estimate)
    if fitted.spec.absorbed and contrast is AS_THEY_ARE:
        warn(
            "Average predictions have no standard error under fixed effects, which hold most of it."
        )
        return estimate, np.nan * estimate
    variance = np.zeros(len(estimate))
    if "cuts/slopes" in arrays:
        gradient, variance = (
            gradient + by_cuts @ arrays["cuts/slopes"],
            by_cuts**2 @ arrays["cuts/variances"],
        )
    covariance = arrays.get("covariance", np.full((width, width), np.nan))
    variance = variance + np.sum(gradient @ covariance * gradient, axis=1)
    return estimate, np.sqrt(np.maximum(variance, 0)) + 0 * estimate
