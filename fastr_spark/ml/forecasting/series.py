"""Which columns are a forecast's time and the key of its series."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import SEASON, TREND, Formula, Key, Serial, Variable
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.request import Request
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.requests import columns_in
from fastr_spark.model.columns.inputs import TIME_KINDS


def series_in(rows: DataFrame, request: Request, choices: Choices) -> Serial:
    """A formula forecasts its `ar1`'s series, or else those of its keys along its time."""
    time = next(iter(columns_in(rows, choices, "timeCol")), None)
    if time and not choices["formula"]:
        keys = columns_in(rows, choices, "keyCols", "userCol", "itemCol")
        return Serial(Variable(time), tuple(map(Variable, keys)))
    formula = request.formula
    source = SparkColumns(rows, request.time_zone, formula.derived)
    time = formula.serial.time.column if formula.serial else time or _time_in(formula, source)
    if not time or time in formula.derived:
        raise FaStRError(
            "horizon needs a time column. Put trend(t), season(t) or ar1(t) of a plain column in "
            "the formula, or give timeCol."
        )
    if formula.serial:
        return Serial(Variable(time), formula.serial.key)
    parts = dict.fromkeys(part for key in formula.keys for part in key)
    key = tuple(each for each in parts if not (each.helper or each.computed or each.column == time))
    return Serial(Variable(time), _lasting(source, key, Variable(time)))


def _time_in(formula: Formula, source: SparkColumns) -> str | None:
    margins = [each for term in formula.terms for each in term.shape.margins]
    of_time_terms = [each.variable for each in margins if each.spline in (TREND, SEASON)]
    plain = [each.variable for each in margins if not each.variable.computed]
    dates = [each for each in plain if source.kind(each.column) in TIME_KINDS]
    return next((each.column for each in (*of_time_terms, *dates)), None)


def _lasting(source: SparkColumns, key: Key, time: Variable) -> Key:
    """Without the parts that change along a series, such as a column of weekdays."""

    def distinct(*parts: Variable) -> Column:
        return F.count_distinct(F.xxhash64(F.lit(0), *map(source.key, parts)))

    for part in reversed(key):
        others = tuple(each for each in key if each != part)
        series, series_without, points, points_without = source.frame.agg(
            distinct(*key), distinct(*others), distinct(*key, time), distinct(*others, time)
        ).collect()[0]
        if series_without < series and points_without == points:
            key = others
    return key
