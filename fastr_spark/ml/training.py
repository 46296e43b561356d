"""The engine of the workers: stage the rows, train, and attach the user's ids to the tables."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace

from pyspark.sql import DataFrame

from fastr_spark.cluster import preflight
from fastr_spark.cluster.progress import showing
from fastr_spark.frames.levels import attach_ids
from fastr_spark.frames.preparation import Prepared
from fastr_spark.frames.request import Request
from fastr_spark.frames.staging import stage
from fastr_spark.frames.tasks import Written
from fastr_spark.log import logger
from fastr_spark.ml import warm_start
from fastr_spark.ml.course import Engine, Groundwork, fit_by
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.retries import Attempts
from fastr_spark.model.estimates import Estimates, Progress, shard_schema
from fastr_spark.model.parts import recollection_of
from fastr_spark.scoring.series_states import with_series_table
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.feed.sizing import largest_term, work, worker_needs
from fastr_spark.train.settings import METHODS, Settings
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


def fit_on_workers(
    rows: DataFrame, request: Request, choices: Choices, gate: Gate | None
) -> Fitted:
    initial = gate.earlier if gate else None
    if initial and initial.estimates.solver not in METHODS:
        solver = initial.estimates.solver
        logger.warning("The fit starts afresh, since initialModel was fitted by the %s.", solver)
        initial = None
    if initial:
        warm_start.check_family(request, initial)
    engine = Workers(choices["numWorkers"], retries=choices["maxRetries"], initial=initial)
    return fit_by(engine, rows, request, work_dir=choices["workDir"], gate=gate)


@dataclass
class Workers(Engine):
    """Torch processes that share the level tables, and get the rows from Petastorm."""

    slots_needed: int | None
    _: KW_ONLY
    retries: int
    initial: Fitted | None = None
    is_quiet: bool = False

    def stays_on_driver(self, cluster: preflight.Cluster) -> bool:
        return cluster.trains_here(self.slots_needed or 1)

    def run(self, ground: Groundwork) -> Fitted:
        ground = self._in_initial_units(ground)
        prepared = ground.prepared
        workers = ground.cluster.workers(
            work(prepared.spec, prepared.findings.rows), self.slots_needed
        )
        with ground.watch.timing("stage"):
            task = self._staged(ground, workers)
        with ground.watch.timing("train"):
            estimates, task = self._train(ground, task)
        with ground.watch.timing("tables"):
            schemas = _write_tables(ground, task)
        fitted = ground.fitted(
            prepared.spec,
            estimates,
            formula=prepared.request.text,
            workers=len(task.files),
            table_schemas=schemas,
        )
        if series := prepared.spec.series:
            fitted = with_series_table(fitted, series, ground.snapshot.frame)
        return fitted

    def _in_initial_units(self, ground: Groundwork) -> Groundwork:
        """It drops an `initial` model that would lead the fit astray."""
        spec = ground.prepared.spec
        if self.initial:
            warm_start.check_keys(ground.snapshot.frame, ground.prepared.request, self.initial)
        if self.initial and (reason := warm_start.why_cold(spec, self.initial.spec)):
            logger.warning("The fit starts afresh rather than from initialModel: %s.", reason)
            self.initial = None
        if not self.initial:
            return ground
        spec = warm_start.in_units_of(spec, self.initial.spec)
        return replace(ground, prepared=replace(ground.prepared, spec=spec))

    def _staged(self, ground: Groundwork, workers: int) -> Task:
        prepared, workspace, cluster = ground.prepared, ground.workspace, ground.cluster
        _check_room(ground, workers)
        is_warm = self.initial is not None
        staged = stage(prepared, workers, workspace.staging / "rows", is_warm=is_warm)
        if not prepared.spec.series:  # Else the series's last residuals still need it.
            ground.snapshot.folder.remove()
        workspace.claim(_identity(prepared, staged.settings, workers, self.initial))
        checkpoints = workspace.checkpoints
        if not checkpoints and self.retries and not cluster.trains_here(workers):
            # Without workDir, a checkpoint serves only the retries of this very fit.
            checkpoints = workspace.staging / "checkpoints"
        return Task(
            spec=prepared.spec,
            settings=staged.settings,
            files=staged.files,
            dtypes=staged.dtypes,
            rows=prepared.findings.rows,
            output=workspace.staging / "shards",
            checkpoints=checkpoints,
            warm_start=self._warm_start(ground, workers),
            threads=cluster.threads,
            cores=cluster.cores(workers),
        )

    def _warm_start(self, ground: Groundwork, workers: int) -> WarmStart | None:
        if not self.initial:
            return None
        folder = ground.workspace.staging / f"initial-{workers}"
        return warm_start.stage_initial(ground.prepared, self.initial, workers, folder)

    def _train(self, ground: Groundwork, task: Task) -> tuple[Estimates, Task]:
        """Also returns the task that succeeded, which may have fewer workers."""
        settings, workers = task.settings, len(task.files)

        def for_fewer(smaller: Task) -> Task:
            _check_room(ground, len(smaller.files))
            return replace(smaller, warm_start=self._warm_start(ground, len(smaller.files)))

        logger.info(
            "%s %s rows by %s on %d worker%s.",
            "Trying" if self.is_quiet else "Fitting",
            f"{task.rows:,}",
            settings.solver,
            workers,
            "s" if workers > 1 else "",
        )
        unit = settings.method.unit
        with nullcontext() if self.is_quiet else showing(unit, settings.max_iter) as show:

            def report(progress: Progress) -> None:
                ground.workspace.note(progress)
                if show:
                    show(progress)

            return Attempts(ground.spark, ground.cluster, self.retries, for_fewer, report).train(
                task
            )


def _check_room(ground: Groundwork, workers: int) -> None:
    prepared = ground.prepared
    method = prepared.request.settings.method
    rows, carries = prepared.findings.rows, ground.cluster.carries
    needs = worker_needs(prepared.spec, method, workers, rows, is_carried=carries)
    cure = f"shrink {largest_term(prepared.spec)}, the largest term, by a lower k or dim"
    preflight.check_room(needs, cure, workers, ground.rooms)


def _write_tables(ground: Groundwork, task: Task) -> dict[str, str]:
    """Returns their schemas."""
    indexes, cells = ground.prepared.indexes, recollection_of(task.spec).cells
    if not indexes:
        return {}
    shards = Written.found_in(
        ground.spark, task.output, dict.fromkeys(indexes, shard_schema(cells))
    )

    def write(name: str) -> str:
        return attach_ids(ground.spark, indexes[name], shards, name, ground.workspace.tables / name)

    with ThreadPoolExecutor(4) as pool:
        return dict(zip(indexes, pool.map(write, indexes), strict=True))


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
