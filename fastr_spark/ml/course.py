"""The one course of a fit: a workspace, checks, a snapshot, the gate, `prepare`, and an engine."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.cluster import preflight, probe
from fastr_spark.cluster.homes import workspace_in
from fastr_spark.cluster.memory import Room
from fastr_spark.frames.preparation import Prepared, check_schema, prepare
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.soundness import log_dropped
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import ModelSpec
from fastr_spark.storage.fitted import FitInfo, Fitted
from fastr_spark.storage.workspace import Workspace


@dataclass
class Stopwatch:
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        since = time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - since


@dataclass(frozen=True)
class Groundwork:
    """What an engine starts from."""

    spark: SparkSession
    workspace: Workspace
    cluster: preflight.Cluster
    rooms: list[Room]
    snapshot: Snapshot
    prepared: Prepared
    watch: Stopwatch

    def fitted(
        self,
        spec: ModelSpec,
        estimates: Estimates,
        *,
        formula: str,
        workers: int,
        table_schemas: dict[str, str],
    ) -> Fitted:
        """The model whose tables the engine has written into the workspace."""
        prepared = self.prepared
        info = FitInfo(
            fit_id=self.workspace.id,
            fitted_at=time.time(),
            formula=formula,
            rows=prepared.findings.rows,
            dropped=prepared.findings.dropped,
            workers=workers,
            seconds=self.watch.seconds,
            table_schemas=table_schemas,
        )
        estimates = replace(estimates, cautions=(*prepared.cautions, *estimates.cautions))
        fitted = Fitted(spec, estimates, prepared.request.roles, info, self.workspace.tables)
        return fitted.with_census(prepared.findings.census)


class Engine(ABC):
    """What estimates a model from prepared rows."""

    slots_needed: int | None = None
    """The tasks that must run at the same time, if the user has said."""
    is_quiet = False
    """A trial says nothing, since it is not the model that the user gets."""

    @abstractmethod
    def stays_on_driver(self, cluster: preflight.Cluster) -> bool:
        """Whether no executor will need the libraries of training."""

    @abstractmethod
    def run(self, ground: Groundwork) -> Fitted: ...


def fit_by(
    engine: Engine,
    rows: DataFrame,
    request: Request,
    *,
    work_dir: str | None,
    gate: Gate | None = None,
) -> Fitted:
    spark, watch = rows.sparkSession, Stopwatch()
    check_schema(rows, request)
    use_own_python(spark)
    with watch.timing("check"):
        cluster = preflight.describe(spark, engine.slots_needed)
        workspace = workspace_in(spark, work_dir)
    with workspace, ExitStack() as stack:
        staging = workspace.staging

        def described() -> preflight.Cluster:
            """Executors are still registering, or come as the work grows."""
            now = preflight.describe(spark, engine.slots_needed)
            return replace(now, carries=not staging.is_local)

        with watch.timing("check"):
            cluster = replace(cluster, carries=not staging.is_local)
            rooms = probe.rooms_of(spark, cluster, in_process=engine.stays_on_driver(cluster))
        with watch.timing("index"):
            snapshot = Snapshot.take(rows, request.columns, staging / "input")
            slots = described().slots if cluster.elastic else cluster.slots
        if gate:
            with watch.timing("drift"):
                scan = Scan(snapshot, request.time_zone, slots)
                stack.enter_context(gate.passed(scan, request, is_update=False))
        with watch.timing("index"):
            prepared = prepare(snapshot, request, slots, staging)
        if not engine.is_quiet:
            log_dropped(prepared.findings.dropped)
        ground = Groundwork(spark, workspace, described(), rooms, snapshot, prepared, watch)
        fitted = engine.run(ground)
        return gate.recorded_in(fitted) if gate else fitted
