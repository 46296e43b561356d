"""Each series's state at the end of a fit, and its rows over the horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError, warn
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plain import from_number, from_plain
from fastr_spark.frames.series import DAY
from fastr_spark.model.arrays import LABEL, OFFSET, Array
from fastr_spark.model.columns.clocks import python_zone
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import CODE, COUNT, WEIGHTS, id_columns
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import HISTORY, SERIES, TIMETABLE, Series, unpacked_history
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.scoring.residuals import labelled, precision
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

STEP, SHOWN = "step", "shown"
_MOST_SHOWN, _HISTORY = 6, 400
# A series's noise starts from so many rows of the model's, and old rows count less.
_PRIOR_ROWS, _FORGETTING = 3.0, 2.0


def _points(source: SparkColumns, fitted: Fitted, series: Series) -> list[Column]:
    """The ids, the staged time and the label."""
    names = id_columns(len(series.key))
    ids = [
        each.alias(n) for each, n in zip(source.ids(series.key, series.kinds), names, strict=True)
    ]
    label = source.label(fitted.roles)
    return [*ids, source.staged(series.time).alias("time"), label.alias(LABEL)]


def series_states(fitted: Fitted, rows: DataFrame) -> DataFrame:
    """Rows of the table `SERIES`."""
    series, unit = fitted.spec.series, fitted.spec.response.mean.unit
    assert series is not None
    scorer, fields = Scorer(fitted, rows, tables=fitted.spec.tables), ("residual", "square")

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        at = predictor.distribution(given.get(OFFSET))
        error = given[LABEL] - at.mean
        variance = np.maximum(at.response.family.variance(at.values), 1e-300) / precision(
            predictor, given
        )
        return dict(zip(fields, (error / unit, error * error / variance), strict=True))

    extras, names = labelled(scorer), id_columns(len(series.key))
    scored = scorer.apply(compute, dict.fromkeys(fields, "double"), extras)
    own = _points(scorer.source, fitted, series)
    table = scored.select(*own, *(scorer.result(each).alias(each) for each in fields)).dropna()
    recent = F.exp(_FORGETTING * (F.col("time") - 1))
    noise = (F.sum(recent * F.col("square")) + _PRIOR_ROWS) / (F.sum(recent) + _PRIOR_ROWS)
    state = _packed(F.max("time"), F.max_by("residual", "time"), F.sqrt(noise))
    return table.groupBy(*names).agg(
        F.lit(0).alias(CODE),
        F.count("time").alias(COUNT),
        state.alias(WEIGHTS),
        F.avg(LABEL).alias("mean"),
    )


def with_series_table(fitted: Fitted, rows: DataFrame, with_history: bool) -> Fitted:
    """Write the table `SERIES`, and keep the history of the few series that a chart shows."""
    series = fitted.spec.series
    assert series is not None
    names = id_columns(len(series.key))
    own = _points(SparkColumns.of(rows, fitted.spec), fitted, series)
    files.write(
        states := series_states(fitted, files.gathered(rows, fitted.info.rows)),
        fitted.folder / SERIES,
    )
    info = replace(
        fitted.info, table_schemas=fitted.info.table_schemas | {SERIES: states.schema.json()}
    )
    fitted = replace(fitted, info=info)
    if not with_history:
        return fitted
    largest = _largest(files.level_table(rows.sparkSession, fitted, SERIES), names).select(
        *names, SHOWN
    )
    past = join_levels(
        rows.select(*own).dropna(), [F.col(n) for n in names], largest, "s_", "inner"
    )
    points = past.groupBy(f"s_{SHOWN}", "time").agg(F.avg(LABEL)).orderBy(F.desc("time"))
    history = np.array(points.limit(_MOST_SHOWN * _HISTORY).collect(), float)
    arrays = fitted.estimates.arrays | {"history": history}
    return replace(fitted, estimates=replace(fitted.estimates, arrays=arrays))


def _packed(*values: Column) -> Column:
    def pack(*parts: pd.Series) -> pd.Series:
        return pd.Series([each.tobytes() for each in np.column_stack(parts).astype("<f4")])

    return F.pandas_udf(pack, "binary")(*values)  # type: ignore[call-overload]


def _largest(table: DataFrame, ids: list[str]) -> DataFrame:
    """The longest series, and among those the highest, numbered in `SHOWN`. Those that were folded
    in have a `CODE` of 1, and come last."""
    order = [F.col(CODE), F.desc(COUNT), F.desc("mean"), *map(F.col, ids)]
    top = table.orderBy(*order).limit(_MOST_SHOWN).coalesce(1).sortWithinPartitions(*order)
    return top.withColumn(SHOWN, F.monotonically_increasing_id())


def shown_history(spark: SparkSession, fitted: Fitted) -> Array:
    """(points, 3), the latest first: a series's number in the chart, a staged time, a label."""
    series, arrays = series_of(fitted), fitted.estimates.arrays
    if not series.bands:
        return arrays["history"]
    table = _largest(files.level_table(spark, fitted, SERIES), id_columns(len(series.key)))
    times, found = series.time.stage(arrays[TIMETABLE])[::-1], []
    for number, cell in table.select(SHOWN, HISTORY).collect():
        labels = unpacked_history(bytes(cell), 1 + len(covariates(fitted)))[0, ::-1][:_HISTORY]
        found.append(np.column_stack([np.full(len(labels), number), times[: len(labels)], labels]))
    return np.concatenate(found)


def series_of(fitted: Fitted) -> Series:
    series = fitted.spec.series
    if not series or not series.horizon:
        raise FaStRError(
            "This model was fitted without horizon, so it has no series to forecast. Fit it "
            "again with one, such as horizon='13 weeks'."
        )
    return series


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


def future_rows(
    spark: SparkSession,
    fitted: Fitted,
    future: DataFrame | None,
    excluded: frozenset[str],
    shown: bool = False,
) -> DataFrame:
    """The keys, the time, `STEP`, and `future`'s columns. `shown` keeps a chart's series."""
    series, names = series_of(fitted), id_columns(len(series_of(fitted).key))
    lacking = [
        n
        for n in covariates(fitted, excluded)
        if future is None or not has_column(n, future.columns)
    ]
    if lacking:
        raise DataError(
            f"The forecast needs {', '.join(map(repr, lacking))} over the horizon. Give `future`, "
            "a table with them and the time or keys that they depend on."
        )
    table, time = files.level_table(spark, fitted, SERIES), series.time.variable.column
    keys, marks = [each.column for each in series.key], [SHOWN] if shown else []
    times = F.from_json(
        F.lit(str(future_times(series, fitted.spec.time_zone).tolist())), "array<double>"
    )
    grid = (_largest(table, names) if shown else table).select(*names, *marks, F.posexplode(times))
    step = (
        STEP
        if not has_column(STEP, [*keys, time, *(future.columns if future else [])])
        else "steps_ahead"
    )
    grid = grid.select(
        *(
            from_plain(F.col(own), kind).alias(name)
            for own, kind, name in zip(names, series.kinds, keys, strict=True)
        ),
        _as_time(F.col("col"), series.time.kind).alias(time),
        (F.col("pos") + 1).alias(step),
        *marks,
    )
    return grid if future is None else _with_covariates(fitted, series, grid, future)


def _with_covariates(
    fitted: Fitted, series: Series, grid: DataFrame, future: DataFrame
) -> DataFrame:
    def matched(frame: DataFrame) -> list[Column]:
        source, time = SparkColumns(frame, fitted.spec.time_zone, {}), series.time
        pairs = zip(series.key, series.kinds, strict=True)
        found = [source.key(*each) for each in pairs if has_column(each[0].column, future.columns)]
        if has_column(time.variable.column, future.columns):
            found.append(F.round(source.staged(time) * time.scale / series.step))
        return found

    on = matched(future)
    names = id_columns(len(on))
    others = [each for each in future.columns if not has_column(each, grid.columns)]
    table = future.select(
        *(each.alias(name) for each, name in zip(on, names, strict=True)),
        *(column(each).alias(f"c{n}") for n, each in enumerate(others)),
    )
    if not table.groupBy(*names).count().where("count > 1").isEmpty():
        raise DataError("`future` has several rows for one time of a series. Keep one of each.")
    joined = join_levels(grid, matched(grid), table, "fastr_future_", "left")
    return joined.toDF(*grid.columns, *others)
