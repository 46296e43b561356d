"""The series in the rows: their time step, and each row's neighbour for `ar1`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.formula.terms import MEAN, Key, Serial, Variable, key_text
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.frames.scan.writing import write_rows
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.plain import kept
from fastr_spark.model.columns.profile import Profile
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.series import GAP, Series, before
from fastr_spark.model.timetable import USUAL_GAP
from fastr_spark.storage.locations import Location

DAY, MONTH = 86400.0, 30.4375
_MONTHS_A_STEP = (1, 2, 3, 4, 6, 12)
_TIME = "series_time"


@dataclass(frozen=True)
class Spacing:
    step: float
    months: int
    ties: int
    """Rows at the time of the row before."""
    changing: tuple[Key, ...]
    """The other keys that change within a series."""


def units_a_day(kind: str) -> float:
    return 1.0 if kind == "date" else DAY


def spacing(
    frame: DataFrame, time: Column, kind: str, ids: Sequence[Column], others: Mapping[Key, Column]
) -> Spacing:
    order = Window.partitionBy(*(ids or [F.isnull(time)])).orderBy(time)
    changes = [
        (each != F.lag(each).over(order)).alias(f"c{n}") for n, each in enumerate(others.values())
    ]
    gaps, gap = frame.select((time - F.lag(time).over(order)).alias(GAP), *changes), F.col(GAP)
    near = [F.when(F.abs(gap / units_a_day(kind) - n * MONTH) < 2.6, gap) for n in _MONTHS_A_STEP]
    step, ties, spreads, *changed = gaps.agg(
        F.percentile_approx(F.when(gap > 0, gap), USUAL_GAP),
        F.count(F.when(gap == 0, 1)),
        F.array(*(F.max(each) - F.min(each) for each in near)),
        *(F.bool_or(name) for name in gaps.columns[1:]),
    ).collect()[0]
    step = float(step or (units_a_day(kind) if kind in TIME_KINDS else 1))
    changing = tuple(key for key, each in zip(others, changed, strict=True) if each)
    days = step / units_a_day(kind)
    for months, spread in zip(_MONTHS_A_STEP, spreads, strict=True):
        # Months differ in length, and periods of four weeks do not.
        differ = (spread or 0) > 0.5 * units_a_day(kind) or round(days) in (31, 92, 365, 366)
        if kind in TIME_KINDS and differ and abs(days - months * MONTH) < 2.6:
            return Spacing(months * MONTH * units_a_day(kind), months, ties, changing)
    return Spacing(step, 0, ties, changing)


def check_serial(request: Request) -> None:
    serial, roles = request.formula.serial, request.roles
    if not serial:
        return
    problems = {
        "family gaussian with its identity link. For counts, add vc(trend(t), by=g)": (
            request.family.family.name != "gaussian" or not request.family.additive
        ),
        "solver='newton'": request.settings.solver != "newton",
        "rows without weights": roles.weight,
        "a model without a formula for the scale": any(
            term.parameter != MEAN for term in request.formula.terms
        ),
    }
    for needed, lacking in problems.items():
        if lacking:
            raise FaStRError(f"{serial} needs {needed}.")


def series_columns(rows: Rows, time: Variable, key: Key) -> dict[str, Any]:
    """The exact time and the ids of the usable rows, for Spark to order them by."""
    ids = dict(zip(_series_ids(key), rows.usable_ids(key), strict=True))
    return {_TIME: kept(rows.source.number(time), rows.usable), **ids}


def _series_ids(key: Key) -> list[str]:
    return [f"series_{name}" for name in id_columns(len(key))]


def find_series(scan: Scan, request: Request, profile: Profile, folder: Location) -> Series | None:
    serial = request.formula.serial
    along: Serial | None = serial or request.along
    if not along:
        return None
    keys = request.formula.keys if serial else []
    parts = {part: f"part{n}" for n, part in enumerate(part for key in keys for part in key)}

    def columns(rows: Rows) -> dict[str, Any]:
        others = zip(parts.values(), rows.usable_ids(tuple(parts)), strict=True)
        return series_columns(rows, along.time, along.key) | dict(others)

    found = spacing(
        write_rows(scan, request, columns, folder).frame(scan.spark),
        F.col(_TIME),
        profile.kinds[along.time.column],
        [*map(F.col, _series_ids(along.key))],
        {key: F.struct(*(parts[each] for each in key)) for key in keys},
    )
    folder.remove()
    if serial and found.ties:
        raise DataError(
            f"{serial} needs one row at each time of a series, but {found.ties:,} rows repeat a "
            "time. Name all the series's keys in by=, or aggregate those rows."
        )
    if found.changing:
        raise DataError(
            f"{serial} needs each level term's key to stay the same along a series, and "
            f"{key_text(found.changing[0])} changes. Add it to by=, or write it as a season, a "
            "smooth or factor()."
        )
    kinds = tuple(profile.kinds[each.column] for each in along.key)
    return Series(
        profile.over_range(along.time), along.key, kinds, found.step, found.months, bool(serial)
    )


def neighbours(frame: DataFrame, series: Series, values: Sequence[str]) -> DataFrame:
    """In place of `series_columns`: the staged values of the row before, and the gap to it."""
    time, ids = F.col(_TIME), _series_ids(series.key)
    order = Window.partitionBy(*([*map(F.col, ids)] or [F.isnull(time)])).orderBy(time)
    found = {before(name): F.coalesce(F.lag(name).over(order), F.col(name)) for name in values}
    gap = F.coalesce((time - F.lag(time).over(order)) / series.step, F.lit(0.0))
    return frame.withColumns(found | {GAP: gap.cast("float")}).drop(_TIME, *ids)
