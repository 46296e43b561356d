"""One pass: a joint Newton step of the replicated weights and one sharded key's levels."""

from dataclasses import dataclass

import numpy as np

from fastr_spark import kernels
from fastr_spark.errors import DivergenceError
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.likelihood import Corrections, Tally, scored
from fastr_spark.train.newton.global_system import GlobalColumns, GlobalPrior
from fastr_spark.train.newton.level_system import LevelSystem, WorkingRows
from fastr_spark.train.parallel.design import Design, pass_chunks
from fastr_spark.train.parallel.module import AdditiveModel

# In standardised units. Further than this, a curved likelihood's quadratic model means little.
_LONGEST_STEP = 3.0
# Alternating between a term's sides always falls short. On a quadratic, any stretch below 2 still
# descends, and a mild one saves about a third of the sweeps.
_OVER_RELAXATION = 1.3


@dataclass
class Step:
    """A step that was taken, kept until the next pass has shown that it did no harm."""

    state: AdditiveModel
    levels: LevelSystem | None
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
        if self.levels is not None:
            weights, step_rows = self.levels.table.weights, self.levels.step
            for levels in self.levels.groups:
                weights[levels] += np.float32(change) * step_rows[levels]

    def rise(self, loss: float) -> float:
        """How much the penalised objective went up."""
        return loss - self.loss_before + float(self.penalty_change @ [self.share, self.share**2])


class Pass:
    """After `gather`, `conditional` and `reduced` hold the information about the replicated
    weights, before and after allowing for the levels."""

    def __init__(self, design: Design, feed: Feed, levels: LevelSystem | None) -> None:
        self.design, self.feed, self.levels = design, feed, levels
        twins = levels.twins.sides if levels else {}
        self.columns = {name: GlobalColumns(design, name, twins) for name in design.pieces}
        spec = design.spec
        gaussian = spec.response.family_name == "gaussian" and spec.response.additive
        self.quadratic = gaussian and spec.modelled == [MEAN]

    def gather(self, with_held_out: bool, corrections: Corrections) -> Tally:
        state = self.design.state
        size = len(state.replicated)
        gram, gradient, curvature = np.zeros((size, size)), np.zeros(size), np.zeros(2)
        tally = Tally(state, with_held_out, corrections)
        if self.levels:
            self.levels.begin()
        for chunk in pass_chunks(self.design, self.feed):
            distribution, label = self.design.distribution(chunk), chunk.label
            weights, problems = tally.add(chunk.columns, distribution, label), []
            for name, columns in self.columns.items():
                score, information = scored(distribution, name, label, corrections)
                information = np.maximum(information, 1e-20) * weights
                root = np.sqrt(information)
                residual = (score * weights / (root + 1e-300)).astype(np.float32)
                rows = WorkingRows(name, *columns.of(chunk), root.astype(np.float32), residual)
                kernels.add_global_system(
                    rows.columns, rows.entries, rows.root, rows.residual, gram, gradient
                )
                problems.append(rows)
                curvature += information.sum(), np.sum(information * distribution.values[MEAN])
            if self.levels:
                self.levels.add(chunk, problems, weights)
        gram, reduction = gram + gram.T, np.zeros((size + 1, size + 1))
        if self.levels:
            reduction, twins = self.levels.reduction, self.levels.twins.shared
            sums, gradient[twins] = self.levels.twin_sums[:-1], self.levels.twin_sums[-1]
            gram[twins], gram[:, twins] = sums.T, sums
        self.conditional, self.reduction, self.gradient, total = state.group.sum_all(
            gram, reduction, gradient - reduction[:-1, -1], curvature
        )
        coupled = self.reduction[:-1, :-1]
        self.reduced = self.conditional - (coupled + coupled.T) / 2
        self.curvature, self.typical_mean = float(total[0]), float(total[1] / total[0])
        return tally.finish()

    def step(self, tally: Tally, prior: GlobalPrior, may_overshoot: bool) -> Step:
        state = self.design.state
        if not (np.isfinite(self.reduced).all() and np.isfinite(tally.total_loss)):
            raise DivergenceError(
                "The fit diverged: its likelihood is no longer finite. Check for extreme labels, "
                "weights or offsets, or use the family's default link."
            )
        covariance = prior.posterior(self.reduced)
        prior_gradient = prior.matrix @ state.replicated
        step = covariance @ (self.gradient - prior_gradient)
        decrement = float(step @ (self.gradient - prior_gradient) + self.reduction[-1, -1])
        longest = np.inf if self.quadratic else _LONGEST_STEP
        typical = np.sqrt(max(step @ self.conditional @ step, 1e-300) / self.curvature)
        step *= min(1.0, longest / typical)
        change = np.array([prior_gradient @ step, 0.5 * step @ prior.matrix @ step])
        if self.levels:
            change += state.group.sum(self.levels.complete(step, covariance, longest))
        constants = tally.constant_steps()
        taken = Step(state, self.levels, step, constants, tally.total_loss, change, decrement)
        alternates = self.quadratic and self.levels and self.levels.table.block.factor_width
        taken.move_to(_OVER_RELAXATION if may_overshoot and alternates else 1.0)
        return taken
