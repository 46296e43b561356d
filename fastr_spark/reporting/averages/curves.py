"""Each group's mean prediction as one column runs over a grid, as a Spark table."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import special

from fastr_spark.errors import DataError, FaStRError, suggestion
from fastr_spark.formula.terms import MEAN, Variable, columns_of
from fastr_spark.frames.columns import SparkColumns, column, number_array
from fastr_spark.frames.plain import from_number
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Basis
from fastr_spark.model.bases.base import CURVE_POINTS
from fastr_spark.model.columns import clocks
from fastr_spark.model.columns.inputs import NUMBER_KINDS, TIME_KINDS
from fastr_spark.model.columns.plain import LEVEL_TYPES, Plain
from fastr_spark.model.columns.source import Source, has_column, resolve
from fastr_spark.model.estimates import ALIASES
from fastr_spark.model.layout import ModelSpec
from fastr_spark.reporting.averages.contrasts import AS_THEY_ARE, Case, Contrast
from fastr_spark.reporting.averages.question import GROUP
from fastr_spark.reporting.averages.steps import averaged, group_hash, question_for
from fastr_spark.reporting.averages.tables import group_columns
from fastr_spark.reporting.curves import Grid
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.storage.fitted import Fitted

_RESULTS = ("x", "estimate", "se", "lower", "upper", "n")
_REPEATS, _HASH = "fastr_repeats", "fastr_group"


def average_curves(
    fitted: Fitted,
    frame: DataFrame,
    variable: str,
    by: str | Sequence[str] | None,
    confidence: float,
    excluded: frozenset[str],
) -> DataFrame:
    spec, used = fitted.spec, required_columns(fitted, excluded)
    if not isinstance(variable, str) or not has_column(variable, used):
        raise FaStRError(f"The model does not use {variable!r}. {suggestion(str(variable), used)}")
    name, names = resolve(variable, used), group_columns(by, frame, _RESULTS)
    if has_column(name, names):
        raise FaStRError(f"{name!r} runs over its grid, so by= cannot have it too.")
    excluded |= _terms_with_key(spec, name)
    kind, values = _grid(fitted, frame, name, excluded)
    grid = _plain(kind, values)
    swept = _swept_bases(fitted, name, grid)
    contrasts = [AS_THEY_ARE]
    if not swept:
        contrasts = [Contrast("", partial(_at, name, kind, each)) for each in grid.values]

    needed = [
        *spec.column_kinds,
        *columns_of([fitted.roles.offset, fitted.roles.weight], spec.derived),
    ]
    kept = [
        each
        for each in frame.columns
        if has_column(each, [*needed, *names]) and each.lower() != name.lower()
    ]
    distinct = frame.groupBy(*map(column, kept)).agg(F.count(F.lit(1)).alias(_REPEATS))
    distinct = distinct.where(F.col(_REPEATS) > 0)
    rows = distinct.withColumn(name, from_number(F.lit(float(values[0])), kind))
    question = question_for(fitted, rows.columns, contrasts, excluded, swept)
    curves = averaged(fitted, question, rows, names, excluded, F.col(_REPEATS))

    groups = frame.select(*map(column, names), group_hash(names).alias(_HASH)).distinct()
    curves = curves.toDF(_HASH, *(f"fastr_{each}" for each in curves.columns if each != GROUP))
    curves = curves.join(groups, _HASH) if names else curves
    points = number_array(values)
    curves = curves.select("*", F.posexplode(points).alias("fastr_point", "fastr_x"))
    point = F.col("fastr_point")
    estimate, se = F.col("fastr_estimate")[point], F.col("fastr_se")[point]
    reach = float(special.stdtrit(min(fitted.estimates.errors.df, 1e9), (1 + confidence) / 2)) * se
    count = F.col("fastr_n")[F.lit(0) if swept else point]
    results = (
        from_number(F.col("fastr_x"), kind),
        estimate,
        se,
        estimate - reach,
        estimate + reach,
        count,
    )
    return curves.select(
        *map(column, names), *(each.alias(n) for each, n in zip(results, _RESULTS, strict=True))
    )


def _reads(spec: ModelSpec, variable: Variable) -> list[str]:
    return columns_of([variable.column], spec.derived)


def _terms_with_key(spec: ModelSpec, name: str) -> frozenset[str]:
    """Such as an effect for each item and day. A curve is that of an average day."""
    terms = [each.term for each in spec.effects]
    keyed = [t for t in terms if any(name in _reads(spec, v) for key in t.keys for v in key)]
    for term in (term for term in keyed if term.absorbed):
        raise FaStRError(
            f"{name!r} is the key of {term.name}, so it has no curve. Use avgPredictions."
        )
    return frozenset(term.label for term in keyed)


def _grid(
    fitted: Fitted, frame: DataFrame, name: str, excluded: frozenset[str]
) -> tuple[str, Array]:
    """Its kind, and its values in days, seconds or plain numbers."""
    spec, kind = fitted.spec, fitted.spec.column_kinds.get(name, "")
    effects = [each for each in spec.effects if each.term.label not in excluded]
    inputs = [i for each in effects for i in each.basis.inputs if name in _reads(spec, i.variable)]
    are_categories = kind not in TIME_KINDS and any(each.levels for each in inputs)
    if are_categories or not inputs or kind not in (*NUMBER_KINDS, *TIME_KINDS):
        raise FaStRError(
            f"avgCurves takes a column that the model reads as a number or a time, and not "
            f"{name!r}. For categories and keys, use avgPredictions(rows, by={name!r})."
        )
    kind = kind if kind in TIME_KINDS else "float"
    smooths = sorted(
        (each for each in effects if each.term.smooth), key=lambda e: len(e.basis.axes)
    )
    for axis in (axis for each in smooths for axis in Grid(spec, each).axes):
        if axis.input.variable == Variable(name):
            return kind, np.unique(axis.values)
    numbers = F.nanvl(SparkColumns.of(frame, spec).number(Variable(name), kind), F.lit(None))
    low, high = frame.agg(F.min(numbers), F.max(numbers)).collect()[0]
    if low is None:
        raise DataError(f"The rows have no value of {name!r} to take its range from.")
    values = np.linspace(low, high, CURVE_POINTS)
    return kind, np.unique(np.round(values) if kind == "date" else values)


def _plain(kind: str, values: Array) -> Plain:
    if kind in TIME_KINDS:
        values = np.round(values * (1 if kind == "date" else clocks.SECOND)).astype(np.int64)
    return Plain(kind, pa.array(values).cast(LEVEL_TYPES[kind]))


def _at(name: str, kind: str, value: pa.Scalar, source: Source) -> list[Case]:
    return [Case(source.with_column(name, Plain(kind, pa.repeat(value, source.count))), 1.0)]


def _swept_bases(fitted: Fitted, name: str, grid: Plain) -> dict[Basis, Array]:
    """`Question.swept`. It is empty unless each term reads that column alone, or not at all."""
    spec = fitted.spec
    others = columns_of([fitted.roles.offset, fitted.roles.weight], spec.derived)
    others += [
        n
        for i in spec.indexes
        for b in i.attributes
        for e in b.inputs
        for n in _reads(spec, e.variable)
    ]
    is_linear = spec.response.additive and spec.modelled == [MEAN] and not spec.series
    if not is_linear or name in others or ALIASES in fitted.estimates.arrays:
        return {}
    source = Source([name], len(grid.values), lambda _: grid, spec.time_zone, spec.derived)
    swept = {}
    for basis in (each.basis for each in spec.effects):
        columns = {read for each in basis.inputs for read in _reads(spec, each.variable)}
        if name not in columns:
            continue
        if len(columns) > 1:
            return {}
        staged = {each.name: source.staged(each) for each in basis.inputs}
        if not all(
            np.isfinite(staged[e.name]).all() and (not e.levels or staged[e.name].min() >= 0)
            for e in basis.inputs
        ):
            return {}
        swept[basis] = basis.dense(staged)
    return swept
