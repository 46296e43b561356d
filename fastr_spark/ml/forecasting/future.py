"""The rows over a forecast's horizon, with their covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, warn
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames.columns import number_array
from fastr_spark.frames.plain import from_number, from_plain
from fastr_spark.ml.forecasting.plan import Plan
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.clocks import python_zone
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.periods import DAY
from fastr_spark.model.series import Horizon, Series
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.storage.fitted import Fitted

STEP = "step"


def series_of(fitted: Fitted) -> Series:
    assert fitted.spec.series is not None
    return fitted.spec.series


def horizon_of(fitted: Fitted) -> Horizon:
    horizon = series_of(fitted).horizon
    assert horizon is not None
    return horizon


def future_times(series: Series, time_zone: str) -> Array:
    """In the time's units. Days and months are those of the calendar, on the local clock."""
    assert series.horizon is not None
    if series.horizon.times:
        return np.array(series.horizon.times)
    kind, ahead = series.time.kind, np.arange(1, series.horizon.steps + 1)
    last, seconds = series.time.shift + series.time.scale, DAY if kind == "date" else 1.0
    if not series.months and (kind != "timestamp" or series.step % DAY):
        return last + series.step * ahead
    zone = python_zone(time_zone if kind == "timestamp" else "UTC")
    first, start = (
        pd.Timestamp(round(each * seconds), unit="s", tz="UTC").tz_convert(zone).tz_localize(None)
        for each in (series.time.shift, last)
    )
    # A month's last day may stand for a later one, which that month lacks.
    day = (
        max(start.day, 31 if first.is_month_end else first.day) if start.is_month_end else start.day
    )
    times = [
        start
        + (
            pd.DateOffset(months=series.months * n, day=day)
            if series.months
            else pd.Timedelta(seconds=series.step * n)
        )
        for n in ahead.tolist()
    ]
    local = (each.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") for each in times)
    return np.array([each.timestamp() / seconds for each in local])


def _as_time(value: Column, kind: str) -> Column:
    return F.round(value).cast("long") if kind == "integer" else from_number(value, kind)


def covariates(fitted: Fitted, excluded: frozenset[str] = frozenset()) -> list[str]:
    """The columns that a forecast needs beside its series's keys and time."""
    spec, series = fitted.spec, series_of(fitted)
    known = {series.time.variable.column, *(each.column for each in series.key)}
    needed = columns_of([*required_columns(fitted, excluded), fitted.roles.trials], spec.derived)
    return [name for name in needed if name not in known]


def warn_of_unused(fitted: Fitted, future: DataFrame, others: Sequence[str]) -> None:
    """Whoever gives a promotion's column expects it to count."""
    series = series_of(fitted)
    used = [*covariates(fitted), *others, *fitted.roles.amounts.values(), STEP]
    used = columns_of(
        [*used, *(e.column for e in (series.time.variable, *series.key))], fitted.spec.derived
    )
    if unused := [name for name in future.columns if not has_column(name, used)]:
        warn(
            f"The model has no term of {', '.join(map(repr, unused))}, so that changes no "
            "forecast. To use such a column, fit again with it in covariateCols or the formula."
        )


def plan_of(fitted: Fitted, future: DataFrame | None) -> Plan | None:
    series, zone = series_of(fitted), fitted.spec.time_zone
    return None if future is None else Plan(future, series, future_times(series, zone), zone)


def future_rows(
    fitted: Fitted,
    table: DataFrame,
    plan: Plan | None,
    excluded: frozenset[str],
    *,
    carried: Sequence[str] = (),
) -> DataFrame:
    """The keys, the time, `STEP` and the plan's columns, for some lines of the table `SERIES`.

    The columns `carried` of that `table` come along.
    """
    given = plan.rows.columns if plan else []
    if lacking := [name for name in covariates(fitted, excluded) if not has_column(name, given)]:
        raise DataError(
            f"The forecast needs {', '.join(map(repr, lacking))} over the horizon. Give `future`, "
            "a table with them and the time or keys that they depend on."
        )
    series = series_of(fitted)
    ids, keys = id_columns(len(series.key)), [each.column for each in series.key]
    time = series.time.variable.column
    step = "steps_ahead" if has_column(STEP, [*keys, time, *given]) else STEP
    times = number_array(future_times(series, fitted.spec.time_zone))
    grid = table.select(*ids, *carried, F.posexplode(times)).select(
        *(
            from_plain(F.col(own), kind).alias(name)
            for own, kind, name in zip(ids, series.kinds, keys, strict=True)
        ),
        _as_time(F.col("col"), series.time.kind).alias(time),
        (F.col("pos") + 1).alias(step),
        *carried,
    )
    return plan.joined_to(grid) if plan else grid
