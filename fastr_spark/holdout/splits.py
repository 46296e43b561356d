"""Which rows are held out: at random, or the latest ones.

The tests take NumPy arrays and Spark's columns alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastr_spark.model.arrays import Array

_DRAW_STEPS = 1 << 20


def is_drawn(draw: Any, share: float) -> Any:
    """Whether a random integer falls into a share of them. A larger share holds a smaller one."""
    return (draw % _DRAW_STEPS + _DRAW_STEPS) % _DRAW_STEPS < share * _DRAW_STEPS


@dataclass(frozen=True)
class TimeSplit:
    """A fit learns from the rows up to `origin`, and is judged on those from there to `end`."""

    origin: float
    end: float = np.inf

    def trains_on(self, time: Any) -> Any:
        return time <= self.origin

    def holds_out(self, time: Any) -> Any:
        return (time > self.origin) & (time <= self.end)


def last_stretches(times: Array, *, steps: int, count: int, gap: int) -> list[TimeSplit]:
    """Up to `count` splits of the rising `times`, the latest first.

    Their origins lie `gap` times apart, and each holds out up to `steps` of them. An origin lies
    half way between two times, so that a time which is a little off keeps its side.
    """
    after = np.append((times[:-1] + times[1:]) / 2, np.inf).tolist()
    lasts_known = len(times) - 1 - gap * np.arange(1, count + 1)
    return [
        TimeSplit(after[last], after[min(last + steps, len(times) - 1)])
        for last in lasts_known[lasts_known >= 0].tolist()
    ]


def last_share(
    share: float, *, quantiles: Callable[[Array], Array], last: float, resolution: float
) -> TimeSplit | None:
    """The split that holds out about the latest `share` of the rows.

    Many rows may have the `last` time, as those of a last month do. Then they are all held out,
    unless they are half of the rows, which allows no split. Times within `resolution` are equal.
    """
    start, median = quantiles(np.array([1 - share, 0.5])).tolist()
    before_last = last - resolution
    return TimeSplit(min(start, before_last)) if median < before_last else None
