"""Judging the updates between sweeps by the objective that they claim to improve.

The penalty weights, the scale and `ar1`'s correlation all move at once, each as if the others
stood still, and by steps that are lengthened on a guess. The next sweep shows what that did to the
restricted marginal likelihood. An update that did harm is halved, until it does none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from fastr_spark.model.arrays import Array
from fastr_spark.train.levels.global_system import GlobalPrior
from fastr_spark.train.levels.passes import Pass, Step
from fastr_spark.train.solver import Problem

# In units of the log likelihood. The updates neglect how the rows' information moves with them,
# and crossed keys have a random determinant, so small rises prove nothing.
_SLACK, _SLACK_A_DEGREE = 0.5, 0.01
_MOST_HALVINGS = 4
# A swing that keeps less than this share of its size soon dies by itself.
_LEAST_SWING = 0.5
_LEAST_SHARE, _RECOVERY = 0.25, 1.1


def marginal_loss(problem: Problem, only: Pass, prior: GlobalPrior, step: Step) -> float:
    """Laplace's negative log marginal likelihood, under the priors that the pass has just used:

    loss + (penalty + log |H| - log |P|) / 2,  at the mode that its step predicts
    """
    state = problem.state
    penalty = sum(
        np.sum(state.tables[name].deviation_squares() * problem.priors[name].matrix())
        for name in state.sharded
    )
    penalty, ratio = state.group.sum(np.array([penalty, only.log_ratio]))
    penalty += state.replicated @ prior.matrix @ state.replicated
    free = linalg.block_diag(
        *(np.kron(np.eye(b.levels), problem.priors[b.name].free()) for b in state.replicated_blocks)
    )
    before, after = (
        np.linalg.slogdet(free.T @ matrix @ free)[1]
        for matrix in (prior.matrix, prior.matrix + only.reduced)
    )
    loss = step.loss_before - step.decrement / 2 - step.penalty_change.sum()
    return float(loss + (penalty - ratio + after - before) / 2)


@dataclass
class Safeguard:
    weights: Sequence[Array]
    """The penalty weights, which are halved on the log scale."""
    others: Sequence[Array]
    """Covariance matrices and the correlation."""
    loss: float = np.inf
    doubt: float = 0.0
    halvings: int = 0

    def accepts(self, loss: float, doubt: float, edf: float, constants: dict[str, float]) -> bool:
        """Whether the present values are to be kept. `loss` may be off by `doubt`, and `constants`
        are those under which it was found."""
        slack = _SLACK + _SLACK_A_DEGREE * edf + doubt + self.doubt
        if not loss <= self.loss + slack and self.halvings < _MOST_HALVINGS and self.loss < np.inf:
            self.halvings += 1
            return False
        self.loss, self.doubt, self.halvings, self.constants = loss, doubt, 0, constants
        self.kept = [each.copy() for each in (*self.weights, *self.others)]
        return True

    def halve(self, constants: dict[str, float]) -> dict[str, float]:
        """Go halfway back to the last accepted values. Returns the constants there."""
        for now, kept in zip(self.weights, self.kept, strict=False):
            now[...] = np.sqrt(now * kept)
        for now, kept in zip(self.others, self.kept[len(self.weights) :], strict=True):
            now[...] = (now + kept) / 2
        return {name: (each + self.constants[name]) / 2 for name, each in constants.items()}


@dataclass
class Swing:
    """Steps by the expected information overshoot where rows, such as outliers, have far more.
    The fit then swings between two points, by too little to count as harm."""

    losses: list[float] = field(default_factory=list)
    """Of the sweeps since a step was last shortened."""

    most: float = 1.0
    """Falls with each late swing, and recovers slowly."""

    def share(self, loss: float, is_late: bool) -> float:
        """Of the next step. After a swing it is Aitken's, which ends in the middle."""
        self.losses = [*self.losses[-3:], loss]
        changes, self.most = np.diff(self.losses), min(_RECOVERY * self.most, 1)
        if len(changes) < 3 or np.any(changes[1:] * changes[:-1] >= 0):
            return self.most
        ratio = float(-changes[-1] / changes[-2])
        if ratio < _LEAST_SWING:
            return self.most
        share, self.losses = self.most / (1 + min(ratio, 2)), []
        self.most = max(self.most / 2, _LEAST_SHARE) if is_late else self.most
        return share
