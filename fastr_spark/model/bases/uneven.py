"""What a plain `s(x)` becomes where evenly spaced knots would leave most rows in one interval."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.cubic_regression import CubicRegression
from fastr_spark.model.columns.profile import Moments, Values

_PARTS = 40
_TAIL = np.array([0.001, 0.003, 0.01])
# Crowded: nine tenths of the rows fit into this share of the range.
_CROWDED = 0.25
_WIDEST_COUNTED = 100


@dataclass(frozen=True)
class UnevenSpline(CubicRegression):
    """As in a P-spline, a bend costs the same in a wide interval as in a narrow one."""

    stored = "UnevenSpline input knots"

    def _interval_weights(self) -> Array:
        widths = np.diff(self.knots)
        # Past that, an interval is the void before a far value, where the curve may do as it must.
        return np.minimum(widths, _WIDEST_COUNTED * np.median(widths) / self.size) ** 3


def may_be_crowded(moments: Moments) -> bool:
    return 0 < moments.sd < 0.8 * _CROWDED * (moments.high - moments.low)


def _quantiles(values: Values, shares: Array) -> Array:
    reached = np.cumsum(values.weights) / values.weights.sum()
    places = np.searchsorted(reached, shares - 1e-9)
    places = np.where(shares < 1, places, len(reached))
    return values.points[np.minimum(places, len(reached) - 1)]


def uneven_knots(values: Values, size: int) -> Array | None:
    """None if even ones will do. Else they mostly follow the rows, and a little the axis."""
    gaps = np.diff(_quantiles(values, np.linspace(0, 1, _PARTS + 1)))
    crowded = np.sort(gaps)[: 9 * _PARTS // 10].sum() < _CROWDED * gaps.sum()
    if not crowded or np.diff(values.points).min() > gaps.sum() / (3 * size):
        return None
    shares = np.unique([*np.linspace(0, 1, _PARTS + 1), *_TAIL, *(1 - _TAIL)])
    points = _quantiles(values, shares)
    widths = np.diff(points)
    usual = np.median(widths[widths > 0])
    claims = np.diff(shares) ** 0.7 * np.minimum(widths, 1e3 * usual) ** 0.3
    ends = np.concatenate([[0], claims.cumsum()])
    wanted = np.linspace(0, ends[-1], size)
    knots = np.interp(wanted, ends, points)
    # A knot within a void is wasted, so each moves to the value at or below it, if that is free.
    below = values.points[np.searchsorted(values.points, knots, "right") - 1]
    knots[1:] = np.where(below[1:] > knots[:-1], below[1:], knots[1:])
    return np.concatenate([values.points[:1], knots[1:-1], values.points[-1:]])
