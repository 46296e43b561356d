"""The paper's solver: Adam on shuffled minibatches, with early stopping."""

from typing import Any

import numpy as np

from fastr_spark.errors import DivergenceError
from fastr_spark.spec.arrays import HELD_OUT, Array
from fastr_spark.spec.layout import GLOBAL
from fastr_spark.train import kernels
from fastr_spark.train.design import Lookup, pass_chunks, row_weights
from fastr_spark.train.device import DevicePass
from fastr_spark.train.feed import Batch, length, select
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.local_rows import held_out_feed
from fastr_spark.train.priors import BlockPrior, SidePrior, all_sides
from fastr_spark.train.product_penalty import ProductPenalty
from fastr_spark.train.sharding import distinct_codes
from fastr_spark.train.smoothing import SideMoments, Smoother
from fastr_spark.train.solver import Problem, Solver
from fastr_spark.train.state import copy_into

_PATIENCE = 5
_EPOCHS_BEFORE_SMOOTHING = 2
_STEPS_AN_EPOCH = 50
_LARGEST_BATCH = 1 << 18


class SparseAdam:
    """Adam on the rows of one block. A step reads and writes only the rows that it touches."""

    def __init__(self, weights: Array, prior: BlockPrior) -> None:
        self.weights, self.prior = weights, prior
        self.moments = np.zeros((len(weights), 2, weights.shape[1]), np.float32)
        self.powers = np.ones((len(weights), 2), np.float32)
        self.centring = prior.constraints.astype(np.float32), prior.directions.astype(np.float32)
        self.room = kernels.row_room(weights.shape[1])
        self.refresh()

    def refresh(self) -> None:
        self.matrix = self.prior.matrix().astype(np.float32)

    def step(
        self, slots: Array, slope: Array, deviations: Array, shares: Array, size: float
    ) -> None:
        """`shares` (levels,) is the part of each level's weight that the minibatch holds. Taking
        that part of its penalty makes an epoch's steps add up to the exact objective."""
        kernels.adam_rows(
            self.weights,
            self.moments,
            self.powers,
            slots,
            slope,
            deviations @ self.matrix,
            shares,
            *self.centring,
            size,
            self.room,
        )


class Adam(Solver):
    @staticmethod
    def start_spread(rows_a_weight: float) -> float:
        # The factors' priors never change under this solver, so they follow the data's density.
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
        self.shared = state.replicated.values.astype(np.float32)[None]
        weights = {GLOBAL: self.shared} | {name: t.rows for name, t in state.tables.items()}
        self.optimisers = {name: SparseAdam(w, self.priors[name]) for name, w in weights.items()}
        self.products = [
            ProductPenalty(self.design, prior)
            for prior in all_sides(self.priors)
            if prior.side.term.product_penalty and prior.side.number == 0
        ]
        linear = [p for p in all_sides(self.priors) if p.penalties and not p.side.term.factorized]
        self.smoothers = [Smoother(prior) for prior in linear if not prior.fixed]
        self.best = {name: array.copy() for name, array in state.arrays().items()}
        self.best_constants = dict(state.constants)
        self.best_loss = self.first_loss = float("inf")
        self.stalled = 0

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
        return HELD_OUT in self.feed.dtypes

    def step(self, batch: Batch, tally: Tally) -> None:
        """Route ids, compute, route gradients, update."""
        state, lookup = self.state, Lookup(self.design, batch)
        slope, weights = self._slope(lookup, tally), row_weights(batch)

        share = weights.sum() / self.problem.survey.weight
        values, prior = state.replicated.values, self.optimisers[GLOBAL]
        gradient = state.replicated.gradient(slope[: len(values)] + share * (prior.matrix @ values))
        one = np.zeros(1, np.int32)
        summed = gradient.astype(np.float32)[None]
        prior.step(one, summed, np.zeros_like(self.shared), np.zeros(1, np.float32), self.step_size)
        values[:] = self.shared[0]

        for name, route in lookup.routes.items():
            table = state.tables[name]
            slots, inverse = distinct_codes(route.slots, len(table.codes))
            merged = np.zeros((len(slots), table.block.width), np.float32)
            kernels.add_rows(merged, inverse, route.send(lookup.rows_of(name, slope)))
            present = np.bincount(inverse, route.send(route.totals(weights)), len(slots))
            shares = (present / table.training_weight[slots]).astype(np.float32)
            self.optimisers[name].step(
                slots, merged, table.deviations(slots), shares, self.step_size
            )

    def _slope(self, lookup: Lookup, tally: Tally) -> Array:
        """The derivative of the minibatch's loss by the weights that it looked up."""
        design, total = self.design, np.zeros_like(lookup.weights)
        device = DevicePass(lookup.weights, self.group.device) if self.on_device else None
        for chunk in lookup.chunks():
            tensors = (
                {n: device.forward(chunk, t) for n, t in design.terms.items()} if device else {}
            )
            etas = {name: eta.detach().cpu().double().numpy() for name, eta in tensors.items()}
            distribution, label = design.distribution(chunk, etas), chunk.label
            weights = tally.add(chunk, distribution, label)
            for name, terms in design.terms.items():
                slope = -distribution.score(name, label)[0] * weights
                slope = np.clip(slope, -1e15, 1e15).astype(np.float32)
                if device:
                    device.backward(tensors[name], slope)
                else:
                    kernels.backpropagate(terms, *chunk.arrays, slope, total)
            for product in self.products:
                pulled = product.with_values(chunk, product.roughness @ product.products(chunk))
                slope = (product.weight * weights).astype(np.float32)
                kernels.backpropagate(product.terms, *pulled.arrays, slope, total)
        return total + device.gradient() if device else total

    @property
    def on_device(self) -> bool:
        return self.group.device != "cpu"

    def _evaluate(self) -> Tally:
        """Sums over the held-out rows, or over all rows if there are none."""
        tally = Tally(self.state, with_held_out=True)
        for chunk in pass_chunks(self.design, self.judged):
            tally.add(chunk, self.design.distribution(chunk), chunk.label)
        return tally.finish()

    def _typical_moments(self, prior: SidePrior) -> SideMoments:
        """Adam knows no curvature, so each level is taken to have typical rows."""
        survey, side, free = self.problem.survey, prior.side, prior.free
        gram, precision = (
            free.T @ m @ free for m in (prior.row_information(survey), prior.matrix())
        )
        amounts, counts = prior.level_weights(survey)
        posterior = sum(
            n * np.linalg.inv(a * gram + precision) for a, n in zip(amounts, counts, strict=True)
        )
        if table := self.state.tables.get(side.block):
            squares = self.group.sum(table.deviation_squares(side.columns))
        else:
            squares = np.outer(self.shared[0, side.columns], self.shared[0, side.columns])
        levels = int(counts.sum())
        return SideMoments(levels, levels * prior.covariance(), free @ posterior @ free.T, squares)

    def _check(self, train_loss: float, loss: float, epoch: int) -> None:
        never_better = self.best_loss >= self.first_loss
        far_worse = loss > self.first_loss + abs(self.first_loss) + 3
        if not np.isfinite(train_loss + loss) or (never_better and far_worse):
            raise DivergenceError(
                f"The fit diverged in epoch {epoch}: the loss went from {self.first_loss:.4g} to "
                f"{loss:.4g}. Lower stepSize (now {self.step_size:g}), or use solver='newton'."
            )

    def _judge(self, held_out: Tally) -> None:
        """Keep the best epoch, and halve the step after each one that brings nothing."""
        gain = self.best_loss - held_out.train_loss
        for name, step in held_out.constant_steps().items():
            self.state.constants[name] += step
        if gain > 0:
            self.best_loss, self.best_constants = held_out.train_loss, dict(self.state.constants)
            copy_into(self.best, self.state.arrays())
        self.stalled = 0 if gain > self.settings.tol else self.stalled + 1
        if self.stalled:
            self.step_size /= 2
        self.converged = self.stalled >= (self.settings.patience or _PATIENCE)

    def finish(self) -> tuple[dict[str, float], dict[str, Array]]:
        copy_into(self.state.arrays(), self.best)
        self.state.constants.update(self.best_constants)
        return {}, {}

    def arrays(self) -> dict[str, Array]:
        arrays = super().arrays() | {f"best/{name}": array for name, array in self.best.items()}
        for name, optimiser in self.optimisers.items():
            arrays |= {f"moments/{name}": optimiser.moments, f"powers/{name}": optimiser.powers}
        return arrays | {"shared": self.shared}

    _SCALARS = ("best_constants", "best_loss", "first_loss", "stalled", "step_size")

    def notes(self) -> dict[str, Any]:
        return super().notes() | {name: getattr(self, name) for name in self._SCALARS}

    def restore(self, notes: dict[str, Any]) -> None:
        super().restore(notes)
        vars(self).update({name: notes[name] for name in self._SCALARS})
