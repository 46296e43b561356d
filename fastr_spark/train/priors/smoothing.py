"""Penalty weights by the Fellner-Schall update, and effective degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.priors.side import SidePrior

_BOUNDS = (1e-4, 1e12)
# Two penalties on the same weights are added up. Further apart than this, rounding in the sum
# swamps the weaker one, and the updates follow the rounding.
_WIDEST_RATIO = 1e9
# A weight that is held has no update to mislead.
_WIDEST_HELD_RATIO = 1e12
_LEAST_TURN, _LEAST_GAIN, _RECOVERY = 0.02, 0.25, 1.25


@dataclass(frozen=True)
class SideMoments:
    """Sums over the levels, each (width, width)."""

    levels: int
    prior: Array
    posterior: Array
    squares: Array
    """Of the weights' deviations from their prior means."""
    product: Array | None = None
    """For a product penalty: its prior trace, its posterior trace, and its value."""
    least: Array | None = None
    """A floor under `squares`, where a correction may have taken too much from them."""


@dataclass(frozen=True)
class Probe:
    """One way in which a prior can move, and the marginal likelihood's derivative along it."""

    name: str
    move: Callable[[float], None]
    slope: Callable[[SideMoments], float]


def effective_degrees(prior: SidePrior, moments: SideMoments, used: float) -> float:
    """`used` is the side's part of the trace of posterior covariance times prior precision."""
    if moments.product is not None:
        used += prior.precisions[-1] * moments.product[1]
    return max(float(moments.levels * prior.free.shape[1] - used), 0.0)


def variance_errors(prior: SidePrior, moments: SideMoments) -> Array:
    """The standard error of each penalty's variance, as a share of it."""
    learnt = (moments.prior - moments.posterior) / moments.levels
    shares = [weight * learnt @ penalty.matrix for weight, penalty in prior.weighted()]
    information = moments.levels / 2 * np.array([np.sum(each * each.T) for each in shares])
    # Never wider than the prior that the fit started from, or than twice the estimate.
    widest = np.maximum(prior.precisions * [each.prior_sd**2 for each in prior.penalties], 1)
    return np.minimum(np.maximum(information, 1e-24) ** -0.5, widest)


class Smoother:
    """Updates one side's penalty weights. The plain update creeps where the data say little, so
    the step grows, up to `most_gain` times, for as long as it keeps its direction."""

    def __init__(self, prior: SidePrior, most_gain: float = 1.0, most_factor: float = 2.0) -> None:
        self.prior, self.longest = prior, np.log(most_factor)
        self.most_gain, self.allowed = most_gain, np.full(len(prior.precisions), most_gain)
        self.is_late = False
        """If so, a turn of a weight lowers the gain that it is `allowed`, which recovers slowly."""
        self.name = prior.side.name
        self.memory = np.stack([np.zeros(len(prior.precisions)), np.ones(len(prior.precisions))])
        """The last plain step, and the gain on it."""

    def ceilings(self) -> Array:
        """The most that each penalty weight may be, given the others: (penalties,)."""
        prior = self.prior
        most = np.full(len(prior.precisions), _BOUNDS[1])
        diagonals = [(weight, np.diag(each.matrix)) for weight, each in prior.weighted()]
        for number, (_, own) in enumerate(diagonals):
            for place, (weight, other) in enumerate(diagonals):
                if weight > 0 and own @ other > 0:
                    ratio = _WIDEST_HELD_RATIO if place in prior.held else _WIDEST_RATIO
                    allowed = ratio * weight * other.max() / own.max()
                    most[number] = min(most[number], max(allowed, _BOUNDS[0]))
        return most

    def gradient(self, moments: SideMoments) -> tuple[Array, Array, Array]:
        """For each log weight: its plain step, the degrees of freedom that it governs, and its
        penalty. The marginal likelihood's derivative is half the last two's difference."""
        prior = self.prior
        matrices = [penalty.matrix for penalty in prior.penalties]
        explained = [np.sum((moments.prior - moments.posterior) * each) for each in matrices]
        sizes = [np.sum(moments.squares * each) for each in matrices]
        if moments.least is not None:
            sizes = list(np.maximum(sizes, [np.sum(moments.least * each) for each in matrices]))
        if moments.product is not None:
            explained.append(moments.product[0] - moments.product[1])
            sizes.append(moments.product[2])
        degrees, penalties = prior.precisions * explained, prior.precisions * sizes
        step = np.log(np.maximum(degrees, 1e-12) / np.maximum(penalties, 1e-12))
        # A penalty that leaves nothing has nothing more to do, and its ratio is rounding.
        step[(degrees < 1e-3) & (penalties < 1e-3) & (step > -0.05)] = 0
        step[(prior.precisions <= _BOUNDS[0]) & (step < 0)] = 0
        step[(prior.precisions >= self.ceilings() / 2) & (step > 0)] = 0
        step[list(prior.held)] = 0
        return step, degrees, penalties

    def distance(self, moments: SideMoments) -> float:
        """How far the weights are from settled. They can be while the predictor hardly moves: as
        two keys trade variance, or as a variance climbs back from next to nothing."""
        step, degrees, _ = self.gradient(moments)
        counted = np.where((step < 0) & (degrees > 1e-9), np.maximum(degrees, 0.01), degrees)
        return float(np.max(np.abs(step) * np.sqrt(np.clip(counted, 0, 100)), initial=0))

    def probes(self, moments: SideMoments) -> list[Probe]:
        free = np.flatnonzero(self.gradient(moments)[1] > 0.3).tolist()
        return [Probe(self.name, partial(self._move, n), partial(self._slope, n)) for n in free]

    def _move(self, number: int, size: float) -> None:
        self.prior.precisions[number] *= np.exp(size)

    def _slope(self, number: int, moments: SideMoments) -> float:
        _, degrees, penalties = self.gradient(moments)
        return float(degrees[number] - penalties[number]) / 2

    def forget(self) -> None:
        self.memory[:] = [[0], [1]]

    def update(self, moments: SideMoments) -> None:
        prior, step = self.prior, self.gradient(moments)[0]
        last, gain = self.memory
        shrinkage = np.divide(step, last, out=np.zeros_like(step), where=last != 0)
        if self.is_late:
            turned = (shrinkage < 0) & (np.abs(gain * last) > _LEAST_TURN)
            self.allowed = np.minimum(_RECOVERY * self.allowed, self.most_gain)
            self.allowed[turned] = np.maximum(gain[turned] / 2, _LEAST_GAIN)
        # The secant rule: a gain that shrank the step to a share r needs 1 / (1 - r) times more.
        gain[:] = np.clip(gain / np.clip(1 - shrinkage, 0.5, 4), 1, self.allowed)
        last[:] = step
        change = np.exp(np.clip(gain * step, -self.longest, self.longest))
        in_use = prior.precisions > 0
        prior.precisions[:] = (
            np.clip(prior.precisions * change, _BOUNDS[0], self.ceilings()) * in_use
        )
