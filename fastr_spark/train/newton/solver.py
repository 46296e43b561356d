"""Sweeps of block-Newton passes, with the penalty weights estimated between them."""

from dataclasses import astuple
from typing import Any

import numpy as np

from fastr_spark import switches
from fastr_spark.formula.terms import MEAN
from fastr_spark.kernels.warming import compile_share
from fastr_spark.model.arrays import Array
from fastr_spark.model.families import SCALE
from fastr_spark.model.layout import GLOBAL, ModelSpec
from fastr_spark.storage.checkpoints import copy_into
from fastr_spark.train.checks.cautions import nesting_cautions
from fastr_spark.train.factors.steering import keep_alive, turn_to_principal_axes
from fastr_spark.train.feed.sizing import copies_best_sweep
from fastr_spark.train.levels import joining, plan
from fastr_spark.train.levels.global_system import (
    GlobalPrior,
)
from fastr_spark.train.levels.joint.nesting import find_nesting
from fastr_spark.train.levels.passes import Pass, Step
from fastr_spark.train.likelihood import Corrections, Tally
from fastr_spark.train.newton.autocorrelation import Autocorrelation
from fastr_spark.train.newton.conclusion import conclude
from fastr_spark.train.newton.fixed_effects import drop_absorbed
from fastr_spark.train.newton.posterior import Fit, Posterior
from fastr_spark.train.newton.safeguard import Safeguard, Swing, marginal_loss
from fastr_spark.train.newton.schedule import Schedule
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.correlated import CorrelatedPrior
from fastr_spark.train.priors.gaussian import all_sides
from fastr_spark.train.priors.smoothing import (
    Smoother,
)
from fastr_spark.train.solver import Inference, Problem, Solver
from fastr_spark.train.stopping import Stopping, patience_for

_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)
_MOST_HALVINGS = 12
_MOST_LEVERAGE = 0.98
_YOUNG_SWEEPS = 4
_HURRIED_SWEEPS = 12
# Most fits are over by then. One that is not may be going round in a circle.
_USUAL_SWEEPS = 20


class Newton(Solver):
    ends_at_last_iteration = True

    @staticmethod
    def new_model(spec: ModelSpec, group: Group, rows: int) -> AdditiveModel:
        return AdditiveModel(
            spec, group, with_variances=True, joined=joining.joined_keys(spec, rows)
        )

    @staticmethod
    def feed_rows(batch_size: int | None, usual: int) -> int:
        return batch_size or usual

    @staticmethod
    def start_spread(rows_a_weight: float) -> float:
        # Estimated penalties can tighten later, but factors that start small never recover.
        return 3.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        state, feed, settings = self.state, problem.feed, self.settings
        for block in self.priors.values():
            block.correlated = [
                CorrelatedPrior(s, problem.survey) for s in block.by_variance() if len(s) > 1
            ]
        for table in state.tables.values():
            table.folder = problem.scratch
        self.correlated = [each for block in self.priors.values() for each in block.correlated]
        self.nesting = find_nesting(feed, {name: state.tables[name] for name in state.sharded})
        self.passes = plan.passes_for(problem, self.nesting)
        # Sorted by the largest key, the rows look up only the smaller tables at random.
        self.feed = max(
            self.passes,
            key=lambda each: max((t.block.levels for t in each.tables.values()), default=0),
        ).feed
        if all(each.feed is not feed for each in self.passes):
            feed.forget()
        if (
            state.spec.factorized
            and feed.total_rows > switches.SINGLE_PRECISION_ROWS
            and state.spec.is_quadratic
        ):
            compile_share(self.group.rank)
        # Beside factors, which move slowly, a large gain makes the penalties swing.
        gain = 2.0 if state.spec.factorized else 300.0
        self.smoothers = [
            Smoother(prior) if prior.side.term.factorized else Smoother(prior, gain, most_factor=20)
            for prior in all_sides(self.priors)
        ]
        patience = patience_for(feed.total_rows)
        self.schedule = Schedule(
            settings.max_iter,
            settings.tol,
            Stopping(settings.patience or patience, 20 * settings.tol),
            state.spec.factorized,
            settings.returns_held_out,
            closing_sweeps=2 if patience > 2 else 1,
            frozen=problem.warm,
        )
        self.factor_priors = [p for p in all_sides(self.priors) if p.side.term.factorized]
        self.guarded = {f"precisions/{n}": p.precisions for n, p in enumerate(self.factor_priors)}
        if copies_best_sweep(state.spec, feed.total_rows):
            self.guarded |= state.arrays()
        self.best = {name: array.copy() for name, array in self.guarded.items()}
        self.last_step: Step | None = None
        self.had_held_out = False
        self.stretch = 1.0
        self.corrections = Corrections()
        self.serial = Autocorrelation(self.design) if state.spec.serial else None
        self.safeguard = Safeguard(
            [prior.precisions for prior in all_sides(self.priors)],
            [self.design.autocorrelation, *(each.covariance for each in self.correlated)],
        )
        self.suspect: tuple[float, float] | None = None
        """A move of `ar1` that was taken back, to see whether it did the harm."""
        self.swing = Swing()
        self.may_have_absorbed = bool(state.spec.absorbed)
        # Sparse data gains more from a cautious path than from a short one.
        self.dense = feed.total_rows > state.spec.level_weights and not self.prior_means

    def iterate(self, iteration: int) -> tuple[float, float | None]:
        schedule, was_frozen = self.schedule, self.schedule.frozen
        with_held_out = schedule.with_held_out(iteration)
        if with_held_out != self.had_held_out:
            self.last_step, self.had_held_out = None, with_held_out
        is_last, change, steps = iteration == self.settings.max_iter, 0.0, []
        is_late = iteration > _USUAL_SWEEPS
        may_overshoot = (
            self.dense and 1 < iteration <= _HURRIED_SWEEPS and not (was_frozen or is_last)
        )
        for each in self.passes:
            each.may_be_last = is_last or schedule.may_converge
            tally = self._gather(each, with_held_out)
            if self.may_have_absorbed and np.isfinite(tally.total_loss):
                drop_absorbed(self.problem, each)
                self.may_have_absorbed = False
            prior, constants = GlobalPrior.of(self.state, self.priors), dict(self.state.constants)
            step = self.last_step = each.step(tally, prior, may_overshoot)
            steps.append(step)
            change += (
                step.decrement / each.curvature + sum(s * s for s in step.constants.values()) / 100
            )
            for name in filter(self.prior_means.__contains__, each.tables):
                self.prior_means[name].update(each.learnt[name])
                self.last_step = None
        self.posterior = Posterior(self.problem, self.passes, prior, self.prior_means)
        self.corrections = self._corrections()
        # Only now, since the penalties' update needs the whole step's weights.
        response = self.state.spec.response
        may_swing = not each.quadratic and (
            is_late or response.link != response.family.canonical_link
        )
        if may_swing and (share := self.swing.share(tally.train_loss, is_late)) < 1:
            for taken in steps:
                taken.move_to(share)
        if each.quadratic and not self.state.spec.factorized:
            change += self._rescale(step, tally) ** 2 / 100
        serial_step = self.serial.step(self.feed, self.posterior.edf) if self.serial else 0.0
        change += serial_step**2 / 100
        jacobian = self.serial.log_jacobian if self.serial else 0.0
        train_loss = tally.train_loss - jacobian / self.problem.feed.total_rows
        if not (self.state.spec.factorized or self.prior_means or is_last):
            loss = marginal_loss(self.problem, each, prior, step) - jacobian
            if not self._accepts(loss, step, constants):
                return train_loss, tally.validation_loss
        verdict = schedule.judge(iteration, tally.validation_loss, tally.held_out_weight)
        if verdict == "keep":
            copy_into(self.best, self.guarded)
        moments, tuners = self.posterior.moments, self.tuners(with_factors=False)
        distance = max((each.distance(moments[each.name]) for each in tuners), default=0)
        self.converged = schedule.converged(
            max(change, 0) ** 0.5, tally.train_loss, was_frozen, distance
        )
        if not (self.converged or is_last):
            self._steer_factors(iteration)
            if self.serial:
                self._move_scale(self.serial.take(serial_step))
            # Along a flat ridge, long steps of settled penalties would keep the weights moving.
            if not (is_late and schedule.waits_for_weights(distance)):
                self._tune(iteration, is_late)
            if verdict == "go back":
                copy_into(self.guarded, self.best)
                self.last_step = None
        return train_loss, tally.validation_loss

    def _tune(self, iteration: int, is_late: bool) -> None:
        for tuner in self.tuners(self.schedule.factors_move(iteration + 1)):
            tuner.update(self.posterior.moments[tuner.name])
        for smoother in self.smoothers:
            smoother.is_late = is_late

    def _move_scale(self, change: float) -> None:
        constants, scale = self.state.constants, self.state.spec.response[SCALE]
        if SCALE in constants and not scale.fixed:
            constants[SCALE] = scale.bounded(constants[SCALE] + change)

    def _accepts(self, loss: float, step: Step, constants: dict[str, float]) -> bool:
        """If not, `ar1`'s last move is taken back, or else the whole update is halved. The next
        ones start from plain steps."""
        doubt = 0.0 if self.state.spec.is_quadratic else abs(step.decrement)
        if not self.state.spec.response.family.has_likelihood:
            # Pearson's scale does not claim to improve the objective.
            doubt += self.problem.survey.weight * abs(step.constants.get(SCALE, 0.0))
        suspect, self.suspect = self.suspect, None
        if self.safeguard.accepts(loss, doubt, sum(self.posterior.edf.values()), constants):
            if self.serial and suspect:
                self.serial.bar(suspect[0])
            return True
        self.suspect = self.serial.take_back() if self.serial else None
        if self.suspect:
            self.state.constants.update(constants)
            self._move_scale(-self.suspect[1])
        else:
            self.state.constants.update(self.safeguard.halve(constants))
        for each in self.smoothers:
            each.forget()
        if self.serial:
            self.serial.forget()
        self.last_step = None
        return False

    def _gather(self, each: Pass, with_held_out: bool) -> Tally:
        """A pass's sums, after halving the step before it for as long as that one did harm."""
        weight = self.problem.survey.weight
        edf = self.corrections.leverage * weight
        step = None if each.quadratic else self.last_step
        while True:
            for prior in all_sides(self.priors):
                prior.follow_dispersion()
            tally = each.gather(with_held_out, self.corrections)
            if step is None or step.share <= 0.5**_MOST_HALVINGS:
                return tally
            # The corrections are not part of the loss, and may raise it a little.
            slack = (edf + 1) * np.sqrt(abs(step.decrement) / weight + 1e-4) + 1e-6 * weight
            if step.rise(tally) <= slack:
                return tally
            step.move_to(step.share / 2)

    def _corrections(self) -> Corrections:
        terms = [each.term for each in self.state.spec.effects if each.term.parameter == MEAN]
        used = sum(self.posterior.edf[term.label] for term in terms)
        return Corrections(min(used / self.problem.survey.weight, _MOST_LEVERAGE))

    def _rescale(self, step: Step, tally: Tally) -> float:
        """Replace the scale's step by REML's own. On a quadratic, the residuals after a step are
        known without another pass. Returns the change in its log."""
        if SCALE not in step.constants:
            return 0.0
        constants, scale = self.state.constants, self.state.spec.response[SCALE]
        before = constants[SCALE] - step.constants.pop(SCALE)
        squares = 2 * (
            step.loss_before - tally.weight * (scale.predictor(np.array(before)) + _HALF_LOG_TAU)
        )
        left = max(squares - step.decrement - 2 * step.penalty_change.sum(), 1e-6 * squares, 1e-9)
        free_rows = tally.weight - sum(self.posterior.edf.values())
        # With no rows to spare, the residuals say nothing.
        change = 0.5 * np.log(left / free_rows) if free_rows > 1e-3 * min(tally.weight, 1) else 0.0
        constants[SCALE] = scale.bounded(before + float(np.clip(change, -3, 3)))
        self.stretch = np.exp(2 * (constants[SCALE] - before))
        return constants[SCALE] - before

    def _steer_factors(self, iteration: int) -> None:
        if self.schedule.frozen:
            return
        for term in dict.fromkeys(prior.side.term for prior in self.factor_priors):
            priors = [prior for prior in self.factor_priors if prior.side.term == term]
            if priors[0].side.effect.ridge_per_dimension and len(priors) == 2:
                turn_to_principal_axes(self.state, priors, self.posterior.moments)
            if iteration <= _YOUNG_SWEEPS and not self.prior_means:
                keep_alive(self.state, priors, self.posterior.moments)

    def tuners(self, with_factors: bool) -> list[Smoother | CorrelatedPrior]:
        """Those that estimate their prior."""
        tied = [side for each in self.correlated for side in each.sides]
        alone = [
            each
            for each in self.smoothers
            if len(each.prior.precisions) and not each.prior.fixed and each.prior not in tied
            if with_factors or not each.prior.side.term.factorized
        ]
        return [*alone, *self.correlated]

    def finish(self) -> Inference:
        found = conclude(
            Fit(
                self.problem,
                self.passes,
                self.posterior,
                self.prior_means,
                self.tuners(with_factors=False),
                self.had_held_out,
                self.corrections,
                self.converged,
                self.stretch,
            )
        )
        found.log_jacobian = self.serial.log_jacobian if self.serial else 0.0
        for each in self.passes:
            each.close()
        return found

    def arrays(self) -> dict[str, Array]:
        arrays = super().arrays()
        arrays |= {f"smoother/{n}": each.memory for n, each in enumerate(self.smoothers)}
        for each in self.correlated:
            arrays |= each.arrays()
        if self.serial:
            arrays |= {"ar1": self.design.autocorrelation, "ar1/memory": self.serial.memory}
        return arrays | {f"best/{name}": array for name, array in self.best.items()}

    def cautions(self) -> list[str]:
        found = nesting_cautions(self, list(self.nesting))
        if not all(each.solved_fully for each in self.passes):
            found.append(
                "The keys overlap so nearly that their joint system was not solved to precision, "
                "so variances and standard errors may be off. Drop one of two keys that say the "
                "same."
            )
        return found

    def upgraded(self, stored: dict[str, Array]) -> dict[str, Array]:
        """A released checkpoint may have joined more keys to the replicated weights."""
        state, values = self.state, stored[GLOBAL]
        end = len(state.replicated)
        for name in joining.affordable_keys(state.spec, self.problem.feed.total_rows):
            if name in state.sharded and end < len(values):
                block = state.spec.tables[name]
                rows = values[end : (end := end + block.levels * block.width)]
                stored[name] = rows.reshape(block.levels, -1)[state.tables[name].codes]
        stored = stored | {GLOBAL: values[: len(state.replicated)]}
        # It may also have kept no copy of its best sweep's weights.
        return {f"best/{name}": stored[name] for name in self.best} | stored

    def notes(self) -> dict[str, Any]:
        return super().notes() | {
            "schedule": self.schedule.notes(),
            "corrections": astuple(self.corrections),
        }

    def restore(self, notes: dict[str, Any]) -> None:
        super().restore(notes)
        self.schedule.restore(notes["schedule"])
        self.corrections = Corrections(notes["corrections"][0])
