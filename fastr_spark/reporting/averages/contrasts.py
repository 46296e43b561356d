"""The changes of one column whose average effect is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.syntax import COMPARISONS, quote
from fastr_spark.formula.terms import Expression, Variable, columns_of
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Linear
from fastr_spark.model.columns.categories import value_of
from fastr_spark.model.columns.coding import key_name
from fastr_spark.model.columns.inputs import NUMBER_KINDS
from fastr_spark.model.columns.plain import LEVEL_TYPES, Plain
from fastr_spark.model.columns.source import Source, has_column, resolve
from fastr_spark.model.layout import ModelSpec
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.storage.fitted import Fitted

# Of the column's spread, or of a value that is nearer to zero than that, where a log may end.
_SLOPE_STEP = 1e-4
_STEPS = (*COMPARISONS, "floor", "ceiling", "%%", "%/%", "factor")
_Ends = tuple[float, float]


@dataclass(frozen=True)
class Case:
    """Some rows as they might have been. Their predictions count `factor` times."""

    source: Source
    factor: Array | float


@dataclass(frozen=True)
class Contrast:
    name: str
    cases: Callable[[Source], list[Case]]


AS_THEY_ARE = Contrast("", lambda source: [Case(source, 1.0)])


def contrasts_of(
    fitted: Fitted, frame: DataFrame, variable: str, excluded: frozenset[str], is_slope: bool
) -> list[Contrast]:
    """As in marginaleffects: each category against the first, 1 against 0 if those are the only
    values, and otherwise one unit more, or the slope."""
    spec, used = fitted.spec, required_columns(fitted, excluded)
    if not isinstance(variable, str) or not has_column(variable, used):
        raise FaStRError(f"The model does not use {variable!r}. {suggestion(str(variable), used)}")
    name, source = resolve(variable, frame.columns), SparkColumns.of(frame, spec)
    keys = [each.column for index in spec.indexes for each in index.key]
    if has_column(name, columns_of(keys, spec.derived)):
        raise FaStRError(
            f"{name!r} is a key, whose levels are not compared. effects()['levels'] has their "
            f"effects, and avgPredictions(rows, by={name!r}) their averages."
        )
    kind, text = source.kind(name), quote(resolve(variable, used))
    axes = [each for each in spec.inputs if key_name(each.variable, spec.derived) == text]
    levels = next((each.levels for each in axes if each.levels), ())
    if kind == "boolean":
        levels = levels or ("false", "true")
    elif kind == "string" and not levels:
        raise FaStRError(f"{name!r} is only compared with text. Make it a term of its own.")
    if levels:
        first, *others = (value_of(each, kind, spec.time_zone) for each in levels)
        return [
            Contrast(f"{level} - {levels[0]}", partial(_between, name, kind, value, first))
            for level, value in zip(levels[1:], others, strict=True)
        ]
    if kind not in NUMBER_KINDS:
        raise FaStRError(
            f"{name!r} holds {kind} values. Average effects take numbers or categories."
        )
    x = F.nanvl(source.number(Variable(name)), F.lit(None))
    found = frame.agg(F.stddev(x), F.every(x.isin(0, 1)), F.min(x), F.max(x)).collect()[0]
    spread, is_0_or_1, *seen = found
    if is_0_or_1 and _was_binary(spec, name, has_both=seen[0] != seen[1]):
        return [Contrast("1 - 0", partial(_between, name, "float", 1.0, 0.0))]
    ends = _ends_of_smooths(spec, name, seen)
    if not is_slope:
        return [Contrast("+1", partial(_one_more, name, ends))]
    terms = [each for each in spec.effects if each.term.label not in excluded]
    for each in {axis.variable.column for term in terms for axis in term.basis.inputs}:
        if each in spec.derived and _jumps(spec.derived[each], name):
            raise FaStRError(
                f"{each} can jump as {name!r} changes, and then has no slope. Use avgComparisons."
            )
    return [Contrast("slope", partial(_slope, name, ends, spread or np.inf))]


def _was_binary(spec: ModelSpec, name: str, *, has_both: bool) -> bool:
    """Whether a column that has only 0 and 1 in these rows had no other value in training."""
    reading = [
        e for e in spec.inputs if has_column(name, columns_of([e.variable.column], spec.derived))
    ]
    if any(each in spec.held_times for each in reading):
        return False
    bases = [each.basis for each in spec.effects if isinstance(each.basis, Linear)]
    plain = [
        each.input for each in bases if each.input in reading and not each.input.variable.computed
    ]
    if centred := next((each for each in plain if each.shift), None):
        # Its shift is the mean, and its scale the standard deviation.
        return math.isclose(centred.scale**2, centred.shift * (1 - centred.shift), rel_tol=1e-6)
    return has_both or len(plain) == len(reading)


def _jumps(expression: Expression, name: str) -> bool:
    if expression.function in _STEPS and has_column(name, expression.columns):
        return True
    return any(_jumps(each, name) for each in expression.arguments)


def _ends_of_smooths(spec: ModelSpec, name: str, seen: Sequence[float | None]) -> _Ends:
    """Past these a smooth of the column holds its value. For one of an expression, they are taken
    to be the least and greatest values `seen` in these rows."""
    for axis in spec.held_times:
        if has_column(name, columns_of([axis.variable.column], spec.derived)):
            if not axis.variable.computed:
                return axis.shift, axis.shift + axis.scale
            if (low := seen[0]) is not None and (high := seen[1]) is not None and low < high:
                return low, high
    return -np.inf, np.inf


def _between(name: str, kind: str, high: object, low: object, source: Source) -> list[Case]:
    columns = (pa.repeat(pa.scalar(each, LEVEL_TYPES[kind]), source.count) for each in (high, low))
    above, below = (source.with_column(name, Plain(kind, each)) for each in columns)
    return [Case(above, 1.0), Case(below, -1.0)]


def _change(name: str, ends: _Ends, source: Source, reach: Array | float) -> list[Case]:
    """For one unit, from `reach` below each value to `reach` above it. That interval is cut at the
    `ends` for a value between them, since a smooth's flat continuation is no estimate."""
    x, (low, high) = source.plain(name).doubles(), ends
    is_inside = (low <= x + 1e-9 * np.abs(x)) & (x - 1e-9 * np.abs(x) <= high)
    above, below = (np.where(is_inside, np.clip(e, low, high), e) for e in (x + reach, x - reach))
    return [
        Case(
            source.with_column(name, Plain("float", pa.array(each, from_pandas=True))),
            sign / (above - below),
        )
        for sign, each in ((1, above), (-1, below))
    ]


def _one_more(name: str, ends: _Ends, source: Source) -> list[Case]:
    """Centred, as Python's marginaleffects has it."""
    return _change(name, ends, source, 0.5)


def _slope(name: str, ends: _Ends, spread: float, source: Source) -> list[Case]:
    size = np.abs(source.plain(name).doubles())
    size = np.where(size > _SLOPE_STEP**2 * min(spread, 1), size, 1)
    return _change(name, ends, source, _SLOPE_STEP * np.minimum(size, spread))
