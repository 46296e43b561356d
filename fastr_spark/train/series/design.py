"""The times that all series share, and a block of series on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import anchors_of, between_anchors
from fastr_spark.train.series.covariates.forms import Form

_LEAST_WINDOW = 21.0


@dataclass(frozen=True)
class Cycle:
    """A season's broken line along the times. A *cell* is one of its knots in one turn."""

    knots: int
    steps: float
    """Of one turn."""
    cells: Array
    """(times,): the cell at or before each time."""
    shares: Array
    """(times,): how far it lies towards the next cell."""
    window: float
    """The steps over which the level is taken, to tell it from this season."""
    is_sparse: bool = False
    """Whether nearly all knots have no effect, as with the days of a month or a year."""

    def matrix(self, times: slice) -> sparse.csr_matrix:
        """(times, cells)."""
        cells, shares = self.cells[times], self.shares[times]
        places = np.tile(np.arange(len(cells)), 2), np.concatenate([cells, cells + 1])
        found = sparse.csr_matrix((np.concatenate([1 - shares, shares]), places))
        found.eliminate_zeros()
        return found

    def by_knot(self, times: slice) -> Array:
        """(times, knots)."""
        return self.at(np.eye(self.knots), times).T

    def at(self, values: Array, times: slice) -> Array:
        """From (series, knots) to (series, times)."""
        cells, shares = self.cells[times], self.shares[times]
        before, after = (values[:, (cells + each) % self.knots] for each in (0, 1))
        return before + shares * (after - before)


@dataclass(frozen=True)
class Design:
    cycles: tuple[Cycle, ...]
    """The shortest first. They reach a horizon past the labels."""
    horizon: int
    multiplies: bool
    """Whether the seasons and covariates are factors on the level, or else added to it."""
    forms: tuple[Form, ...] = ()
    """One for each covariate, and then those of days off."""
    groups: tuple[int, ...] = ()
    """For each column of the key that series borrow within: its levels."""
    day: float = 1.0
    """Its steps, or 1 if a step is longer."""
    wave: Array | None = None
    """(past times,): the panel's total, if its waves take the place of the only season."""

    @property
    def window(self) -> float:
        """The steps over which the level is taken, to tell it from the covariates' effects."""
        turn = self.cycles[self.short_cycles[-1]].steps if self.short_cycles else 1.0
        return float(turn * np.ceil(_LEAST_WINDOW * self.day / turn))

    @cached_property
    def short_cycles(self) -> list[int]:
        """Those that are estimated in one with the covariates."""
        cycles = enumerate(self.cycles)
        return [n for n, e in cycles if not e.is_sparse and e.steps <= _LEAST_WINDOW * self.day]

    @property
    def span(self) -> int:
        """The steps over which the covariates' fit holds the level constant."""
        return round(self.day)

    @cached_property
    def exact_cycles(self) -> list[int]:
        """Those with a knot for each step."""
        exact = [not each.is_sparse and round(each.steps) <= each.knots for each in self.cycles]
        found = [number for number, each in enumerate(exact) if each]
        # A month of days is no whole number of weeks.
        return [n for n in found if self.cycles[n].steps % self.cycles[found[0]].steps < 0.5]

    @cached_property
    def anchors(self) -> Array:
        """The steps ahead at which members are judged, and bands are measured."""
        return np.array(anchors_of(self.horizon))

    def between_anchors(self, steps: Array) -> Array:
        return between_anchors(self.anchors.tolist(), steps)

    @property
    def neutral(self) -> float:
        return float(self.multiplies)

    def combine(self, one: Array, other: Array) -> Array:
        return one * other if self.multiplies else one + other

    def remove(self, whole: Array, part: Array) -> Array:
        return whole / part if self.multiplies else whole - part


@dataclass(frozen=True)
class Block:
    labels: Array
    """(series, times), with NaN for a gap."""
    covariates: Array
    """(covariates, series, times): numbers, or the codes of categories."""
    groups: Array
    """(groups, series): codes, or -1 for a level that the fit did not see."""

    def before(self, time: int) -> "Block":
        return replace(self, labels=self.labels[:, :time], covariates=self.covariates[:, :, :time])
