"""The paper's solver: Adam on shuffled minibatches, with early stopping."""

from typing import Any

import numpy as np
import torch

from fastr_spark.errors import DivergenceError
from fastr_spark.model.arrays import HELD_OUT, Array
from fastr_spark.model.layout import GLOBAL, ModelSpec
from fastr_spark.storage.checkpoints import copy_into
from fastr_spark.train.adam.head_start import head_start
from fastr_spark.train.adam.objective import NegativeLogLikelihood, product_penalty
from fastr_spark.train.adam.optimiser import SparseAdam
from fastr_spark.train.feed.batches import Batch, length, select
from fastr_spark.train.feed.local_rows import held_out_feed
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.parallel.design import Lookup, pass_chunks, row_weights
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.gaussian import all_sides
from fastr_spark.train.priors.side import SidePrior
from fastr_spark.train.priors.smoothing import SideMoments, Smoother
from fastr_spark.train.solver import Inference, Problem, Solver
from fastr_spark.train.stopping import Stopping

_PATIENCE = 5
# With this many rows for each level weight, typical rows say enough to adapt the factors' priors.
_DENSE = 10
_EPOCHS_BEFORE_SMOOTHING = 2
_STEPS_AN_EPOCH = 50
_LARGEST_BATCH = 1 << 18


class Adam(Solver):
    ends_at_last_iteration = False

    @staticmethod
    def new_model(spec: ModelSpec, group: Group, rows: int) -> AdditiveModel:
        return AdditiveModel(spec, group, with_variances=False)

    @staticmethod
    def feed_rows(batch_size: int | None, usual: int) -> int:
        return max(batch_size or 0, usual)

    @staticmethod
    def start_spread(rows_a_weight: float) -> float:
        # On sparse data the factors' priors never change under this solver, so they follow it.
        return float(np.clip(rows_a_weight**0.25, 1, 3))

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        settings, state = self.settings, self.state
        automatic = np.clip(problem.feed.total_rows // _STEPS_AN_EPOCH, 32, _LARGEST_BATCH)
        self.batch_size = settings.batch_size or int(automatic)
        self.step_size = settings.step_size
        self.judged = held_out_feed(self.feed, problem.scratch) if self._validates else self.feed
        for prior in all_sides(self.priors):
            # With no estimate to choose between them, one roughness penalty a factor is enough.
            prior.precisions[[name.startswith("bend") for name in prior.names]] = 0
        head_start(state, self.feed)
        self.shared = state.replicated.astype(np.float32)[None]
        weights = {GLOBAL: self.shared} | {name: t.rows for name, t in state.tables.items()}
        self.optimisers = {name: SparseAdam(w, self.priors[name]) for name, w in weights.items()}
        self.products = [
            prior
            for prior in all_sides(self.priors)
            if prior.side.term.product_penalty and prior.side.number == 0
        ]
        dense = problem.survey.weight > _DENSE * state.spec.level_weights
        self.smoothers = [
            Smoother(prior)
            for prior in all_sides(self.priors)
            if prior.penalties and not prior.fixed
            if not prior.side.term.factorized or (dense and not prior.side.term.product_penalty)
        ]
        self.best = {name: array.copy() for name, array in state.arrays().items()}
        self.best_constants = dict(state.constants)
        self.first_loss = float("inf")
        self.stopping = Stopping(settings.patience or _PATIENCE, settings.tol)
        self.parallel = state.in_parallel()

    def iterate(self, iteration: int) -> tuple[float, float | None]:
        if iteration == 1:
            self.first_loss = self._evaluate().train_loss
        if iteration > _EPOCHS_BEFORE_SMOOTHING:
            for smoother in self.smoothers:
                smoother.update(self._typical_moments(smoother.prior))
        for prior in all_sides(self.priors):
            prior.follow_dispersion()
        for optimiser in self.optimisers.values():
            optimiser.refresh()
        shuffle = np.random.default_rng([self.settings.seed % 2**64, iteration, self.group.rank])
        running = Tally(self.state, with_held_out=False)
        for window in self.feed.batches(shuffle):
            order = shuffle.permutation(length(window))
            if HELD_OUT in window:
                order = order[~window.pop(HELD_OUT).take(order)]
            window, rows = {name: each.take(order) for name, each in window.items()}, len(order)
            steps = -(-int(self.group.sum(rows)) // self.batch_size)
            for step in range(steps):
                part = slice(step * rows // steps, (step + 1) * rows // steps)
                self.step(select(window, part), running)
        running.finish()
        for regression in self.prior_means.values():
            regression.update()
        held_out = self._evaluate()
        self._check(running.train_loss, held_out.train_loss, iteration)
        self._judge(held_out)
        return running.train_loss, held_out.train_loss if self._validates else None

    @property
    def _validates(self) -> bool:
        return bool(self.problem.survey.held_out_rows)

    def backward(self, batch: Batch, tally: Tally) -> Lookup:
        """Leave the minibatch's gradient on the module. The optimisers add the levels' priors."""
        state, share = self.state, row_weights(batch).sum() / self.problem.survey.weight
        state.zero_grad()
        with torch.enable_grad():
            found = self.parallel(batch, compiled=self.group.device == "cpu")
            loss = NegativeLogLikelihood.apply(batch, tally, *found.etas.values())
            precision = torch.from_numpy(self.optimisers[GLOBAL].matrix).double()
            loss = loss + 0.5 * share * (state.weights @ precision @ state.weights)
            sum((product_penalty(found, each) for each in self.products), loss).backward()
        assert state.weights.grad is not None
        state.weights.grad *= self.group.size  # DDP averages, and the objective is a sum.
        lookup: Lookup = found.lookup
        return lookup

    def step(self, batch: Batch, tally: Tally) -> None:
        state, weights = self.state, row_weights(batch)
        lookup, gradient = self.backward(batch, tally), _gradient(state.weights)
        only, nothing = np.zeros(1, np.int32), np.zeros_like(self.shared)
        self.optimisers[GLOBAL].step(only, gradient[None], nothing, nothing[0, :1], self.step_size)
        state.replicated[:] = self.shared[0]
        for name, route in lookup.routes.items():
            table, (slots, inverse) = state.tables[name], route.touched
            present = np.bincount(inverse, route.send(route.totals(weights)), len(slots))
            shares = (present / table.training_weight[slots]).astype(np.float32)
            self.optimisers[name].step(
                slots, _gradient(table.embedding), table.deviations(slots), shares, self.step_size
            )

    def _evaluate(self) -> Tally:
        """Sums over the held-out rows, or over all rows if there are none."""
        tally = Tally(self.state, with_held_out=True)
        for chunk in pass_chunks(self.design, self.judged):
            tally.add(chunk.columns, self.design.distribution(chunk), chunk.label)
        return tally.finish()

    def _typical_moments(self, prior: SidePrior) -> SideMoments:
        """Adam knows no curvature, so each level is taken to have typical rows."""
        survey, side, free = self.problem.survey, prior.side, prior.free
        others = 1.0
        for other in self.state.spec.sides[side.term.label]:
            if other != side:
                table = self.state.tables[other.block]
                squares = self.group.sum(np.sum(table.weights[:, other.columns] ** 2))
                others *= float(squares) / (table.block.levels * other.effect.width)
        gram, precision = (
            free.T @ m @ free for m in (prior.row_information(survey, others), prior.matrix())
        )
        amounts, counts = prior.level_weights(survey)
        posterior = sum(
            n * np.linalg.inv(a * gram + precision) for a, n in zip(amounts, counts, strict=True)
        )
        if side.block != GLOBAL:
            squares = self.group.sum(self.state.tables[side.block].deviation_squares(side.columns))
        else:
            squares = np.outer(self.shared[0, side.columns], self.shared[0, side.columns])
        levels = int(counts.sum())
        return SideMoments(levels, levels * prior.covariance(), free @ posterior @ free.T, squares)

    def _check(self, train_loss: float, loss: float, epoch: int) -> None:
        never_better = self.stopping.best_loss >= self.first_loss
        far_worse = loss > self.first_loss + abs(self.first_loss) + 3
        if not np.isfinite(train_loss + loss) or (never_better and far_worse):
            raise DivergenceError(
                f"The fit diverged in epoch {epoch}: the loss went from {self.first_loss:.4g} to "
                f"{loss:.4g}. Lower stepSize (now {self.step_size:g}), or use solver='newton'."
            )

    def _judge(self, held_out: Tally) -> None:
        """Keep the best epoch, and halve the step after each one that brings nothing."""
        for name, step in held_out.constant_steps(is_exact=False).items():
            self.state.constants[name] += step
        if self.stopping.judge(held_out.train_loss) > 0:
            self.best_constants = dict(self.state.constants)
            copy_into(self.best, self.state.arrays())
        if self.stopping.stalled:
            self.step_size /= 2
        self.converged = self.stopping.exhausted

    def finish(self) -> Inference:
        copy_into(self.state.arrays(), self.best)
        self.state.constants.update(self.best_constants)
        return Inference()

    def cautions(self) -> list[str]:
        tied = any(len(sides) > 1 for each in self.priors.values() for sides in each.by_variance())
        caution = "adam takes a level's effects as uncorrelated. For (x | g), use solver='newton'."
        return [caution] if tied else []

    def arrays(self) -> dict[str, Array]:
        arrays = super().arrays() | {f"best/{name}": array for name, array in self.best.items()}
        for name, optimiser in self.optimisers.items():
            arrays |= {f"moments/{name}": optimiser.moments, f"powers/{name}": optimiser.powers}
        return arrays | {"shared": self.shared}

    def notes(self) -> dict[str, Any]:
        return super().notes() | {
            "best_constants": self.best_constants,
            "best_loss": self.stopping.best_loss,
            "first_loss": self.first_loss,
            "stalled": self.stopping.stalled,
            "step_size": self.step_size,
        }

    def restore(self, notes: dict[str, Any]) -> None:
        super().restore(notes)
        self.stopping.best_loss, self.stopping.stalled = notes["best_loss"], notes["stalled"]
        self.best_constants, self.first_loss = notes["best_constants"], notes["first_loss"]
        self.step_size = notes["step_size"]


def _gradient(parameter: torch.Tensor) -> Array:
    """Of a table, the touched rows alone."""
    assert parameter.grad is not None
    return (
        (parameter.grad._values() if parameter.grad.is_sparse else parameter.grad).float().numpy()
    )
