"""Average predictions, comparisons and slopes, as small pandas tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError, warn
from fastr_spark.frames.columns import column
from fastr_spark.model.columns.source import resolve
from fastr_spark.reporting.averages.contrasts import AS_THEY_ARE, Contrast
from fastr_spark.reporting.averages.groups import COLUMNS
from fastr_spark.reporting.averages.question import GROUP
from fastr_spark.reporting.averages.steps import averaged, group_hash, question_for
from fastr_spark.reporting.coefficient_tests import t_test
from fastr_spark.storage.fitted import Fitted

_MOST_GROUPS = 10_000
_RESULTS = ("contrast", "estimate", "se", "lower", "upper", "p", "n")


def group_columns(
    by: str | Sequence[str] | None, frame: DataFrame, results: Sequence[str]
) -> list[str]:
    names = [resolve(each, frame.columns) for each in ([by] if isinstance(by, str) else by or ())]
    for name in (name for name in names if name.lower() in results):
        raise FaStRError(f"by= cannot take {name!r}, which is a column of the result. Rename it.")
    return list(dict.fromkeys(names))


def averages(
    fitted: Fitted,
    frame: DataFrame,
    contrasts: Sequence[Contrast],
    by: str | Sequence[str] | None,
    confidence: float,
    excluded: frozenset[str],
) -> pd.DataFrame:
    """A line for each contrast and group."""
    names = group_columns(by, frame, _RESULTS)
    groups = _groups(frame, names)
    question = question_for(fitted, frame.columns, contrasts, excluded)
    rows = averaged(fitted, question, frame, names, excluded, F.lit(1)).collect()
    by_group = {row[GROUP]: row for row in rows}
    if not any(any(row["n"]) for row in rows):
        raise DataError("There are no rows with a prediction to average.")
    if not by_group.keys() <= set(groups.index):
        raise DataError("The rows changed between two reads. Cache them, or write them first.")
    groups = groups[groups.index.isin(by_group)]
    estimates, errors, counts, skipped = (
        np.array([by_group[each][name] for each in groups.index], float).T for name in COLUMNS
    )
    if most := int(skipped.sum(axis=1).max()):
        warn(
            f"{most:,} rows are left out, and the averages describe only the others. Such a row "
            "has a null or a new level, or a value that the change takes out of a function's "
            "range, as half a unit can under log(). For the last, try avgSlopes."
        )
    if np.isnan(estimates[counts > 0]).any():
        warn("Some averages are NaN: they need a coefficient that the fit left out.")
    if fitted.spec.absorbed and not question.averaging and contrasts[0] is AS_THEY_ARE:
        errors[:] = np.nan  # The fixed effects hold most of it.
    tables = []
    for contrast, estimate, se, count in zip(contrasts, estimates, errors, counts, strict=True):
        test = t_test(estimate, se, fitted.estimates.errors.df, confidence)
        named = {"contrast": contrast.name} if contrast.name else {}
        tables.append(groups.assign(**named, estimate=estimate, se=se, **test, n=count))
    return pd.concat(tables, ignore_index=True)


def _groups(frame: DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """In sorted order, with their hashes as the index."""
    rows = frame if names else frame.sparkSession.range(0, 1, 1, 1)
    distinct = rows.select(group_hash(names).alias("estimate"), *map(column, names)).distinct()
    found = distinct.orderBy(*map(column, names), "estimate").limit(_MOST_GROUPS + 1).collect()
    if len(found) > _MOST_GROUPS:
        raise DataError(
            f"by= makes more than the limit of {_MOST_GROUPS:,} groups. For so many, use transform "
            "and groupBy."
        )
    return pd.DataFrame([row[1:] for row in found], [row[0] for row in found], list(names))
