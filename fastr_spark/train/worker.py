"""One worker's whole part in a fit."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fastr_spark import disks
from fastr_spark.errors import StorageError
from fastr_spark.model.arrays import Array
from fastr_spark.model.basis_size import BasisSizes
from fastr_spark.model.estimates import Estimates, Progress
from fastr_spark.storage.checkpoints import Checkpoints, Marker
from fastr_spark.train import export
from fastr_spark.train.checks.cautions import cautions
from fastr_spark.train.checks.constant_model import ConstantModel
from fastr_spark.train.checks.explained import Explained
from fastr_spark.train.checks.fit_statistics import FitStatistics
from fastr_spark.train.factors.leading import leading_directions
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.feed.sizing import feed_rows
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.priors.features import build_features
from fastr_spark.train.priors.gaussian import all_sides, make_priors
from fastr_spark.train.purifying import purify
from fastr_spark.train.solver import Problem, Solver
from fastr_spark.train.starting import start_factors, start_warm
from fastr_spark.train.survey import survey
from fastr_spark.train.task import Task

# What a stage costs beyond a worker's own set-up, and how many times its cost it then trains.
_LAUNCH_SECONDS, _WORK_A_START = 15, 10


def train(task: Task, group: Group) -> Estimates | Marker:
    """Fit, and write this rank's table shards. Every rank returns the same estimates, or else the
    checkpoint at which a task that pauses has stopped."""
    group.cores, started = task.cores, time.monotonic()
    with (
        disks.naming_a_full_disk(f"Worker {group.rank}"),
        disks.scratch_folder() as scratch,
        threadpool_limits(task.threads),
        np.errstate(all="ignore"),
    ):
        solver, unseen_features = prepare(task, group, scratch)
        run = _Run(task, solver)
        if marker := run.iterate(set_up_seconds=time.monotonic() - started):
            return marker
        inference = solver.finish()
        # A model that only ranks weighs each term in its own way, so none can move into another.
        moves = purify(solver.state, solver.problem.trend) if solver.maximises_likelihood else {}
        sizes, statistics = BasisSizes(task.spec), FitStatistics(solver)
        constant, explained = ConstantModel(solver), Explained(solver)
        tally, variances, pairs = export.measure_terms(
            solver, (sizes, statistics, constant, explained)
        )
        if solver.maximises_likelihood:
            constant.enforce()
        loss = tally.train_loss - inference.log_jacobian / task.rows
        autocorrelation = solver.design.autocorrelation.item()
        summed = replace(statistics.finish(tally, inference), explained=explained.finish())
        if task.spec.serial:  # Variances and deviances are those of the rows as they are.
            solver.design.autocorrelation[:] = 0
            plain = FitStatistics(solver)
            _, variances, _ = export.measure_terms(solver, (plain,))
            deviance, null, _ = group.sum(plain.sums).tolist()
            summed = replace(summed, deviance=deviance, null_deviance=null)
        sizes.sums = group.sum(sizes.sums)
        export.write_tables(solver.state, task.output)
        if solver.ends_at_last_iteration:
            run.history[-1] = replace(
                run.history[-1], train_loss=loss, validation_loss=tally.validation_loss
            )
        return Estimates(
            solver=task.settings.solver,
            converged=bool(solver.converged),
            history=tuple(run.history),
            loss=loss,
            constants=dict(solver.state.constants),
            terms=export.term_estimates(solver, inference, variances),
            precisions={
                p.side.name: tuple(p.precisions.tolist()) for p in all_sides(solver.priors)
            },
            resumed_from=run.resumed_from,
            correlations=export.correlations(solver),
            statistics=summed if solver.maximises_likelihood else None,
            settings=inference.settings,
            baselines=inference.baselines,
            errors=inference.errors,
            held_out_rmse=None if task.spec.serial else tally.held_out_rmse or solver.held_out_rmse,
            autocorrelation=autocorrelation,
            aliased=solver.problem.survey.aliased,
            cautions=(
                *cautions(solver, inference),
                *statistics.cautions(),
                *(each[-1] for each in sizes.misfits(inference.edf)),
            ),
            arrays=export.model_arrays(solver, unseen_features, moves, task.warm_start)
            | inference.arrays
            | pairs,
        )


def prepare(task: Task, group: Group, scratch: str) -> tuple[Solver, dict[str, Array]]:
    """The solver at its start, and the features of an unseen level of each table."""
    settings = task.settings
    solver: type[Solver] = settings.method.solver_class()
    batch_rows = solver.feed_rows(settings.batch_size, feed_rows(task.spec))
    feed = Feed(task.files[group.rank], task.dtypes, group, batch_rows)
    if feed.total_rows != task.rows:
        raise StorageError(
            f"Spark staged {task.rows:,} rows, but the workers see {feed.total_rows:,}. "
            "Was workDir changed during the fit?"
        )
    state = solver.new_model(task.spec, group, task.rows)
    surveyed = survey(feed, state, settings.returns_held_out)
    priors = make_priors(state, surveyed)
    unseen_features = build_features(feed, state, settings.seed, settings.returns_held_out)
    spread = solver.start_spread(surveyed.weight / max(task.spec.level_weights, 1))
    state.replicated[: task.spec.shared.width] = (
        task.spec.response.mean.start * surveyed.columns.ones
    )
    may_lead = solver.starts_at_leading_directions and task.warm_start is None
    leading = leading_directions(feed, state, settings.seed, scratch) if may_lead else {}
    start_factors(state, priors, settings.seed, spread, leading)
    warm = task.warm_start is not None and start_warm(state, priors, task.warm_start)
    problem = Problem(feed, state, priors, surveyed, settings, scratch, warm, is_led=bool(leading))
    return solver(problem), unseen_features


class _Run:
    """The loop over sweeps or epochs, with its history and checkpoints."""

    def __init__(self, task: Task, solver: Solver) -> None:
        self.task, self.solver = task, solver
        self.history: list[Progress] = []
        self.resumed_from = 0
        """The iterations that a checkpoint spared."""

    def iterate(self, *, set_up_seconds: float) -> Marker | None:
        """To the end, or to the checkpoint at which it pauses."""
        task, solver, group = self.task, self.solver, self.solver.group
        checkpoints, pausing = Checkpoints(task.checkpoints, group), task.pausing
        source = pausing.resumes_from if pausing else task.checkpoints
        self.resumed_from = checkpoints.resume(self, source)
        usual_seconds = _WORK_A_START * (_LAUNCH_SECONDS + set_up_seconds)
        pause_at = time.monotonic() + ((pausing and pausing.seconds) or usual_seconds)
        for iteration in range(self.resumed_from + 1, task.settings.max_iter + 1):
            started = time.perf_counter()
            train_loss, validation_loss = solver.iterate(iteration)
            seconds = time.perf_counter() - started
            progress = Progress(
                iteration, train_loss, validation_loss, seconds, task.rows / seconds
            )
            self.history.append(progress)
            is_last = solver.converged or iteration == task.settings.max_iter
            if not (is_last or pausing):
                checkpoints.save_if_due(iteration, self)
            if group.report and group.rank == 0:
                group.report(progress)
            if is_last:
                break
            if pausing and group.max(time.monotonic() > pause_at):
                return checkpoints.save(iteration, self)
        return None

    def arrays(self) -> dict[str, Array]:
        return self.solver.arrays()

    def is_sharded(self, name: str) -> bool:
        return self.solver.is_sharded(name)

    def upgraded(self, stored: dict[str, Array]) -> dict[str, Array]:
        return self.solver.upgraded(stored)

    def notes(self) -> dict[str, Any]:
        return self.solver.notes() | {"history": [asdict(each) for each in self.history]}

    def restore(self, notes: dict[str, Any]) -> None:
        self.solver.restore(notes)
        self.history = [Progress(**each) for each in notes["history"]]
