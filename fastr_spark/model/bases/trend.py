"""`trend(t)`: a level that walks at random, plus a slope that does so and fades."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fastr_spark.formula.terms import TREND, Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import Spline
from fastr_spark.model.columns.profile import Moments, Profile

_FADING = 0.2
"""The time in which a slope fades by a factor of e, as a share of the training range."""
_SLOPE_KNOTS = 6
# The last slope is taken over at least so many steps, and this share of the range.
_SLOPE_STEPS, _SLOPE_SPAN = 4, 0.1


@dataclass(frozen=True)
class Trend(Spline):
    """The mean of two broken lines, whose knots crowd towards the end of the data. Past the end the
    first stays level and the second goes on along its fading slope.

    With `shocks`, a third line takes what all rows of one time share and the next time forgets,
    such as the weather. Many series together would otherwise read each shock as a new level.
    """

    level_knots: tuple[float, ...]
    slope_knots: tuple[float, ...]
    shocks: bool = False
    adjacent = 2
    code = TREND
    stored = "Trend input level_knots slope_knots shocks"
    may_be_stiff = False

    @classmethod
    def needs_values(cls, margin: Margin, moments: Moments) -> bool:
        return True

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> Spline:
        axis = profile.over_range(margin.variable)
        gaps = np.diff(profile.values[margin.variable].points) / axis.scale
        step = max(float(np.median(gaps)) if len(gaps) else 1.0, 1e-3)
        last_slope = max(_SLOPE_STEPS * step, _SLOPE_SPAN)
        return cls(axis, graded(step, margin.size), graded(last_slope, _SLOPE_KNOTS))

    @property
    def slots(self) -> int:
        return 2 * self._lines

    @property
    def _lines(self) -> int:
        return 2 + self.shocks

    @property
    def size(self) -> int:
        return (1 + self.shocks) * len(self.level_knots) + len(self.slope_knots)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        x = columns[self.input.name]
        within = np.clip(x, 0.0, 1.0)
        ahead = self._reach * _fade(np.maximum(x - 1, 0))
        level, level_share = _between(self.level_knots, within)
        slope, slope_share = _between(self.slope_knots, within)
        slope, slope_share = slope + len(self.level_knots), slope_share + ahead
        index = [level, level + 1, slope, slope + 1]
        value = [1 - level_share, level_share, 1 - slope_share, slope_share]
        if self.shocks:
            shock = level + len(self.level_knots) + len(self.slope_knots)
            index += [shock, shock + 1]
            value += [self._lasting(x) * each for each in value[:2]]
        return np.stack(index).astype(np.int32), np.stack(value) / self._lines

    def _lasting(self, x: Array) -> Array:
        """The last shock is gone one step past the end."""
        return np.clip(1 - (x - 1) / (1 - self.level_knots[-2]), 0, 1)

    @cached_property
    def _reach(self) -> float:
        """What is still to come of the last interval's rise, as a multiple of it."""
        last = 1 - self.slope_knots[-2]
        return float(_rise_covariance(last, np.inf) / _rise_variance(last))

    def roughness(self, order: int = 2) -> list[Array]:
        walked, sloped = np.diff(self.level_knots), np.diff(self.slope_knots)
        starts, ends = np.array(self.slope_knots[:-1]), np.array(self.slope_knots[1:])
        apart = np.maximum(starts - ends[:, None], starts[:, None] - ends)
        rises = _rise_covariance(sloped[:, None], sloped) * np.exp(-apart / _FADING)
        np.fill_diagonal(rises, _rise_variance(sloped))
        steps, turns = (np.diff(np.eye(len(each) + 1), axis=0) for each in (walked, sloped))
        walk = linalg.block_diag((steps.T / walked) @ steps, np.zeros((len(sloped) + 1,) * 2))
        slope = linalg.block_diag(
            np.zeros((len(walked) + 1,) * 2), turns.T @ np.linalg.solve(rises, turns)
        )
        # Only the sum of the two lines' heights is seen, so their ends are tied.
        tie = np.zeros(len(walk))
        tie[[len(walked), -1]] = 1, -1
        found = [walk, slope + np.outer(tie, tie)]
        if self.shocks:  # A knot stands for the mean of the shocks around it.
            means = np.diag(np.gradient(self.level_knots) / walked[-1])
            found = [linalg.block_diag(each, 0 * means) for each in found]
            found.append(linalg.block_diag(0 * walk, means))
        return found if order == 2 else []

    def drift(self, columns: Columns) -> list[Array]:
        ahead, last = np.maximum(columns[self.input.name] - 1.0, 0), 1 - self.slope_knots[-2]
        known = _rise_covariance(last, ahead) ** 2 / _rise_variance(last)
        found = [ahead, np.maximum(_rise_variance(ahead) - known, 0), 1 - self._lasting(1 + ahead)]
        return [each / self._lines**2 for each in found[: self._lines]]

    def overlap(self) -> Array:
        knots = np.union1d(self.level_knots, self.slope_knots)
        met = self.dense({self.input.name: np.concatenate([knots, (knots[1:] + knots[:-1]) / 2])})
        return np.asarray(met.T @ met > 0)


def graded(step: float, most: int) -> tuple[float, ...]:
    """Knots from 0 to 1, whose intervals grow by one factor from a last one of `step`."""
    count = int(np.clip(round(1 / step), 1, max(most - 1, 1)))
    if count == 1 or count * step >= 1 - 1e-6:
        return tuple(np.linspace(0, 1, count + 1).tolist())
    powers = np.arange(count)[::-1]
    from scipy import optimize  # Slow to import, and few models need it.

    growth = optimize.brentq(lambda r: step * np.sum(r**powers) - 1, 1, step ** (-1 / (count - 1)))
    return (0.0, *np.cumsum(step * growth**powers)[:-1].tolist(), 1.0)


def _between(knots: tuple[float, ...], x: Array) -> tuple[Array, Array]:
    """Each x's interval, and how far along it x is."""
    place = np.interp(x, knots, np.arange(len(knots)))
    interval = np.minimum(place.astype(np.int32), len(knots) - 2)
    return interval, place - interval


def _fade(span: Array | float) -> Array:
    return -np.expm1(-np.asarray(span, float) / _FADING)


def _rise_variance(span: Array | float) -> Array:
    """Of the integral over `span` of an Ornstein-Uhlenbeck slope of variance 1."""
    return 2 * _FADING * (span - _FADING * _fade(span))


def _rise_covariance(one: Array | float, other: Array | float) -> Array:
    """Of those over two spans that touch."""
    return _FADING**2 * _fade(one) * _fade(other)
