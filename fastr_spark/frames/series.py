"""The series in the rows: their time step, and each row's neighbour for `ar1`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.formula.terms import MEAN, Expression, Key, Serial, Variable, key_text
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.scan.rows import Rows
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.plain import kept, to_numpy
from fastr_spark.model.columns.profile import Profile
from fastr_spark.model.columns.source import Source
from fastr_spark.model.periods import MONTH, units_a_day
from fastr_spark.model.series import GAP, Series, before
from fastr_spark.model.timetable import USUAL_GAP

_MONTHS_A_STEP = (1, 2, 3, 4, 6, 12)
_MOST_GAPS = 20_000


@dataclass(frozen=True)
class Spacing:
    step: float
    months: int
    ties: int
    """Rows at the time of the row before."""
    changing: tuple[Key, ...]
    """The other keys that change within a series."""


class Neighbours:
    """Gives each row the one before it. The rows are those of `in_series`, a batch at a time."""

    def __init__(self) -> None:
        self.last: list[pa.Array] | None = None

    def of(
        self, ids: Sequence[pa.Array], columns: Sequence[pa.Array]
    ) -> tuple[Array, list[pa.Array]]:
        """Which rows go on with a series, and each column moved down by a row."""
        every, count = [*ids, *columns], len(columns[0])
        if not count:
            return np.zeros(0, bool), list(columns)
        pairs = zip(self.last or [each[:1] for each in every], every, strict=True)
        moved = [pa.concat_arrays([last, each[:-1]]) for last, each in pairs]
        follows = np.ones(count, bool)
        follows[0], self.last = self.last is not None, [each[-1:] for each in every]
        for one, other in zip(ids, moved, strict=False):
            follows &= to_numpy(pc.equal(one, other))
        return follows, moved[len(ids) :]


def counted_gaps(*parts: Array) -> Array:
    """(2, distinct), from lines of gaps and their counts. Very many are rounded."""
    gaps, counts = np.hstack(parts)
    if len(np.unique(gaps)) > _MOST_GAPS:
        fractions, exponents = np.frexp(gaps)
        gaps = np.ldexp(np.round(fractions * 1024) / 1024, exponents)
    distinct, places = np.unique(gaps, return_inverse=True)
    return np.stack([distinct, np.bincount(places, counts, len(distinct))])


def spacing(
    scan: Scan,
    along: Serial,
    derived: Mapping[str, Expression],
    is_used: Callable[[Source], Array],
    others: Sequence[Key] = (),
) -> Spacing:
    """`scan` is `in_series`."""

    def of_part(part: Part) -> tuple[Array, set[Variable]]:
        neighbours, counted, changed = Neighbours(), np.zeros((2, 0)), set()
        watched = list(dict.fromkeys(each for key in others for each in key))
        for source in part.sources(derived):
            used = is_used(source)
            ids = [kept(each, used) for each in source.ids(along.key)]
            columns = [pa.array(source.number(along.time)), *source.ids(tuple(watched))]
            time, *values = (kept(each, used) for each in columns)
            follows, (earlier, *befores) = neighbours.of(ids, [time, *values])
            gaps = (to_numpy(time) - to_numpy(earlier))[follows]
            counted = counted_gaps(counted, np.stack([gaps, np.ones(len(gaps))]))
            for variable, now, last in zip(watched, values, befores, strict=True):
                if np.any(follows & to_numpy(pc.not_equal(now, last))):
                    changed.add(variable)
        return counted, changed

    (gaps, rows), changed = scan.reduce(
        of_part, lambda a, b: (counted_gaps(a[0], b[0]), a[1] | b[1])
    )
    kind = scan.snapshot.kinds.get(along.time.column, "float")
    ties, reached = int(rows[gaps == 0].sum()), rows[gaps > 0].cumsum()
    step = gaps[gaps > 0][np.searchsorted(reached, USUAL_GAP * reached[-1])] if len(reached) else 0
    step = float(step or (units_a_day(kind) if kind in TIME_KINDS else 1))
    changing = tuple(key for key in others if not changed.isdisjoint(key))
    days = step / units_a_day(kind)
    for months in _MONTHS_A_STEP:
        near = gaps[np.abs(gaps / units_a_day(kind) - months * MONTH) < 2.6]
        # Months differ in length, and periods of four weeks do not.
        differ = (np.ptp(near) if len(near) else 0) > 0.5 * units_a_day(kind) or round(days) in (
            31,
            92,
            365,
            366,
        )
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


def find_series(scan: Scan, request: Request, profile: Profile) -> Series | None:
    """`scan` is `in_series`, if the request has any."""
    serial, along = request.formula.serial, request.series
    if not along:
        return None
    keys, derived = request.formula.keys if serial else [], request.formula.derived
    found = spacing(scan, along, derived, lambda source: Rows(source, request).usable, keys)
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


def with_rows_before(
    values: Mapping[str, Array], rows: Rows, series: Series, neighbours: Neighbours
) -> dict[str, Array]:
    """The staged values of each usable row's predecessor, and the gap to it. A series's first row
    has its own."""
    times = kept(rows.source.number(series.time.variable), rows.usable)
    own = [times, *values.values()]
    follows, moved = neighbours.of(rows.usable_ids(series.key), [*map(pa.array, own)])
    earlier, *others = (np.where(follows, to_numpy(a), b) for a, b in zip(moved, own, strict=True))
    gaps = ((times - earlier) / series.step).astype(np.float32)
    return dict(zip(map(before, values), others, strict=True)) | {GAP: gaps}
