"""The seasons that a time column may have."""

import numpy as np

from fastr_spark.formula.syntax import quote
from fastr_spark.frames.series import units_a_day
from fastr_spark.model.arrays import Array

_LONGEST_PERIOD, _MOST_PERIODS = 400, 2
# A period must explain this share of the steps' variance, beyond what BIC asks.
_LEAST_SHARE = 0.1
_MOST_SHARED_KNOTS, _MOST_OWN_KNOTS = 53, 24


def _season(time: str, period: str, steps: float, most: int) -> str:
    return f"season({quote(time)}, period={period}, k={int(np.clip(round(steps), 4, most))})"


def season_pair(time: str, period: str, steps: float) -> tuple[str, str]:
    """A fine basis for all rows together, and a coarser one for single levels."""
    own = _MOST_OWN_KNOTS if steps <= 100 or period != '"year"' else 12
    return _season(time, period, steps, _MOST_SHARED_KNOTS), _season(time, period, steps, own)


def calendar_periods(kind: str, step: float, span: float) -> dict[str, float]:
    """Those with at least two steps in them and more than a turn in the data, with their steps."""
    day = units_a_day(kind)
    lengths = {'"day"': day, '"week"': 7 * day, '"year"': 365.25 * day}
    return {
        name: length / step
        for name, length in lengths.items()
        if length > 1.9 * step and span > 1.25 * length
    }


def periods_in(values: Array) -> list[int]:
    """In steps, the strongest first. `values` has one number a step, or NaN."""
    changes, found = np.diff(values), []
    places = np.flatnonzero(np.isfinite(changes))
    changes = changes[places] - (changes[places].mean() if len(places) else 0)
    for _ in range(_MOST_PERIODS):
        count, total = len(changes), float(changes @ changes)
        best, left = 0.0, None
        for period in range(2, min(int(count / 2.5), _LONGEST_PERIOD) + 1):
            phases = places % period
            means = np.bincount(phases, changes) / np.maximum(np.bincount(phases), 1)
            rest = changes - means[phases]
            share = max(rest @ rest, 1e-12 * total) / max(total, 1e-300)
            gain = -count * np.log(max(share, 1e-12)) - (period - 1) * np.log(count)
            if total and gain > best and share < 1 - _LEAST_SHARE:
                best, left, chosen = gain, rest, period
        if left is None:
            break
        found.append(chosen)
        changes = left
    return found
