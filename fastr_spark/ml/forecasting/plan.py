"""A plan, which users give as `future`: how its rows meet the series and the times ahead."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, warn
from fastr_spark.frames.columns import SparkColumns, column, number_array
from fastr_spark.frames.levels import join_levels
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import clocks
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.source import Source, has_column
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.periods import MONTH, units_a_day
from fastr_spark.model.series import Series

_ON_TIME = 0.02
"""Of a step."""
_STRAY = "fastr_off_time"


class Plan:
    """`times` are those to forecast, in the time's units."""

    def __init__(self, rows: DataFrame, series: Series, times: Array, zone: str) -> None:
        self.rows, self.series, self.times, self.zone = rows, series, times, zone
        self.has_time = has_column(series.time.variable.column, rows.columns)
        self.has_keys = bool(series.key) and all(
            has_column(each.column, rows.columns) for each in series.key
        )
        self.months = _calendar_months(series, times, zone)

    def _source(self, frame: DataFrame) -> SparkColumns:
        return SparkColumns(frame, self.zone, {})

    def _time(self, frame: DataFrame) -> Column:
        return self._source(frame).number(self.series.time.variable, self.series.time.kind)

    def _period(self, frame: DataFrame) -> Column:
        """A whole number for each step. A date belongs to the month or quarter that holds it."""
        time, kind = self._time(frame), self.series.time.kind
        if not self.months:
            return F.round((time - self.times[0]) / self.series.step)
        variable, zone, months, first = (
            self.series.time.variable,
            self.zone,
            self.months,
            self.times[:1],
        )

        def periods(source: Source) -> Array:
            return _periods(source.number(variable, kind), first, kind, zone, months)

        return self._source(frame).computed(periods)

    def _matched(self, frame: DataFrame) -> list[Column]:
        source, pairs = self._source(frame), zip(self.series.key, self.series.kinds, strict=True)
        keys = [source.key(*e) for e in pairs if has_column(e[0].column, self.rows.columns)]
        return [*keys, self._period(frame)] if self.has_time else keys

    def _is_ahead(self) -> Column:
        """Whether a row of the plan lies in the horizon."""
        if not self.has_time:
            return F.lit(True)
        last = round(np.ptp(self.times) / self.series.step)
        return self._period(self.rows).between(0, last)

    def _is_off_time(self) -> Column:
        if not self.has_time:
            return F.lit(False)
        time = self._time(self.rows)
        steps = (time - self.times[0]) / self.series.step
        is_between = F.lit(bool(self.months)) | (F.abs(steps - F.round(steps)) > _ON_TIME)
        return self._is_ahead() & is_between & ~F.array_contains(number_array(self.times), time)

    def series_ahead(self) -> DataFrame:
        """The id columns of its rows in the horizon. It must have all keys."""
        ids = self._source(self.rows).ids(self.series.key, self.series.kinds)
        named = [each.alias(name) for each, name in zip(ids, id_columns(len(ids)), strict=True)]
        return self.rows.where(self._is_ahead()).select(*named).dropna()

    def joined_to(self, grid: DataFrame) -> DataFrame:
        """The `grid` of series and times, with the plan's other columns."""
        on = self._matched(self.rows)
        names = id_columns(len(on))
        others = [each for each in self.rows.columns if not has_column(each, grid.columns)]
        # Other times may share a month, as those of a retail calendar do.
        rows = self.rows.where(self._is_ahead()) if self.months else self.rows
        table = rows.select(
            *(each.alias(name) for each, name in zip(on, names, strict=True)),
            *(column(each).alias(f"c{n}") for n, each in enumerate(others)),
            self._is_off_time().alias(_STRAY),
        )
        by_cell = table.groupBy(*names).agg(F.count("*").alias("rows"), F.max(_STRAY).alias(_STRAY))
        most_rows, is_off_time = by_cell.agg(F.max("rows"), F.max(_STRAY)).collect()[0]
        if (most_rows or 0) > 1:
            raise DataError("`future` has several rows for one time of a series. Keep one of each.")
        if is_off_time:
            match = "whose months hold it" if self.months else "that is nearest"
            warn(
                f"Some times in `future` are not those of the forecast. Each counts for the step "
                f"{match}. If you mean another, date the plan as the training rows are dated."
            )
        joined = join_levels(grid, self._matched(grid), table.drop(_STRAY), "fastr_future_", "left")
        return joined.toDF(*grid.columns, *others)


def _calendar_months(series: Series, times: Array, zone: str) -> int:
    """Those of a step. It is 0 for other steps, even if they have 30 days or 13 weeks."""
    if series.time.kind not in TIME_KINDS:
        return 0
    days = series.step / units_a_day(series.time.kind)
    months = round(days / MONTH)
    if abs(days / MONTH - months) >= 0.04 * months or (days % 1 == 0 and not series.months):
        return 0
    periods = _periods(times, times[:1], series.time.kind, zone, months)
    return months if np.array_equal(periods, np.arange(len(times))) else 0


def _periods(times: Array, first: Array, kind: str, zone: str, months: int) -> Array:
    """Counted from the step at `first`. A step that is dated late in its month ends with it."""
    micros = np.round(np.nan_to_num(np.append(times, first)) * (clocks.DAY / units_a_day(kind)))
    clock = micros.astype(np.int64)
    clock = clocks.to_clock(clock, zone) if kind == "timestamp" else clock
    days = (clock // clocks.DAY).astype("datetime64[D]")
    in_months = days.astype("datetime64[M]")
    is_late = (days[-1] - in_months[-1]).astype(int) > 20
    since = (in_months[:-1] - in_months[-1]).astype(int) + is_late * (months - 1)
    return np.where(np.isnan(times), np.nan, since // months)
