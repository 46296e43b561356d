"""The times at which a row can occur: opening hours, business days, a month's last weekday."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastr_spark.model.arrays import Array
from fastr_spark.model.columns import clocks
from fastr_spark.model.columns.inputs import TIME_KINDS

MOST_STEPS = 50_000
"""Of the past. Earlier rows are left out."""
USUAL_GAP = 0.3
"""The quantile of the gaps that counts as the step: below the median, since rows are missing."""
_MONTH_DAYS = 30.4375
# What each exception to a rule must gain in log likelihood, so that a few gaps make no rule.
_COST = 2.0
_RARE, _OFTEN = 0.25, 0.1


@dataclass(frozen=True)
class Timetable:
    """In the time's own units: days for dates, and seconds for timestamps."""

    past: Array
    future: Array
    is_uneven: bool
    """Whether many rows lie between these times."""

    @property
    def times(self) -> Array:
        return np.concatenate([self.past, self.future])

    @property
    def step(self) -> float:
        """The mean one if they are nearly even, as months are, and else the shortest."""
        gaps = np.diff(self.times)
        return float(gaps.mean() if gaps.max() < 1.3 * gaps.min() else np.quantile(gaps, 0.1))

    @property
    def pace(self) -> float:
        """The mean step."""
        return float(np.diff(self.times).mean())


def nearest(times: Array, values: Array) -> Array:
    """Each value's place among sorted `times`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, values)


def find_timetable(seen: Array, step: float, kind: str, zone: str, steps: int) -> Timetable:
    """`seen` are the rows' distinct times in order, and `step` is a usual gap within a series. The
    future has at least so many `steps`."""
    seen, day = seen[seen > seen[-1] - MOST_STEPS * step], 1.0 if kind == "date" else 86400.0
    if kind in TIME_KINDS and step > 0.9 * day:
        grid = _of_days(seen, step / day, kind, zone, steps)
    else:
        grid = _of_steps(seen, step, kind, zone, steps)
    distances = np.abs(grid[nearest(grid, seen)] - seen)
    is_uneven = bool(np.mean(distances > 0.15 * step) > _OFTEN)
    if not is_uneven:  # A rare Saturday gets a time of its own.
        grid = np.union1d(grid, seen[distances > 0.5 * step])
    first, last = nearest(grid, seen[[0, -1]])
    return Timetable(grid[first : last + 1], grid[last + 1 :], is_uneven)


def _to_clock(times: Array, kind: str, zone: str) -> Array:
    micros = np.round(times * (clocks.DAY if kind == "date" else clocks.SECOND)).astype(np.int64)
    return clocks.to_clock(micros, zone) if kind == "timestamp" else micros


def _from_clock(clock: Array, kind: str, zone: str) -> Array:
    micros = clocks.to_instants(clock, zone) if kind == "timestamp" else clock
    return micros / (clocks.DAY if kind == "date" else clocks.SECOND)


def _rule(labels: Array, is_seen: Array, is_past: Array) -> tuple[Array, float]:
    """Where the label is one that rows usually have, and the cost of explaining the gaps so."""
    _, labels = np.unique(labels, return_inverse=True)
    hits, tries = (np.bincount(labels, each) for each in (is_seen & is_past, is_past))
    shares = hits / np.maximum(tries, 1)
    occurs = shares > _RARE * hits @ shares / max(hits.sum(), 1)
    exceptions = min(np.sum(occurs), np.sum(~occurs & (tries > 0)))
    occurs |= (tries == 0) & (np.sum(occurs) > exceptions)
    cost = (_COST + np.log(len(tries))) * exceptions
    for side in (occurs, ~occurs):
        hit, total = hits[side].sum(), max(tries[side].sum(), 1)
        cost += total * (special.entr(hit / total) + special.entr(1 - hit / total))
    return occurs[labels], float(cost)


def _of_steps(seen: Array, step: float, kind: str, zone: str, steps: int) -> Array:
    """Even steps, without the hours and weekdays at which no rows come."""
    gaps = np.diff(seen)
    if kind in ("float", "decimal") and (usual := np.abs(gaps / step - 1) < 0.15).any():
        step = float(gaps[usual].mean())  # Times such as 2001.083 are rounded, and so is a gap.
    turn = 7 * 86400 / step if kind in TIME_KINDS else 7
    ahead = int(min(8 * steps + 2 * turn, 20 * MOST_STEPS))
    numbers = np.arange(-round((seen[-1] - seen[0]) / step), ahead)
    grid, rules = seen[-1] + step * numbers, [numbers % 7]
    if kind in TIME_KINDS:
        # Steps of several hours may follow the local clock through daylight saving.
        local = _to_clock(seen[-1:], kind, zone) + round(step * clocks.SECOND) * numbers
        local = np.unique(_from_clock(local, kind, zone))
        if step > 3600 and np.isin(seen, local).sum() >= np.isin(seen, grid).sum():
            grid = local
        days, hours = np.divmod(_to_clock(grid, kind, zone), clocks.DAY)
        rules = [hours, days % 7, days % 7 * clocks.DAY + hours]
    is_seen, kept = np.zeros(len(grid), bool), np.ones(len(grid), bool)
    is_seen[nearest(grid, seen)] = True
    for labels in rules:
        given = is_seen[kept], grid[kept] <= seen[-1]
        (occurs, cost), plain = _rule(labels[kept], *given), _rule(0 * labels[kept], *given)[1]
        if cost < plain and np.sum(occurs & ~given[1]) >= steps:
            kept[kept] = occurs
    return np.asarray(grid[kept])


def _of_days(seen: Array, step: float, kind: str, zone: str, steps: int) -> Array:
    seen_days, hours = np.divmod(_to_clock(seen, kind, zone), clocks.DAY)
    # Whole months, since some rules count from a month's start or end.
    days = np.arange(seen_days[0] - 31, seen_days[-1] + int((steps + 2) * max(2 * step, 7)) + 62)
    is_seen, is_past = np.isin(days, seen_days), (days >= seen_days[0]) & (days <= seen_days[-1])
    rules = [_rule(each, is_seen, is_past) for each in _day_labels(days, seen_days, step)]
    usable = [each for each in rules if np.sum(each[0] & (days > seen_days[-1])) >= steps]
    occurs = min(usable, key=lambda each: each[1])[0]
    # Series that are each a week apart may start on different days. Their step still holds.
    if np.mean(np.diff(days[occurs])) < 0.7 * step:
        occurs = (days - seen_days[-1]) % max(round(step), 1) == 0
    return _from_clock(days[occurs] * clocks.DAY + hours[-1], kind, zone)


def _day_labels(days: Array, seen: Array, step: float) -> Iterator[Array]:
    """One array for each kind of rule. Of equally good ones, the earliest is taken."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    first, after = (each.astype("datetime64[D]").astype(np.int64) for each in (months, months + 1))
    since, until, weekday = days - first, after - 1 - days, (days + 3) % 7
    month = months.astype(np.int64) % max(round(step / _MONTH_DAYS), 1)
    usual = np.bincount(since[np.isin(days, seen)]).argmax()
    dates, starts, ends = (each.astype("datetime64[D]") for each in (days, first, after))
    within = [
        until == 0,
        since == np.minimum(usual, since + until),
        np.where(until, since, -1),
        np.where(weekday < 5, np.busday_count(starts, dates), -1),
        np.where(weekday < 5, np.busday_count(dates, ends), -1),
        since // 7 * 7 + weekday,
        until // 7 * 7 + weekday,
    ]
    is_monthly = round(step) % 7 != 0 or len(set(np.diff(seen))) > 1
    monthly = [100 * month + each for each in within] if step > 4 else []
    yield from monthly if is_monthly else []
    yield from (days % each for each in (max(round(step), 1), 7, 14))
    yield from [] if is_monthly else monthly
