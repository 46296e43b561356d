"""A block's effects so far, and what they leave of its labels."""

from functools import reduce

import numpy as np

from fastr_spark.kernels import series as kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.series.design import Block, Design

LEAST_LEVEL, _LEAST_FACTOR = 1e-6, 1e-3
_LEAST_SIZE = 1e-12
# A series with more zeros than this share is intermittent. Its large labels are what it is about,
# and only squared errors keep its forecast from falling to 0.
_MANY_ZEROS = 0.25
# A last run of zeros that is less likely than this is a series that has stopped.
_CHANCE = 1e-4
COVARIATES = -1
"""Their place in `effects`, after the cycles."""


class Parts:
    """Labels are in units of their series's `size`, and are 0 where they are not `known`."""

    def __init__(self, block: Block, design: Design) -> None:
        self.block, self.design, labels = block, design, block.labels
        self.known, self.times = ~np.isnan(labels), labels.shape[1]
        labels = np.where(self.known, np.maximum(labels, 0) if design.multiplies else labels, 0)
        started = np.maximum.accumulate(labels != 0, axis=1)
        ended = started & ~np.maximum.accumulate(labels[:, ::-1] != 0, axis=1)[:, ::-1]
        active = self.known & started & ~ended
        zeros, last_run = (
            np.sum(each & (labels == 0), axis=1) for each in (active, self.known & ended)
        )
        share = (zeros + 1) / (active.sum(axis=1) + 2)
        has_stopped = (last_run > 2) & (share**last_run < _CHANCE) & (share < _MANY_ZEROS)
        zeros, lasted = zeros + last_run * ~has_stopped, active.sum(axis=1) + last_run
        self.is_intermittent = (zeros > _MANY_ZEROS * lasted) & ~has_stopped
        # Zeros before a steady series begins say that it did not exist yet.
        self.known &= started | (self.is_intermittent | (active.sum(axis=1) < 4))[:, None]
        self.jumps = np.diff(ended & has_stopped[:, None], axis=1, prepend=False)
        """(series, times): where the level starts anew."""
        self.counts = self.known.sum(axis=1)
        total = np.abs(labels).sum(axis=1, keepdims=True)
        self.size = np.where(total > 0, total / np.maximum(self.counts[:, None], 1), _LEAST_SIZE)
        self.labels = self.given = labels / self.size
        """The first has its outliers pulled in, once they are found."""
        self.matrices = [each.matrix(slice(self.times)) for each in design.cycles]
        self.effects: list[Array | None] = [None] * (len(design.cycles) + 1)
        """Each (series, times)."""

    def effect(self, without: int | None = None) -> Array:
        """All effects together."""
        skipped = None if without is None else without % len(self.effects)
        found = [e for n, e in enumerate(self.effects) if e is not None and n != skipped]
        neutral = np.full(self.labels.shape, self.design.neutral)
        return reduce(self.design.combine, found) if found else neutral

    def as_effect(self, deviations: Array) -> Array:
        return np.maximum(1 + deviations, _LEAST_FACTOR) if self.design.multiplies else deviations

    def smoothed(self, above: Array, below: Array, width: float, is_positive: bool) -> Array:
        found, (above, below) = np.empty(above.shape), map(np.ascontiguousarray, (above, below))
        kernels.moving_ratios(above, below, max(float(width), 2.0), is_positive, found)
        return found

    def level(self, width: float) -> Array:
        """The moving mean of what the effects leave."""
        effect = self.effect()
        if self.design.multiplies:
            found = self.smoothed(self.labels, effect * self.known, width, True)
            return np.maximum(found, LEAST_LEVEL)
        return self.smoothed((self.labels - effect) * self.known, 1.0 * self.known, width, False)

    def errors(self, expected: Array) -> tuple[Array, Array]:
        """The labels' deviations from `expected`, times their weights; and those weights."""
        weights = self.known * (expected if self.design.multiplies else 1.0)
        return self.known * (self.labels - expected), weights

    def cells(self, number: int) -> tuple[Array, Array]:
        """Both (series, cells): the mean deviation that the other parts leave for one cycle, and
        its weight, which is 1 on average."""
        level = self.level(self.design.cycles[number].window)
        errors = self.errors(self.design.combine(level, self.effect(without=number)))
        sums, weights = (np.ascontiguousarray(each @ self.matrices[number]) for each in errors)
        filled = np.count_nonzero(weights, axis=1, keepdims=True)
        unit = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300) / np.maximum(filled, 1)
        return sums / np.maximum(weights, 1e-300), weights / unit

    def set_cells(self, number: int, deviations: Array) -> None:
        self.effects[number] = self.as_effect(deviations @ self.matrices[number].T)

    def unit(self, expected: Array, power: float) -> Array:
        """How the errors' size follows the mean, if their variance is this power of it."""
        return np.maximum(expected, 0.05) ** (power / 2) if power else np.ones(expected.shape)


def running_medians(values: Array, half: int, stride: int = 1, is_centred: bool = True) -> Array:
    found = np.full(values.shape, np.nan)
    kernels.running_medians(np.ascontiguousarray(values), half, stride, is_centred, found)
    return found


def quantiles(values: Array, share: float) -> Array:
    """(series, 1), of each one's values that are not NaN; 0 if it has none."""
    places = share * np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), places.astype(int), axis=1))
