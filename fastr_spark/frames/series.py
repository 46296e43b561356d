"""The series in the rows: their time step, and each row's neighbour for `ar1`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.formula.terms import MEAN, Key, Serial, key_text
from fastr_spark.frames.request import Request
from fastr_spark.frames.rows import Rows
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.profile import Profile
from fastr_spark.model.series import GAP, Series, before

DAY, MONTH = 86400.0, 30.4375
_MONTHS_A_STEP = (1, 2, 3, 4, 6, 12)
# Below the median, since series have gaps.
_USUAL_GAP = 0.3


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
        F.percentile_approx(F.when(gap > 0, gap), _USUAL_GAP),
        F.count(F.when(gap == 0, 1)),
        F.array(*(F.max(each) - F.min(each) for each in near)),
        *(F.bool_or(name) for name in gaps.columns[1:]),
    ).collect()[0]
    step = float(step or (units_a_day(kind) if kind in TIME_KINDS else 1))
    changing = tuple(key for key, each in zip(others, changed, strict=True) if each)
    days = step / units_a_day(kind)
    for months, spread in zip(_MONTHS_A_STEP * (kind in TIME_KINDS), spreads, strict=False):
        # Months differ in length, and periods of four weeks do not.
        differ = (spread or 0) > 0.5 * units_a_day(kind) or round(days) in (31, 92, 365, 366)
        if differ and abs(days - months * MONTH) < 2.6:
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


def find_series(rows: Rows, profile: Profile) -> Series | None:
    request, serial = rows.request, rows.request.formula.serial
    along: Serial | None = serial or request.along
    if not along:
        return None
    ids, time = [rows.source.key(each) for each in along.key], rows.number(along.time)
    others = {key: F.struct(*each) for key, each in rows.keys.items() if serial}
    found = spacing(rows.frame.where(rows.usable), time, rows.kinds[along.time.column], ids, others)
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
    kinds = tuple(rows.kinds[each.column] for each in along.key)
    return Series(
        profile.over_range(along.time), along.key, kinds, found.step, found.months, bool(serial)
    )


def neighbours(rows: Rows, series: Series, values: Mapping[str, Column]) -> dict[str, Column]:
    """The staged values of the row before, and the gap to it."""
    time, ids = rows.number(series.time.variable), [rows.source.key(each) for each in series.key]
    order = Window.partitionBy(*(ids or [F.isnull(time)])).orderBy(time)
    found = {
        before(name): F.coalesce(F.lag(each).over(order), each) for name, each in values.items()
    }
    return found | {GAP: F.coalesce((time - F.lag(time).over(order)) / series.step, F.lit(0.0))}
