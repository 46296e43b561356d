"""How far each level's curve moved between two points, and how sure that is."""

import datetime
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, warn
from fastr_spark.frames import files
from fastr_spark.frames.plain import from_number
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.plain import plain_of
from fastr_spark.model.estimates import COUNT, COVARIANCES, WEIGHTS
from fastr_spark.model.layout import Effect
from fastr_spark.model.ranges import in_range
from fastr_spark.reporting.coefficient_tests import t_test
from fastr_spark.reporting.curves import Axis, Grid, combine
from fastr_spark.reporting.discoveries import with_q
from fastr_spark.reporting.level_names import id_text, with_parts
from fastr_spark.reporting.level_rows import IN_RANGE, as_column, curve_cells, ranges_in
from fastr_spark.storage.cells import unpack_column
from fastr_spark.storage.fitted import Fitted

_NUMBERS = (COUNT, "start", "end", "estimate", "se", "lower", "upper", "p", IN_RANGE)
_SCHEMA = ", ".join(["level string", *(f"{name} double" for name in _NUMBERS)])
_NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class _Question:
    grid: Grid
    ends: tuple[float | None, float | None]
    """Staged. None stands for the level's own."""
    confidence: float

    @property
    def axis(self) -> Input:
        return self.grid.axes[0].input

    def ends_of(self, ranges: Array) -> Array:
        """(levels, 2), from their ranges. One that is not known is taken to be the model's."""
        ends = np.where(np.isnan(ranges), self.grid.staged[self.axis][[0, -1]], ranges)
        for place, given in enumerate(self.ends):
            ends[:, place] = ends[:, place] if given is None else given
        return ends

    def matrices(self, ends: Array) -> list[Array]:
        """The basis at the starts and at the ends, each (levels, L), in the user's units."""
        basis = self.grid.effect.basis
        others = {name: np.full(len(ends), each[0]) for name, each in basis.grid().items()}
        return [self.grid.unit * basis.dense(others | {self.axis.name: each}) for each in ends.T]

    def columns(self, ranges: Array, ends: Array, estimate: Array, se: Array) -> list[pa.Array]:
        """Those of `_NUMBERS` after the first."""
        inside = in_range(ranges, [self.axis], {self.axis: ends}).prod(axis=1)
        # Digits beyond those of the stored float32 would be noise.
        digits = 6 - int(np.floor(np.log10(self.axis.scale)))
        points = np.round(self.axis.unstage(ends), digits)
        for place, given in enumerate(self.ends):
            if given is not None:
                points[:, place] = np.round(self.axis.unstage(np.array(given)), digits + 6)
        test = t_test(estimate, se, np.inf, self.confidence)
        test["p"] = np.where(se == 0, 1.0, test["p"])  # The two points are the same.
        return [*map(as_column, (*points.T, estimate, se, *test.values(), inside))]


def changes(
    spark: SparkSession,
    fitted: Fitted,
    effects: Sequence[Effect],
    *,
    start: Any,
    end: Any,
    confidence: float,
) -> DataFrame:
    """`effects` has one term, or the smooths of one `s(x, by=f)`."""
    grid, term = Grid(fitted.spec, effects[0]), effects[0].term
    if len(grid.axes) != 1 or grid.axes[0].kind == "region" or term.factorized:
        raise FaStRError(
            "changes takes curves of one number or time, such as vc(s(t), by=g) or s(t, by=f), "
            f"and not {term.name}. For pairs, avgCurves gives whole curves."
        )
    ends = _staged(fitted, grid.axes[0], start, "start"), _staged(fitted, grid.axes[0], end, "end")
    questions = [_Question(Grid(fitted.spec, each), ends, confidence) for each in effects]
    if term.keys:
        table = _of_levels(spark, fitted, questions[0])
    else:
        parts = [_of_global(fitted, each).to_pylist()[0] for each in questions]
        table = spark.createDataFrame([tuple(each.values()) for each in parts], _SCHEMA)
    table = with_parts(with_q(table), len(term.keys[0]) if term.keys else 1)
    return table.select(
        "level",
        *(from_number(F.col(name), grid.axes[0].kind).alias(name) for name in ("start", "end")),
        *("estimate", "se", "lower", "upper", "p", "q", COUNT),
        F.col(IN_RANGE).cast("boolean"),
        "level_parts",
    )


def _staged(fitted: Fitted, axis: Axis, value: Any, name: str) -> float | None:
    if value is None:
        return None
    try:
        if axis.kind == "number":
            number = float(value)
        elif isinstance(value, str | datetime.date | np.datetime64):
            time = plain_of(pa.array([pd.Timestamp(value).to_pydatetime()]))
            number = time.as_kind(axis.kind, fitted.spec.time_zone).doubles()[0]
        else:
            number = np.nan
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        wanted = "a number" if axis.kind == "number" else "a date or time, such as '2024-05-31'"
        raise FaStRError(f"{name} is a value of {axis.input.variable}: {wanted}, not {value!r}.")
    return float(axis.input.stage(np.array(number)))


def _of_global(fitted: Fitted, question: _Question) -> pa.RecordBatch:
    arrays, term = fitted.estimates.arrays, question.grid.effect.term
    whole = question.grid.staged[question.axis][[0, -1]]
    ranges = arrays.get(f"ranges/{term.label}", whole if term.level is None else np.nan * whole)
    ends, own = question.ends_of(ranges[None]), question.grid.sides[0].columns
    first, last = question.matrices(ends)
    covariance = arrays["covariance"][own, own] if fitted.estimates.has_errors else None
    change = combine(last - first, arrays[WEIGHTS][own], covariance)
    known = [pa.array([term.level], pa.string()), pa.nulls(1, pa.float64())]
    return pa.record_batch(
        known + question.columns(ranges[None], ends, *change), ["level", *_NUMBERS]
    )


def _of_levels(spark: SparkSession, fitted: Fitted, question: _Question) -> DataFrame:
    block, has_errors = question.grid.block, fitted.estimates.has_errors
    if has_errors and not block.has_all_pairs:
        warn(
            "This model lacks the covariances between far-apart points of a level's curve, so the "
            "bands of its changes are wider than they need be. Fit it again if an earlier release "
            "made it, and otherwise lower k."
        )
    table = files.level_table(spark, fitted, block.name)
    named = table.select(id_text(block).alias("level"), COUNT, *curve_cells(fitted, block))
    return named.mapInArrow(partial(_batches, question), _SCHEMA)


def _batches(question: _Question, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    block, own = question.grid.block, question.grid.sides[0].columns
    step, place = _NUMBERS_AT_ONCE // block.linear_width**2 + 1, block.ranged.index(question.axis)
    for batch in (whole.slice(n, step) for whole in batches for n in range(0, len(whole), step)):
        ranges = ranges_in(batch, block)[:, 2 * place : 2 * place + 2].astype(np.float64)
        ends = question.ends_of(ranges)
        first, last = question.matrices(ends)
        estimate = np.sum(
            (last - first) * unpack_column(batch[WEIGHTS], block.width)[:, own], axis=1
        )
        se = np.nan * estimate
        if COVARIANCES in batch.schema.names:
            pairs = len(block.pairs[0])
            marginal = unpack_column(batch[COVARIANCES], 2 * pairs)[:, pairs:]
            error = partial(_errors, block.matrices(marginal)[:, own, own])
            # Where their correlation is not known, it could be -1.
            se = error(last - first) if block.has_all_pairs else error(first) + error(last)
        known = [batch["level"].cast(pa.string()), batch[COUNT]]
        yield pa.record_batch(
            known + question.columns(ranges, ends, estimate, se), ["level", *_NUMBERS]
        )


def _errors(covariances: Array, lines: Array) -> Array:
    variances = np.einsum("li,li->l", np.einsum("lij,lj->li", covariances, lines), lines)
    return np.asarray(np.sqrt(np.maximum(variances, 0)))
