"""One pass: a joint Newton step of the replicated weights and some keys' levels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fastr_spark.errors import DivergenceError
from fastr_spark.model.arrays import Array
from fastr_spark.model.common_trend import Move
from fastr_spark.model.families import SCALE
from fastr_spark.train.feed.batches import Feed, slices
from fastr_spark.train.levels.global_system import GlobalPrior
from fastr_spark.train.likelihood import Corrections, Tally
from fastr_spark.train.parallel.design import Design
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.parallel.weights import Weights

# In standardised units. Further than this, a curved likelihood's quadratic model means little.
_LONGEST_STEP = 3.0
# Alternating between a term's sides always falls short. On a quadratic, any stretch below 2 still
# descends, and this one nearly halves the sweeps.
_OVER_RELAXATION = 1.5


@dataclass
class LevelMoments:
    """Sums over levels for the penalty update. The first two are (width, width), and hold only
    within the linear weights and within each side."""

    posterior: Array
    prior: Array
    products: Array
    """For each product penalty: its prior trace, its posterior trace, and its value."""
    for_update: tuple[Array, Array] | None = None
    """The posterior and the squares that the marginal likelihood's own gradient has."""


@dataclass
class Step:
    """A step that was taken, kept until the next pass has shown that it did no harm."""

    state: Weights
    levels: Mapping[str, Array]
    replicated: Array
    constants: dict[str, float]
    loss_before: float
    penalty_change: Array
    decrement: float
    """The step's squared length, measured by the curvature."""
    share: float = 0.0

    def move_to(self, share: float) -> None:
        change, self.share = share - self.share, share
        self.state.replicated += change * self.replicated
        for name, step in self.constants.items():
            self.state.constants[name] += change * step
        for name, step_rows in self.levels.items():
            weights = self.state.tables[name].weights
            for levels in slices(len(weights), 1 << 14):
                weights[levels] += np.float32(change) * step_rows[levels]

    def rise(self, tally: Tally) -> float:
        """How much the penalised objective went up."""
        loss = tally.total_loss
        if SCALE in self.constants:
            scale, change = (
                float(self.state.typical_values()[SCALE]),
                self.share * self.constants[SCALE],
            )
            loss = self.state.spec.response.family.loss_before(loss, tally.weight, scale, change)
        return loss - self.loss_before + float(self.penalty_change @ [self.share, self.share**2])


@dataclass(frozen=True)
class Alone:
    """One key's levels, with all other sharded keys taken as known."""

    reduced: Array
    coupling: Callable[[], Array]
    """As `Pass.coupling_of`. It may take much memory."""
    covariances: Array | None = None
    """(levels, pairs), unless they are the first of the table's own."""


class Pass(ABC):
    """After `step`, `conditional` and `reduced` hold the information about the replicated
    weights, before and after allowing for the levels of `tables`."""

    solved_fully = True
    may_be_last = True
    """If not, the pass can skip what only the finished model needs."""
    log_ratio = 0.0
    """This rank's part of `log |P| - log |A|`, for the levels' prior and posterior precision."""

    def __init__(
        self, design: Design, feed: Feed, tables: Mapping[str, Table], keeps_steps: bool = True
    ) -> None:
        self.design, self.feed, self.tables = design, feed, tables
        self.quadratic = design.spec.is_quadratic
        self.steps: dict[str, Array] = {
            n: np.zeros(t.weights.shape, np.float32) for n, t in tables.items() if keeps_steps
        }
        self.moments: dict[str, LevelMoments] = {}
        self.learnt: dict[str, Array] = {}
        """For `PriorMeans`: how far the data, not the prior, decides each described weight."""
        self.marginal_gradient: Array = np.zeros(len(design.state.replicated))
        """What integrating the levels out adds to the replicated weights' gradient."""
        self.replicated_for_update: tuple[Array, Array] | None = None
        """If so: the joined keys' covariance given the global weights, and their `shift`."""

    @abstractmethod
    def gather(self, with_held_out: bool, corrections: Corrections) -> Tally: ...

    @abstractmethod
    def _complete(
        self, replicated_step: Array, covariance: Array, longest: float, share: float
    ) -> Array:
        """Fill `moments`, and `steps` or else move the levels by `share` of theirs.

        Returns (a, b): a share s of the step changes this rank's penalties by `a s + b s^2`.
        """

    @abstractmethod
    def coupling_of(self, name: str) -> Array:
        """(levels, width, replicated): how far the levels fall as a replicated weight rises."""

    def alone(self, name: str) -> Alone:
        return Alone(self.reduced, lambda: self.coupling_of(name))

    def report_as(self, moves: Mapping[str, Move]) -> None:  # noqa: B027
        """The covariances that the next step stores are to be those of the moved weights."""

    def eliminate_levels(self) -> None:  # noqa: B027
        """Fill `reduced`, if `gather` has not."""

    def _allow_for_levels(self, tally: Tally, prior: GlobalPrior) -> Tally:
        return tally

    def close(self) -> None:  # noqa: B027
        pass

    def _reduce(self, gram: Array, gradient: Array, reduction: Array, curvature: float) -> None:
        """From this rank's `X'WX`, `X'g`, `[C; g] A^-1 [C; g]'` and summed information."""
        self.conditional, self.reduction, self.gradient, total = self.design.state.group.sum_all(
            gram, reduction, gradient - reduction[:-1, -1], curvature
        )
        coupled = self.reduction[:-1, :-1]
        self.reduced = self.conditional - (coupled + coupled.T) / 2
        self.curvature = float(total)

    def step(
        self, tally: Tally, prior: GlobalPrior, may_overshoot: bool, moves: bool = True
    ) -> Step:
        state = self.design.state
        if np.isfinite(tally.total_loss):
            self.eliminate_levels()
        if not (np.isfinite(tally.total_loss) and np.isfinite(self.reduced).all()):
            raise DivergenceError(
                "The fit diverged: its likelihood is no longer finite. Check for extreme labels, "
                "weights or offsets, or use the family's default link."
            )
        tally = self._allow_for_levels(tally, prior)
        covariance = prior.posterior(self.reduced)
        prior_gradient = prior.matrix @ state.replicated - self.marginal_gradient
        step = covariance @ (self.gradient - prior_gradient)
        decrement = float(step @ (self.gradient - prior_gradient) + self.reduction[-1, -1])
        longest = np.inf if self.quadratic else _LONGEST_STEP
        typical = np.sqrt(max(step @ self.conditional @ step, 1e-300) / self.curvature)
        step *= min(1.0, longest / typical)
        change = np.array([prior_gradient @ step, 0.5 * step @ prior.matrix @ step])
        alternates = self.quadratic and any(
            each.block.factor_width for each in self.tables.values()
        )
        share = _OVER_RELAXATION if may_overshoot and alternates else 1.0
        change += state.group.sum(
            self._complete(step, covariance, longest, share if moves else 0.0)
        )
        constants = tally.constant_steps()
        taken = Step(state, self.steps, step, constants, tally.total_loss, change, decrement)
        if moves:
            taken.move_to(share)
        return taken
