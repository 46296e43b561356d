"""What earlier stretches of time were like, if they are as long as that of tonight's new rows.

Their range says how far a night may differ by weekday, season and chance alone.
"""

from dataclasses import dataclass

import numpy as np

from fastr_spark.ml.drift.night import Night
from fastr_spark.model.arrays import Array

STRETCHES = 28
"""For daily rows, that is each weekday four times."""
_YEAR = {"date": 365.25, **dict.fromkeys(("timestamp", "timestamp_ntz"), 365.25 * 86400)}
_FEASTS_MOVE = 8 / 365
_LEAST_SHARE_OF_A_BIN, _LEAST_STRETCHES = 0.85, 4


@dataclass(frozen=True)
class Stretches:
    length: float
    rows: Array
    label_sizes: Array


def earlier_stretches(night: Night) -> Stretches | None:
    """The latest ones, and those around a year ago. None if the past is too short or coarse."""
    timeline, axis, times = night.before.timeline, night.boundary.axis, night.new.times
    if not (axis and times) or len(timeline) <= _LEAST_STRETCHES:
        return None
    gap = float(np.median(np.diff(timeline[-STRETCHES:, 0])))
    # A pause before the new rows, as over a holiday, is no part of their stretch.
    length = min(times.high - night.boundary.end, times.high - times.low + gap)
    if length < _LEAST_SHARE_OF_A_BIN * gap:
        return None
    bins = round(length / gap)

    def ending(first: float, last: float) -> Array:
        return _windows(timeline, (bins - 0.5) * gap, first, last) * [length / bins / gap, 1]

    end = timeline[-1, 0]
    found = ending(end - STRETCHES * length, end)
    if len(found) < _LEAST_STRETCHES:
        return None
    if year := _YEAR.get(axis.kind):
        then, leeway = times.high - year, _FEASTS_MOVE * year
        season = ending(then - leeway, then + leeway)
        lead = ending(end - year - STRETCHES * length, end - year)
        if len(lead) and np.median(lead, axis=0).all():
            growth = np.median(found, axis=0) / np.median(lead, axis=0)
            found = np.vstack([found, season * growth])
    return Stretches(length, *found.T)


def _windows(timeline: Array, reach: float, first: float, last: float) -> Array:
    """(windows, 2): the rows and the mean label size, up to each bin from `first` to `last`."""
    times = timeline[:, 0]
    sums = np.vstack([[0, 0], np.cumsum(timeline[:, 1:], axis=0)])
    ends = np.flatnonzero((times >= first) & (times <= last) & (times - reach > times[0]))
    rows, sizes = (sums[ends + 1] - sums[np.searchsorted(times, times[ends] - reach)]).T
    return np.column_stack([rows, sizes / rows])
