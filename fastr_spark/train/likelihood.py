"""Sums over rows that both solvers need: the losses, and the steps of the constant parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastr_spark.model.arrays import HELD_OUT, WEIGHT, Array, Columns
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.response import Distribution
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.weights import Weights


@dataclass(frozen=True)
class Corrections:
    """What the weights' own uncertainty does to the score. It is zero for a plain gradient."""

    leverage: float = 0.0
    """The share of the rows that the mean has used up, by which residuals are too small."""


NO_CORRECTIONS = Corrections()
_DIFFERENCE = 1e-3


def scored(
    distribution: Distribution, parameter: str, label: Array, corrections: Corrections
) -> tuple[Array, Array]:
    """The score and information of a row."""
    score, information = distribution.score(parameter, label)
    if parameter == SCALE and (leverage := corrections.leverage):
        # As REML does.
        return score + leverage * np.sqrt(information / 2), information * (1 - leverage)
    return score, information


class Tally:
    """One pass's sums. `add` takes this rank's rows, and `finish` brings the ranks together."""

    def __init__(
        self, state: Weights, with_held_out: bool, corrections: Corrections = NO_CORRECTIONS
    ) -> None:
        self.state, self.with_held_out, self.corrections = state, with_held_out, corrections
        response = state.spec.response
        self.free = [name for name in state.constants if not response[name].fixed]
        self.is_joint = len(self.free) > 1
        self.losses = np.zeros((2, 2))
        """For the training and the held-out rows: the loss, and the weight."""
        self.held_out_squares = np.zeros(())
        """Of the held-out labels less their predictions, weighted."""
        self.scores = np.zeros((len(self.free), 3))
        """For each: the score and the information, unless the family has sums of its own."""
        self.observed = np.zeros((len(self.free),) * 2)
        """Their observed information, if there are several."""

    def add(self, rows: Columns, distribution: Distribution, label: Array) -> Array:
        """Returns the rows' training weights."""
        weights = row_weights(rows, self.with_held_out)
        loss = -distribution.log_density(label)
        self.losses[0] += loss @ weights, weights.sum()
        if HELD_OUT in rows and not self.with_held_out:
            held_out = row_weights(rows) - weights
            self.losses[1] += loss @ held_out, held_out.sum()
            self.held_out_squares += (label - distribution.mean) ** 2 @ held_out
        self.add_scores(distribution, label, weights)
        return weights

    @cached_property
    def scale(self) -> float:
        return float(self.state.typical_values()[SCALE])

    def add_normal(self, rows: Columns, errors: Array, precision: float, weights: Array) -> None:
        """What `add` does for normal labels of one scale, whose `errors` have this `precision`."""
        squares, constant = errors * errors, math.log(self.scale * math.sqrt(2 * math.pi))
        total, weight, leverage = (
            precision * (squares @ weights),
            weights.sum(),
            self.corrections.leverage,
        )
        self.losses[0] += 0.5 * total + constant * weight, weight
        if HELD_OUT in rows and not self.with_held_out:
            held_out = np.flatnonzero(rows[HELD_OUT])
            others = (
                rows[WEIGHT][held_out].astype(float) if WEIGHT in rows else np.ones(len(held_out))
            )
            self.losses[1] += (
                (0.5 * precision * squares[held_out] + constant) @ others,
                others.sum(),
            )
            self.held_out_squares += (
                self.state.spec.response.mean.unit**2 * squares[held_out] @ others
            )
        self.scores[:, :2] += total - (1 - leverage) * weight, 2 * (1 - leverage) * weight

    def add_scores(self, distribution: Distribution, label: Array, weights: Array) -> None:
        family = distribution.response.family
        if family.own_steps and self.free:
            self.scores += family.step_sums(label, distribution.values, weights)
            return
        found = np.zeros((len(self.free), 2))
        for sums, name in zip(found, self.free, strict=True):
            score, information = scored(distribution, name, label, self.corrections)
            sums[:] = score @ weights, (information * weights).sum()
        self.scores[:, :2] += found
        if not self.is_joint:
            return
        for column, name in enumerate(self.free):
            moved = distribution.moved(_DIFFERENCE, name)
            for line in range(column + 1):
                score = scored(moved, self.free[line], label, self.corrections)[0] @ weights
                self.observed[line, column] += (found[line, 0] - score) / _DIFFERENCE

    def finish(self) -> "Tally":
        self.losses, self.scores, self.observed, self.held_out_squares = self.state.group.sum_all(
            self.losses, self.scores, self.observed, self.held_out_squares
        )
        return self

    @property
    def total_loss(self) -> float:
        return float(self.losses[0, 0])

    @property
    def weight(self) -> float:
        return float(self.losses[0, 1])

    @property
    def held_out_weight(self) -> float:
        return float(self.losses[1, 1])

    @property
    def train_loss(self) -> float:
        return self.total_loss / self.weight

    @property
    def validation_loss(self) -> float | None:
        loss, weight = self.losses[1]
        return float(loss / weight) if weight else None

    @property
    def held_out_rmse(self) -> float | None:
        weight = self.held_out_weight
        return float(np.sqrt(self.held_out_squares / weight)) if weight else None

    def constant_steps(self, is_exact: bool = True) -> dict[str, float]:
        """Within each parameter's bounds. Sums over a sample get only Fisher scoring, since a long
        step would follow their noise."""
        steps, response = {}, self.state.spec.response
        if response.family.own_steps and self.free:
            now = np.array(
                [response[name].shift + self.state.constants[name] for name in self.free]
            )
            found = response.family.steps(self.scores, now, self.corrections.leverage * self.weight)
            targets = {
                n: self.state.constants[n] + step for n, step in zip(self.free, found, strict=True)
            }
            return {
                n: response[n].bounded(each) - self.state.constants[n]
                for n, each in targets.items()
            }
        if is_exact and self.is_joint and (joint := self._joint_steps()):
            return joint
        for name, (score, information, _) in zip(self.free, self.scores, strict=True):
            step = score / max(information, 1e-300)
            if name == SCALE:
                # Exact for a Gaussian, where the plain step could only halve the scale.
                power = max(
                    np.sqrt(2 * information / (self.weight * (1 - self.corrections.leverage))), 1e-3
                )
                step = np.log(max(1 + power * step, 1e-4)) / power
            limit = 3.0 if name == SCALE else 1.0
            before = self.state.constants[name]
            target = before + float(np.clip(step, -limit, limit))
            steps[name] = response[name].bounded(target) - before
        return steps

    def _joint_steps(self) -> dict[str, float]:
        """Newton's step of all together, near enough to the optimum. One at a time they would
        creep along a ridge, as Tweedie's scale and power do where the labels lie far from 1."""
        constants, response = self.state.constants, self.state.spec.response
        now, scores = np.array([constants[name] for name in self.free]), self.scores[:, 0]

        def bounded(steps: Array) -> Array:
            pairs = zip(self.free, now + steps, strict=True)
            return np.array([response[name].bounded(each) for name, each in pairs]) - now

        information = self.observed + np.triu(self.observed, 1).T
        is_free = np.abs(bounded(_DIFFERENCE * np.sign(scores))) > _DIFFERENCE / 2
        information = information[is_free][:, is_free]
        if not (is_free.any() and np.isfinite(information).all()):
            return {}
        if np.linalg.eigvalsh(information)[0] <= 0:
            return {}
        if np.any(np.abs(scores[is_free]) > np.diag(information)):
            return {}
        steps = np.zeros(len(now))
        steps[is_free] = np.linalg.solve(information, scores[is_free])
        steps /= max(np.abs(steps).max(), 1)
        # All stop where the first meets its bound, and so stay on the ridge.
        share = np.min(
            np.divide(bounded(steps), steps, out=np.ones(len(steps)), where=abs(steps) > 1e-9)
        )
        return dict(zip(self.free, (share * steps).tolist(), strict=True))
