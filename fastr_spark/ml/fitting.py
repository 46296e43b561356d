"""The course of a fit: check, prepare, stage, train, and attach the user's ids to the tables."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from pyspark.sql import DataFrame

from fastr_spark.cluster import preflight
from fastr_spark.cluster.progress import watching
from fastr_spark.errors import ConvergenceWarning, warn
from fastr_spark.frames.levels import attach_ids
from fastr_spark.frames.preparation import Prepared, check_schema, prepare
from fastr_spark.frames.request import Request
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.frames.staging import stage
from fastr_spark.log import logger
from fastr_spark.ml import warm_start
from fastr_spark.ml.retries import train_with_retries
from fastr_spark.model import estimates as stored
from fastr_spark.scoring.forecast import with_series_table
from fastr_spark.storage.fitted import FitInfo, Fitted
from fastr_spark.storage.workspace import Workspace
from fastr_spark.train.feed.sizing import largest_term, work, worker_needs
from fastr_spark.train.settings import FILTERS, Settings
from fastr_spark.train.task import Task, WarmStart

# Released checkpoints are found by a hash of this very spelling.
_ROLES_TEXT = (
    "Roles(label={label!r}, weight={weight!r}, offset={offset!r}, trials={trials!r}, "
    "validation={validation!r})"
)
_SETTINGS_TEXT = (
    "Settings(solver={solver!r}, max_iter={max_iter}, tol={tol}, seed={seed}, "
    "batch_size={batch_size}, step_size={step_size}, patience={patience}, "
    "returns_held_out={returns_held_out})"
)


def fit(
    frame: DataFrame,
    request: Request,
    wanted_workers: int | None,
    work_dir: str | None,
    initial: Fitted | None,
    retries: int,
    is_trial: bool = False,
) -> Fitted:
    """A trial says nothing, since it is not the model that the user gets."""
    spark, seconds = frame.sparkSession, {}
    check_schema(frame, request)
    if initial and initial.estimates.solver == FILTERS:
        logger.warning("The fit starts afresh, since initialModel was fitted by the filters.")
        initial = None
    if initial:
        warm_start.check_initial(frame, request, initial)
    use_own_python(spark)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        since = time.perf_counter()
        yield
        seconds[name] = time.perf_counter() - since

    with Workspace(work_dir) as workspace:
        staging = workspace.staging
        with timed("check"):
            cluster = preflight.describe(spark, wanted_workers)
            stays_here = cluster.trains_here(wanted_workers or 1)
            rooms = preflight.probe(spark, cluster, staging, stays_here)
        with timed("index"):
            snapshot = Snapshot.take(frame, request.columns, staging / "input")
            prepared = prepare(snapshot, request, cluster.slots, staging)
        findings, solver = prepared.findings, request.settings.solver
        if not is_trial:
            for name, count in findings.dropped.items():
                logger.warning("Dropped %s rows with a null or NaN in %r.", f"{count:,}", name)
        # By now a new application's executors have all registered.
        cluster = preflight.describe(spark, wanted_workers)
        workers = cluster.workers(work(prepared.spec, findings.rows), wanted_workers)
        if initial and (reason := warm_start.why_cold(prepared.spec, initial.spec)):
            logger.warning("The fit starts afresh rather than from initialModel: %s.", reason)
            initial = None
        spec = warm_start.in_units_of(prepared.spec, initial.spec) if initial else prepared.spec
        prepared = replace(prepared, spec=spec)

        def check_room(workers: int) -> None:
            needs = worker_needs(spec, request.settings.method, workers, findings.rows)
            cure = f"shrink {largest_term(spec)}, the largest term, by a lower k or dim"
            preflight.check_room(needs, cure, workers, rooms)

        def start_for(workers: int) -> WarmStart | None:
            folder = staging / f"initial-{workers}"
            return warm_start.stage_initial(prepared, initial, workers, folder) if initial else None

        def for_fewer(task: Task) -> Task:
            check_room(len(task.files))
            return replace(task, warm_start=start_for(len(task.files)))

        check_room(workers)
        with timed("stage"):
            staged = stage(prepared, workers, initial is not None, staging / "rows")
            start = start_for(workers)
        if not spec.series:
            snapshot.folder.remove()
        workspace.claim(_identity(prepared, staged.settings, workers, initial))
        # Without workDir, a checkpoint serves only the retries of this very fit.
        may_retry = retries and not cluster.trains_here(workers)
        task = Task(
            spec,
            staged.settings,
            staged.files,
            staged.dtypes,
            findings.rows,
            staging / "shards",
            workspace.progress,
            workspace.checkpoints or (staging / "checkpoints" if may_retry else None),
            start,
            cluster.threads,
            cluster.cores(workers),
        )
        plural = "s" if workers > 1 else ""
        doing = "Trying" if is_trial else "Fitting"
        logger.info(
            "%s %s rows by %s on %d worker%s.", doing, f"{findings.rows:,}", solver, workers, plural
        )
        unit = request.settings.method.unit
        progress = watching(workspace.progress, unit, staged.settings.max_iter)
        with timed("train"), nullcontext() if is_trial else progress:
            estimates, task = train_with_retries(spark, cluster, task, retries, for_fewer)
        with timed("tables"), ThreadPoolExecutor(4) as pool:
            jobs = {
                name: pool.submit(
                    attach_ids,
                    index,
                    task.output / name,
                    workspace.tables / name,
                    bool(spec.memory),
                )
                for name, index in prepared.indexes.items()
            }
        schemas = {name: job.result() for name, job in jobs.items()}

        estimates = replace(estimates, cautions=(*prepared.cautions, *estimates.cautions))
        info = FitInfo(
            workspace.id,
            time.time(),
            request.text,
            findings.rows,
            findings.dropped,
            len(task.files),
            seconds,
            schemas,
        )
        fitted = Fitted(spec, estimates, request.roles, info, workspace.tables)
        if spec.series:
            fitted = with_series_table(fitted, snapshot.frame, bool(request.along) and not is_trial)
    if not is_trial:
        _report(estimates, staged.settings, unit)
    return fitted


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def _identity(prepared: Prepared, settings: Settings, workers: int, initial: Fitted | None) -> str:
    """All that a checkpoint depends on. The data's moments are left out, since their last digits
    depend on the order in which Spark adds."""
    request, findings = prepared.request, prepared.findings
    graphs = sorted((name, sorted(edges)) for name, edges in findings.profile.graphs.items())
    family = request.family.family.name, request.family.link, request.family.fixed
    roles = _Text(_ROLES_TEXT.format(**vars(request.roles)))
    model = request.text, roles, family, request.time_zone, graphs
    training = (
        _Text(_SETTINGS_TEXT.format(**vars(settings))),
        request.validation_fraction,
        workers,
        initial and initial.info.fit_id,
    )
    # Later settings count only where they are set, so that released checkpoints are still found.
    later = ["precision"] if request.weight_type == "precision" else []
    later += [f"select={request.select}"] if request.select is not None else []
    return repr((findings.checksum, model, training, *later))


def _report(estimates: stored.Estimates, settings: Settings, unit: str) -> None:
    if estimates.resumed_from:
        logger.info("Resumed from the checkpoint of %s %d.", unit, estimates.resumed_from)
    for caution in estimates.cautions:
        warn(caution)
    if not estimates.converged:
        message = (
            f"The fit stopped at maxIter={settings.max_iter} before it converged. Raise it; if "
            "that does not help, look for terms that separate the labels or repeat each other."
        )
        warn(message, ConvergenceWarning)
