"""The panel's total over time, which a model stores if its waves take the season's place."""

from dataclasses import replace

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.timetable import nearest
from fastr_spark.train.series.design import Design
from fastr_spark.train.series.waves import has_moving_waves


def sums_on(past: Array, times: Array, sums: Array) -> Array:
    """(2, past times), from the `sums` (2, times) of labels and of sizes."""
    is_inside = times >= past[0]
    places = nearest(past, times[is_inside])
    return np.stack([np.bincount(places, each[is_inside], len(past)) for each in sums])


def extended(stored: Array, added: Array) -> Array:
    """Both are (2, past times). Each time keeps the sums that cover more of the panel."""
    return np.where(added[1] >= stored[1], added, stored)


def needs_waves(design: Design, sums: Array) -> bool:
    if not design.multiplies or len(design.cycles) != 1 or not sums[0].any():
        return False
    return has_moving_waves(_total(sums), design.cycles[0], design.horizon)


def with_waves(design: Design, sums: Array | None) -> Design:
    return design if sums is None else replace(design, wave=_total(sums))


def _total(sums: Array) -> Array:
    """Over the sizes, so that series that come and go do not move it."""
    known = np.flatnonzero(sums[1] > 0)
    return np.interp(np.arange(sums.shape[1]), known, sums[0, known] / sums[1, known])
