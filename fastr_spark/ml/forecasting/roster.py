"""Which series a forecast has: the model's, those that a plan adds, and in a total no ended one."""

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import warn
from fastr_spark.frames.columns import as_text
from fastr_spark.frames.plain import from_plain
from fastr_spark.ml.forecasting.plan import Plan
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.estimates import WEIGHTS, id_columns
from fastr_spark.model.periods import units_a_day
from fastr_spark.model.series import LAST_TIME, Series

_SILENT_HORIZONS, _SILENT_STEPS, _SILENT_SHARE, _SILENT_DAYS = 2, 6, 0.1, 400


def with_new_series(table: DataFrame, series: Series, plan: Plan) -> DataFrame:
    """The table `SERIES`, with a line of nulls for each series that only the plan has."""
    if not plan.has_keys:
        return table
    new = plan.series_ahead().join(table, id_columns(len(series.key)), "anti")
    if new.isEmpty():
        return table
    new = new.distinct()
    count, example = _count_and_example(new, series)
    warn(
        f"`future` has {count:,} series without a past, such as {example}. Each is forecast as a "
        "typical series of its groups, with a wide band. Once it has rows, use update."
    )
    return table.unionByName(new, allowMissingColumns=True)


def without_ended(table: DataFrame, series: Series, plan: Plan | None) -> DataFrame:
    """Without the series whose last row is long ago, unless the plan has rows for them."""
    if not series.key:
        return table
    names = id_columns(len(series.key))
    ended = table.where(_last_time() < 1 - _longest_silence(series) / series.time.scale).select(
        names
    )
    if plan and plan.has_keys:
        ended = ended.join(plan.series_ahead(), names, "anti")
    count, example = _count_and_example(ended, series)
    if not count:
        return table
    warn(
        f"The total leaves out {count:,} series that ended long ago, such as {example}. To count "
        "one, give it rows in `future`."
    )
    return table.join(ended, names, "anti")


def name_of(series: Series, ids: list[Column] | None = None) -> Column:
    """Of a line of the table, or from the key's own columns `ids`."""
    names = zip(id_columns(len(series.key)), series.kinds, strict=True)
    ids = ids or [from_plain(F.col(name), kind) for name, kind in names]
    parts = [as_text(each, kind == "binary") for each, kind in zip(ids, series.kinds, strict=True)]
    return F.concat_ws(", ", *parts)


def _count_and_example(lines: DataFrame, series: Series) -> tuple[int, str | None]:
    count, example = lines.agg(F.count("*"), F.min(name_of(series))).collect()[0]
    return count, example


def _last_time() -> Column:
    def unpacked(cells: pd.Series) -> pd.Series:
        return cells.map(lambda each: np.frombuffer(each, "<f4")[LAST_TIME]).astype(float)

    return F.pandas_udf(unpacked, "double")(WEIGHTS)  # type: ignore[call-overload]


def _longest_silence(series: Series) -> float:
    """In the time's units."""
    assert series.horizon is not None
    of_the_past = _SILENT_SHARE * series.time.scale
    if series.time.kind in TIME_KINDS:
        of_the_past = min(of_the_past, _SILENT_DAYS * units_a_day(series.time.kind))
    steps = max(_SILENT_HORIZONS * series.horizon.steps, _SILENT_STEPS)
    return max(steps * series.step, of_the_past)
