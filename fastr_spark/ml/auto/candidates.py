"""The terms worth trying, from a few aggregates of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.cluster import preflight
from fastr_spark.errors import DataError
from fastr_spark.formula.parser import shorthand
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import Serial, Variable
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.scan.ordering import in_series
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.series import DAY, Spacing, spacing, units_a_day
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.ml.auto.horizon import plan_times
from fastr_spark.ml.auto.periods import calendar_periods, periods_in, season_pair
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.coding import CATEGORY_KINDS
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.timetable import MOST_STEPS, Timetable
from fastr_spark.storage.locations import Location

_MOST_STEPS = 20_000
_FINE_TREND, _COARSE_TREND = 60, 20
_RECENT_TURNS = 5
_REPEATS, _SPARSE = 1.5, 0.2
_EPOCH_UNITS = {(1e8, 1e10): DAY, (1e11, 1e13): 1000 * DAY}


@dataclass(frozen=True)
class Candidate:
    """A formula, of whose terms the `optional` ones may be dropped."""

    start: str
    optional: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return " + ".join((self.start, *self.optional))


def scan_of(frame: DataFrame, names: Sequence[str], time_zone: str, folder: Location) -> Scan:
    """Of one copy of these columns, so that every trial sees the same rows."""
    slots = preflight.describe(frame.sparkSession, None).slots
    return Scan(Snapshot.take(frame, names, folder), time_zone, slots)


@dataclass
class Panel:
    """The shorthand's columns."""

    source: SparkColumns
    scan: Scan
    """Of the same rows."""
    label: str
    keys: list[str]
    time: str | None
    ids: list[Column] = field(init=False)

    def __post_init__(self) -> None:
        self.ids = [self.source.key(Variable(each)) for each in self.keys]

    @property
    def when(self) -> Column:
        return self.source.number(Variable(str(self.time)))

    @property
    def kind(self) -> str:
        return self.source.kind(str(self.time))

    @cached_property
    def rows(self) -> DataFrame:
        names = filter(None, [self.label, *self.keys, self.time])
        return self.source.frame.where(self.source.is_complete(names))

    @cached_property
    def span(self) -> tuple[float, float]:
        first, last = self.rows.agg(F.min(self.when), F.max(self.when)).collect()[0]
        return first or 0.0, last or 0.0

    @cached_property
    def spacing(self) -> Spacing:
        along, derived = (
            Serial(Variable(str(self.time)), tuple(map(Variable, self.keys))),
            self.source.derived,
        )
        names, folder = [self.label, *self.keys, along.time.column], self.scan.snapshot.folder
        if not self.scan.rows:
            return Spacing(1.0, 0, 0, ())
        scan = in_series(self.scan, along, derived, folder.parent / "series")
        return spacing(
            scan,
            along,
            derived,
            lambda rows: ~np.any([rows.plain(n).missing for n in names], axis=0),
        )

    def timetable(self, horizon: str | float) -> tuple[Timetable, list[str]]:
        """As `plan_times` gives it."""
        latest = self.rows.select(self.when.alias("time")).distinct().orderBy(F.desc("time"))
        seen = np.array(latest.limit(4 * MOST_STEPS).collect(), float).reshape(-1)[::-1]
        if not len(seen):
            raise DataError("No rows are left to fit: the data is empty, or each row has a null.")
        return plan_times(seen, self.spacing.step, self.kind, self.source.time_zone, horizon)

    def count_distinct(self, *groups: list[Column]) -> list[int]:
        """The rows, and then each group of columns' values, roughly."""
        counts = (F.hll_sketch_estimate(F.hll_sketch_agg(F.xxhash64(*each))) for each in groups)
        return list(self.rows.agg(F.count(F.lit(1)), *counts).collect()[0])

    @cached_property
    def periods(self) -> dict[str, float]:
        """Each one's text in a formula, and its steps."""
        step, (first, last) = self.spacing.step, self.span
        if self.kind in TIME_KINDS:
            return calendar_periods(self.kind, step, last - first)
        place = F.round((last - self.when) / step).cast("long").alias("place")
        means = self.rows.groupBy(place).agg(F.avg(self.source.label(Roles(self.label))))
        found: Array = np.array(means.where(F.col("place") < _MOST_STEPS).collect()).reshape(-1, 2)
        values = np.full(int(found[:, 0].max(initial=0)) + 1, np.nan)
        values[found[:, 0].astype(int)] = found[:, 1]
        return {f"{each * step:.6g}": float(each) for each in periods_in(values)}

    def spreads_with_its_mean(self) -> bool:
        """Whether the label is an amount whose series vary in proportion to their size."""
        label = self.source.label(Roles(self.label))
        series = self.rows.groupBy(*self.ids).agg(
            F.min(label).alias("low"),
            F.log(F.avg(label)).alias("x"),
            F.log(F.stddev_pop(label)).alias("y"),
        )
        x = F.when(F.col("y").isNotNull(), F.col("x"))
        low, across, within, both = series.agg(
            F.min("low"), F.var_pop(x), F.var_pop("y"), F.covar_pop(x, "y")
        ).collect()[0]
        if low is None or low < 0 or (across or 0) < 0.5**2:
            return False
        return bool(both > 0.4 * across and both * both > 0.6 * across * within)


def for_forecasts(panel: Panel, may_be_serial: bool, covariates: Sequence[str]) -> str:
    """The formula where the filters cannot be used. Series borrow from all others, and within their
    key's last column. A second one would cross two wide keys, which takes many times as long."""
    time, names = str(panel.time), [quote(each) for each in panel.keys]
    listed = ", ".join(names)
    own = listed if len(names) == 1 else f"({listed})"
    _, series, items = panel.count_distinct(panel.ids, panel.ids[-1:]) if names else (0, 1, 1)
    groups = names[-1:] if series > _REPEATS * items else []
    alone, by_own = ([own], f", by={own}") if names else ([], "")
    knots = _FINE_TREND if series <= switches.FEW_SERIES else _COARSE_TREND
    start = [f"trend({quote(time)}, k={knots})", *(f"fac({e})" for e in (*groups, listed) if e)]
    start += [f"vc(trend({quote(time)}), by={each})" for each in alone]
    if may_be_serial and not panel.spacing.ties:
        start.append(f"ar1({quote(time)}{by_own})")
    optional = [*covariates]
    for period, steps in panel.periods.items():
        fine, coarse = season_pair(time, period, steps)
        optional += [fine, *(f"vc({fine}, by={each})" for each in groups)]
        optional += [f"vc({coarse}, by={each})" for each in alone]
    # Seasons change. The shortest has had turns enough to show how it has been lately.
    period, steps = min(panel.periods.items(), key=lambda pair: pair[1], default=("", np.inf))
    lately, (first, last) = _RECENT_TURNS * steps * panel.spacing.step, panel.span
    if 2 * lately < last - first and series <= switches.FEW_SERIES:
        t, season = quote(time), season_pair(time, period, steps)[1]
        span = np.format_float_positional(lately, 4, fractional=False, trim="-")
        recency = f"exp(pmin({t} - max({t}), 0)/{span})"
        optional.append(f"vc({season}{by_own}, times={recency})")
    return f"{quote(panel.label)} ~ " + " + ".join([*start, *optional])


def covariate_terms(panel: Panel, names: Sequence[str]) -> list[str]:
    """A number with many values gets a curve, and a category an effect for each level."""
    if not names:
        return []
    _, *counts = panel.count_distinct(*([panel.source.key(Variable(each))] for each in names))
    forms = (
        "fac({})" if panel.source.kind(name) in CATEGORY_KINDS else "s({})" if count > 10 else "{}"
        for name, count in zip(names, counts, strict=True)
    )
    return [form.format(quote(name)) for form, name in zip(forms, names, strict=True)]


def for_ratings(panel: Panel, implicit: bool, further: Sequence[str]) -> list[Candidate]:
    """Equation 4, with what the shape of the data suggests."""
    (user, item), ids, day = map(quote, panel.keys), panel.ids, _day(panel)
    days = [ids[0], day[1]] if day else ids
    rows, users, items, pairs, visits = panel.count_distinct(ids[:1], ids[1:], ids, days)
    optional = [*further]
    optional += [f"fac({user}, {item})"] if rows > _REPEATS * pairs else []
    optional += [f"fac({user}, {day[0]})"] if day and rows > _REPEATS * visits else []
    if panel.time and rows > _REPEATS * pairs:
        for period, steps in panel.periods.items():
            season = season_pair(panel.time, period, steps)[1]
            optional += [season, f"vc({season}, by={item})", f"vc({season}, by=({user}, {item}))"]
    # Who met whom tells about a level only if it has few rows of its own.
    informs = rows < _SPARSE * users * items
    starts = (
        shorthand(panel.label, panel.keys[0], panel.keys[1], panel.time, each)
        for each in sorted({implicit, implicit or informs})
    )
    return [Candidate(each, tuple(optional)) for each in starts]


def _day(panel: Panel) -> tuple[str, Column] | None:
    """A key for the day, as text and as a column. Whole numbers that are no epoch are days."""
    if not panel.time:
        return None
    (first, last), name = panel.span, quote(panel.time)
    lengths = [each for (low, high), each in _EPOCH_UNITS.items() if low < first <= last < high]
    length = units_a_day(panel.kind) if panel.kind in TIME_KINDS else max(lengths, default=1.0)
    if length > 1:
        return f"floor({name}/{length:.0f})", F.floor(panel.when / length)
    return (name, panel.when) if panel.kind in ("date", "integer") else None
