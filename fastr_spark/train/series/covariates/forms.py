"""The forms of a covariate's effect.

A form has *weights*, which a model stores and of which a row meets one or two. They are linear in
fewer *parameters*, which are what is estimated. Parameters of one *kind* are taken to be of a
similar size.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastr_spark.model.arrays import Array

Entries = list[tuple[Array, Array]]
"""The weights that the rows meet, and their amounts. Each is (series, times)."""
_BENDS, _WAVES_A_DAY = 7, 4


@dataclass(frozen=True)
class Form(ABC):
    column: int
    """Which of the covariates it reads."""

    @property
    @abstractmethod
    def mapping(self) -> Array:
        """(weights, parameters). A parameter of 1 is a large effect."""

    @abstractmethod
    def entries(self, values: Array, times: slice) -> Entries: ...

    @property
    def size(self) -> int:
        return len(self.mapping)

    @property
    def kinds(self) -> Array:
        """(parameters,), from 0."""
        return np.zeros(self.mapping.shape[1], int)

    @property
    def states(self) -> Array:
        """The values that stand for a state of their own, such as a closed shop."""
        return np.zeros(0)

    def only_at(self, states: Array) -> Array:
        """(series, weights) for an effect of `states` (series, states), up to a constant."""
        return np.zeros((len(states), self.size))


@dataclass(frozen=True)
class Slope(Form):
    """For a flag, a constant, and every number of a model that an earlier release made."""

    @property
    def mapping(self) -> Array:
        return np.eye(1)

    def entries(self, values: Array, times: slice) -> Entries:
        return [(np.zeros(values.shape, np.intp), values)]

    @property
    def states(self) -> Array:
        return np.arange(2.0)

    def only_at(self, states: Array) -> Array:
        return states[:, 1:] - states[:, :1]


@dataclass(frozen=True)
class Categories(Form):
    """A weight for each but the first."""

    count: int

    @property
    def mapping(self) -> Array:
        return np.eye(max(self.count - 1, 1))

    def entries(self, values: Array, times: slice) -> Entries:
        return [(np.maximum(values - 1, 0).astype(np.intp), 1.0 * (values > 0))]

    @property
    def states(self) -> Array:
        return np.arange(float(max(self.count, 2)))

    def only_at(self, states: Array) -> Array:
        return states[:, 1:] - states[:, :1]


@dataclass(frozen=True)
class Curve(Form):
    """A broken line, whose parameters are a slope and a few bends.

    Its first and last knots lie beyond the training values, where it runs straight on.
    """

    knots: tuple[float, ...]
    is_logged: bool
    """Whether the slope is along the log, so that it is an elasticity."""
    has_zero_apart: bool
    """Whether 0 is no amount, as with a price. Then it has the first knot, and a tiny value the
    second."""
    reach: float
    """How far a typical series's values spread along the `axis`."""

    OUTER_KNOTS = 3
    """On each side."""

    def axis(self, values: Array) -> Array:
        return np.log(np.maximum(values, 1e-300)) if self.is_logged else values

    def off_axis(self, places: Array) -> Array:
        return np.exp(places) if self.is_logged else places

    @cached_property
    def mapping(self) -> Array:
        apart = 2 * self.has_zero_apart
        axis = self.axis(np.array(self.knots[apart:]))
        inner = axis[self.OUTER_KNOTS : -self.OUTER_KNOTS]
        unit = max(self.reach / 2, 2 * np.median(np.diff(inner)) * (len(inner) > 3))
        columns = [(axis - inner.mean()) / unit]
        columns += [_straight_on(each, inner, axis) for each in _bends(inner).T]
        mapping = np.column_stack(columns)
        if not apart:
            return mapping
        middle = mapping[len(mapping) // 2]
        return np.column_stack(
            [np.vstack([middle, mapping[0], mapping]), np.eye(len(self.knots))[0]]
        )

    @property
    def kinds(self) -> Array:
        kinds = np.minimum(np.arange(self.mapping.shape[1]), 1)
        if self.has_zero_apart:
            kinds[-1] = kinds[-2] + 1
        return kinds

    def entries(self, values: Array, times: slice) -> Entries:
        places = np.interp(values, self.knots, np.arange(self.size))
        before = np.minimum(places.astype(np.intp), self.size - 2)
        return [(before, 1 + before - places), (before + 1, places - before)]

    @property
    def states(self) -> Array:
        return np.zeros(int(self.has_zero_apart))

    def only_at(self, states: Array) -> Array:
        return states.sum(axis=1, keepdims=True) * np.eye(self.size)[0]

    def held(self, weights: Array, ranges: Array) -> Array:
        """The `weights` (series, knots), level beyond a series's reach.

        A series reaches past its `ranges` (series, 2) by their length, or by a typical one.
        """
        knots, ends = np.array(self.knots), self.axis(ranges)
        reach = np.maximum(np.diff(ends), self.reach)
        limits = self.off_axis(ends + reach * [-1, 1])
        below = knots[np.maximum(np.searchsorted(knots, ranges[:, :1], "right") - 1, 0)]
        above = knots[np.minimum(np.searchsorted(knots, ranges[:, 1:]), self.size - 1)]
        places = np.clip(knots, np.minimum(limits[:, :1], below), np.maximum(limits[:, 1:], above))
        if self.has_zero_apart:
            places[:, 0] = 0
        return effect_of(self.entries(places, slice(0)), weights)


@dataclass(frozen=True)
class DayOff(Form):
    """How days with one of the covariate's `codes` differ, at each knot of the week's season.

    The first parameter moves such a day to a Sunday's course, so each series has its own column
    for it. The others are waves over the day.
    """

    codes: tuple[float, ...]
    phases: Array
    """(knots,): the days since Monday began."""
    cells: Array
    shares: Array
    """Both (times,), as in the week's `Cycle`."""

    @cached_property
    def mapping(self) -> Array:
        waves = np.arange(1, min(_WAVES_A_DAY, len(self.phases) // 14) + 1)
        angles = 2 * np.pi * self.phases[:, None] * waves
        return np.hstack(
            [np.zeros((len(angles), 1)), np.cos(angles) / waves, np.sin(angles) / waves]
        )

    @property
    def kinds(self) -> Array:
        return np.minimum(np.arange(self.mapping.shape[1]), 1)

    def entries(self, values: Array, times: slice) -> Entries:
        is_off, shares = np.isin(values, self.codes), self.shares[times]
        knots = np.broadcast_to(self.cells[times], values.shape)
        entries = [(knots % self.size, is_off * (1 - shares))]
        return entries + ([((knots + 1) % self.size, is_off * shares)] if shares.any() else [])

    def towards_sunday(self, week: Array) -> Array:
        """(series, knots), from the seasons at the knots, which are NaN where no rows come."""
        sunday = np.abs(self.phases[:, None] % 1 + 6 - self.phases).argmin(axis=1)
        return np.nan_to_num(week[:, sunday] - week)


def effect_of(entries: Entries, weights: Array) -> Array:
    """(series, times), from `weights` (series, weights)."""
    parts = (np.take_along_axis(weights, places, axis=1) * amounts for places, amounts in entries)
    return np.asarray(sum(parts))


def _bends(inner: Array) -> Array:
    """(knots, bends): the main components of a curve whose slope walks at random from knot to knot.

    The knots crowd where the values do, so that is where it bends most freely.
    """
    count = len(inner)
    if count < 3:
        return np.zeros((count, 0))
    steps = np.arange(count) / (count - 1)
    walk = np.column_stack([0.5 * steps, np.maximum(steps[:, None] - steps[1:-1], 0) / count**0.5])
    line = np.linalg.qr(np.column_stack([np.ones(count), inner - inner.mean()]))[0]
    shapes, sizes, _ = np.linalg.svd(walk - line @ (line.T @ walk), full_matrices=False)
    kept = min(_BENDS, count - 2)
    # A stored prior must meet the same signs on every machine.
    signs = np.sign(shapes[:, :kept].T @ np.exp(5 * steps))
    return np.asarray(shapes[:, :kept] * signs * sizes[:kept] / sizes[0] * count**0.5 / 2)


def _straight_on(values: Array, inner: Array, axis: Array) -> Array:
    """From the `inner` knots to all, with the slope of the outer tenth of the range at each end."""
    tenth = (inner[-1] - inner[0]) / 10
    first, last = np.interp([inner[0] + tenth, inner[-1] - tenth], inner, values)
    below, above = np.maximum(inner[0] - axis, 0), np.maximum(axis - inner[-1], 0)
    beyond = below * (values[0] - first) + above * (values[-1] - last)
    return np.asarray(np.interp(axis, inner, values) + beyond / tenth)
