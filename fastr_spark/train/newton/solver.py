"""Sweeps of block-Newton passes, with the penalty weights estimated between them.

A sweep takes one Newton step in each pass's weights, given all others. From the curvature of those
steps come the posterior variances, and from those the next penalties, as in Fellner and Schall's
update. A safeguard takes an update back if the marginal likelihood fell.
"""

from dataclasses import astuple, dataclass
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
from fastr_spark.train.levels.global_system import GlobalPrior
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
from fastr_spark.train.priors.side import SidePrior
from fastr_spark.train.priors.smoothing import Smoother
from fastr_spark.train.purifying import moves_now
from fastr_spark.train.solver import Inference, Problem, Solver
from fastr_spark.train.stopping import Stopping, patience_for

_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)
_MOST_HALVINGS = 12
_MOST_LEVERAGE = 0.98
_YOUNG_SWEEPS = 4
_HURRIED_SWEEPS = 12
# Most fits are over by then. One that is not may be going round in a circle.
_USUAL_SWEEPS = 20


@dataclass
class _Sweep:
    """What the passes of one sweep have done. The fields without a plural are the last pass's."""

    steps: list[Step]
    change: float
    """About the squared length of all moves, in standard errors of a row."""
    last_pass: Pass
    tally: Tally
    prior: GlobalPrior
    constants_before: dict[str, float]


class Newton(Solver):
    ends_at_last_iteration = True
    starts_at_leading_directions = True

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
        spec = self.state.spec
        self.correlated = self._tie_correlated_priors()
        self._plan_passes()
        self.smoothers = [self._smoother(prior) for prior in all_sides(self.priors)]
        self.schedule = self._schedule()
        self.factor_priors = [p for p in all_sides(self.priors) if p.side.term.factorized]
        self.guarded = self._guarded_arrays()
        self.best = {name: array.copy() for name, array in self.guarded.items()}
        self.last_step: Step | None = None
        self.had_held_out = False
        self.variance_factor = 1.0
        """By which the last change of the scale has outdated the posterior variances."""
        self.corrections = Corrections()
        self.serial = Autocorrelation(self.design) if spec.serial else None
        self.safeguard = Safeguard(
            [prior.precisions for prior in all_sides(self.priors)],
            [self.design.autocorrelation, *(each.covariance for each in self.correlated)],
        )
        self.suspect: tuple[float, float] | None = None
        """A move of `ar1` that was taken back, to see whether it did the harm."""
        self.swing = Swing()
        self.may_have_absorbed = bool(spec.absorbed)
        # Sparse data gains more from a cautious path than from a short one.
        self.dense = problem.feed.total_rows > spec.level_weights and not self.prior_means

    def _tie_correlated_priors(self) -> list[CorrelatedPrior]:
        for block in self.priors.values():
            tied = [sides for sides in block.by_variance() if len(sides) > 1]
            block.correlated = [CorrelatedPrior(sides, self.problem.survey) for sides in tied]
        return [each for block in self.priors.values() for each in block.correlated]

    def _plan_passes(self) -> None:
        """Sets `nesting`, `passes` and `feed`."""
        state, unsorted = self.state, self.problem.feed
        for table in state.tables.values():
            table.folder = self.problem.scratch
        self.nesting = find_nesting(unsorted, {name: state.tables[name] for name in state.sharded})
        self.passes = plan.passes_for(self.problem, self.nesting)

        def most_levels(each: Pass) -> int:
            return max((table.block.levels for table in each.tables.values()), default=0)

        # Sorted by the largest key, the rows look up only the smaller tables at random.
        self.feed = max(self.passes, key=most_levels).feed
        if all(each.feed is not unsorted for each in self.passes):
            unsorted.forget()
        is_large = unsorted.total_rows > switches.SINGLE_PRECISION_ROWS
        if is_large and state.spec.factorized and state.spec.is_quadratic:
            compile_share(self.group.rank)

    def _smoother(self, prior: SidePrior) -> Smoother:
        if prior.side.term.factorized:
            return Smoother(prior)
        # Beside factors, which move slowly, a large gain makes the penalties swing.
        return Smoother(prior, 2.0 if self.state.spec.factorized else 300.0, most_factor=20)

    def _schedule(self) -> Schedule:
        settings = self.settings
        usual_patience = patience_for(self.problem.feed.total_rows)
        # There a sweep is dear, and a gain says more, since little of it is noise or a slow start.
        is_brisk = self.problem.is_led and usual_patience == 1
        return Schedule(
            settings.max_iter,
            settings.tol,
            Stopping(settings.patience or usual_patience, (40 if is_brisk else 20) * settings.tol),
            self.state.spec.factorized,
            settings.returns_held_out,
            closing_sweeps=2 if usual_patience > 2 else 1,
            is_led=self.problem.is_led,
            frozen=self.problem.warm,
        )

    def _guarded_arrays(self) -> dict[str, Array]:
        """Those that go back to their best sweep's values when the held-out loss has risen."""
        arrays = {f"precisions/{n}": each.precisions for n, each in enumerate(self.factor_priors)}
        if copies_best_sweep(self.state.spec, self.problem.feed.total_rows):
            arrays |= self.state.arrays()
        return arrays

    def iterate(self, iteration: int) -> tuple[float, float | None]:
        was_frozen = self.schedule.frozen
        is_last = iteration == self.settings.max_iter
        sweep = self._step_weights(iteration)
        self.held_out_rmse = sweep.tally.held_out_rmse or self.held_out_rmse
        self._damp_swings(sweep, iteration)
        serial_step = self._step_noise(sweep)
        jacobian = self.serial.log_jacobian if self.serial else 0.0
        train_loss = sweep.tally.train_loss - jacobian / self.problem.feed.total_rows
        if is_last or self._was_update_sound(sweep, jacobian):
            self._judge_and_tune(sweep, iteration, serial_step, was_frozen=was_frozen)
        return train_loss, sweep.tally.validation_loss

    def _step_weights(self, iteration: int) -> _Sweep:
        """Moves the weights of every pass in turn. Sets `posterior` and `corrections`."""
        with_held_out = self.schedule.with_held_out(iteration)
        if with_held_out != self.had_held_out:
            self.last_step = None  # Its loss was that of other rows.
            self.had_held_out = with_held_out
        is_last = iteration == self.settings.max_iter
        is_hurried = self.dense and 1 < iteration <= _HURRIED_SWEEPS
        may_overshoot = is_hurried and not (self.schedule.frozen or is_last)
        steps, change = [], 0.0
        for each in self.passes:
            each.may_be_last = is_last or self.schedule.may_converge
            if each.may_be_last and self.problem.trend.has_pairs:
                each.report_as(moves_now(self.state, self.problem.trend))
            tally = self._gather(each, with_held_out)
            if self.may_have_absorbed and np.isfinite(tally.total_loss):
                drop_absorbed(self.problem, each)
                self.may_have_absorbed = False
            prior = GlobalPrior.of(self.state, self.priors)
            constants = dict(self.state.constants)
            step = self.last_step = each.step(tally, prior, may_overshoot)
            steps.append(step)
            moved_constants = sum(move * move for move in step.constants.values())
            change += step.decrement / each.curvature + moved_constants / 100
            for name in filter(self.prior_means.__contains__, each.tables):
                self.prior_means[name].update(each.learnt[name])
                self.last_step = None
        self.posterior = Posterior(self.problem, self.passes, prior, self.prior_means)
        self.corrections = self._corrections()
        return _Sweep(steps, change, each, tally, prior, constants)

    def _damp_swings(self, sweep: _Sweep, iteration: int) -> None:
        """Shortens the steps if the loss goes up and down. The posterior needed the whole ones."""
        response = self.state.spec.response
        is_late = iteration > _USUAL_SWEEPS
        is_canonical = response.link == response.family.canonical_link
        if sweep.last_pass.quadratic or (is_canonical and not is_late):
            return
        share = self.swing.share(sweep.tally.train_loss, is_late)
        if share < 1:
            for step in sweep.steps:
                step.move_to(share)

    def _step_noise(self, sweep: _Sweep) -> float:
        """Moves the scale, and adds to the sweep's change. Returns the step that `ar1` proposes."""
        if sweep.last_pass.quadratic and not self.state.spec.factorized:
            sweep.change += self._rescale(sweep.steps[-1], sweep.tally) ** 2 / 100
        serial_step = self.serial.step(self.feed, self.posterior.edf) if self.serial else 0.0
        sweep.change += serial_step**2 / 100
        return serial_step

    def _was_update_sound(self, sweep: _Sweep, jacobian: float) -> bool:
        """Whether the penalties that this sweep used were no worse than those before them. Beside
        factors or features there is no marginal likelihood to tell."""
        if self.state.spec.factorized or self.prior_means:
            return True
        step = sweep.steps[-1]
        loss = marginal_loss(self.problem, sweep.last_pass, sweep.prior, step) - jacobian
        return self._accepts(loss, step, sweep.constants_before)

    def _judge_and_tune(
        self, sweep: _Sweep, iteration: int, serial_step: float, *, was_frozen: bool
    ) -> None:
        """Sets `converged`. Unless the fit is over, it also moves the penalties and `ar1`."""
        schedule, tally = self.schedule, sweep.tally
        verdict = schedule.judge(iteration, tally.validation_loss, tally.held_out_weight)
        if verdict == "keep":
            copy_into(self.best, self.guarded)
        moments = self.posterior.moments
        tuners = self.tuners(with_factors=False)
        distance = max((each.distance(moments[each.name]) for each in tuners), default=0)
        change = max(sweep.change, 0) ** 0.5
        self.converged = schedule.converged(change, tally.train_loss, was_frozen, distance)
        if self.converged or iteration == self.settings.max_iter:
            return
        self._steer_factors(iteration)
        if self.serial:
            self._move_scale(self.serial.take(serial_step))
        is_late = iteration > _USUAL_SWEEPS
        # Along a flat ridge, long steps of settled penalties would keep the weights moving.
        if not (is_late and schedule.waits_for_weights(distance)):
            self._tune(iteration, is_late=is_late)
        if verdict == "go back":
            copy_into(self.guarded, self.best)
            self.last_step = None

    def _tune(self, iteration: int, *, is_late: bool) -> None:
        for tuner in self.tuners(with_factors=self.schedule.factors_move(iteration + 1)):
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
        self.variance_factor = np.exp(2 * (constants[SCALE] - before))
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

    def tuners(self, *, with_factors: bool) -> list[Smoother | CorrelatedPrior]:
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
        inference = conclude(
            Fit(
                self.problem,
                self.passes,
                self.posterior,
                self.prior_means,
                self.tuners(with_factors=False),
                self.had_held_out,
                self.corrections,
                self.converged,
                self.variance_factor,
                list(self.nesting),
            )
        )
        inference.log_jacobian = self.serial.log_jacobian if self.serial else 0.0
        for each in self.passes:
            each.close()
        return inference

    def arrays(self) -> dict[str, Array]:
        arrays = super().arrays()
        arrays |= {f"smoother/{n}": each.memory for n, each in enumerate(self.smoothers)}
        for each in self.correlated:
            arrays |= each.arrays()
        if self.serial:
            arrays |= {"ar1": self.design.autocorrelation, "ar1/memory": self.serial.memory}
        return arrays | {f"best/{name}": array for name, array in self.best.items()}

    def cautions(self) -> list[str]:
        cautions = nesting_cautions(self, list(self.nesting))
        if not all(each.solved_fully for each in self.passes):
            cautions.append(
                "The keys overlap so nearly that their joint system was not solved to precision, "
                "so variances and standard errors may be off. Drop one of two keys that say the "
                "same."
            )
        return cautions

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
