"""Run the workers: in this process, or as the tasks of one stage."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from fastr_spark import disks
from fastr_spark.cluster.deadline import Deadline, meeting_seconds, silence_seconds
from fastr_spark.cluster.meeting import Meeting, Status
from fastr_spark.cluster.preflight import Cluster
from fastr_spark.cluster.ranks import Ending, Outcome, Rank
from fastr_spark.cluster.venues import open_venue
from fastr_spark.errors import (
    ClusterError,
    LostWorkerError,
    StorageError,
    TooFewWorkersError,
    last_line,
)
from fastr_spark.frames import files, held, parcels
from fastr_spark.frames.parcels import Parcel
from fastr_spark.frames.tasks import numbered_tasks
from fastr_spark.imports import collector_paused
from fastr_spark.model.estimates import Estimates, Progress
from fastr_spark.storage.checkpoints import Marker
from fastr_spark.storage.locations import Location
from fastr_spark.train.task import Task

_Report = Callable[[Progress], None]


@dataclass(frozen=True)
class Cargo:
    """What Spark brings to workers that reach no shared storage."""

    parcels: Sequence[Parcel]
    files: Sequence[Sequence[Location]]
    """Those of each rank."""


class _Slots:
    """Fits of this process take turns, so that none holds slots while it waits for more."""

    def __init__(self) -> None:
        self.used, self.freed = 0, threading.Condition()

    @contextmanager
    def holding(self, count: int, total: int) -> Iterator[None]:
        with self.freed:
            self.freed.wait_for(lambda: not self.used or self.used + count <= total)
            self.used += count
        try:
            yield
        finally:
            with self.freed:
                self.used -= count
                self.freed.notify_all()


_SLOTS = _Slots()


def launch(
    spark: SparkSession, cluster: Cluster, task: Task, cargo: Cargo | None, report: _Report
) -> Estimates | Marker:
    """The estimates, or the checkpoint at which the task has paused."""
    workers = len(task.files)
    if cluster.trains_here(workers):
        from fastr_spark.train.parallel.group import Group

        return _train(task, Group(report=report))
    with _SLOTS.holding(workers, cluster.slots):
        result: Estimates | Marker = run_on_workers(
            spark,
            workers,
            task.output,
            partial(_train, task),
            barrier=not cluster.elastic,
            cargo=cargo,
            report=report,
        )
    return result


def _train(task: Task, group: Any) -> Estimates | Marker:
    # Imported here: the driver of a cluster has no use for torch.
    with collector_paused():
        from fastr_spark.train.worker import train

    return train(task, group)


def run_on_workers(
    spark: SparkSession,
    workers: int,
    folder: Location,
    work: Callable[[Any], Any],
    *,
    barrier: bool = True,
    cargo: Cargo | None = None,
    report: _Report = lambda progress: None,
) -> Any:
    """Call `work(group)` on every rank, and return rank 0's result.

    `folder` is a new one. With `cargo`, it becomes a parcel of what the ranks write into it.
    """
    meeting = Meeting(workers, meeting_seconds(spark), silence_seconds(spark))
    has_board = folder.is_local or not (barrier or held.is_held(folder))
    board = folder.parent / f"{folder.name}.json" if has_board else None
    with closing(open_venue(spark, meeting, board, _Forwarder(report))) as venue:
        rank = Rank(meeting, venue.directions, work, carried=folder if cargo else None)
        rows = numbered_tasks(spark, workers)
        if cargo:
            rows = parcels.addressed(spark, cargo.parcels, cargo.files)
        stage = rows.mapInArrow(rank.run, parcels.SCHEMA, barrier=barrier)
        with Deadline(
            spark,
            1.2 * meeting.seconds,
            is_safe=lambda: venue.status().arrived > 0,
            is_lost=lambda: venue.status().problem is not None,
        ) as deadline:
            try:
                results = _run(stage, workers, folder if cargo else None)
            except Exception as error:
                _raise_any_interrupt(error)
                raise _failure(error, meeting, venue.status(), timed_out=deadline.passed) from error
    outcomes: list[Outcome] = list(map(pickle.loads, results))
    first = min(outcomes, key=lambda outcome: (outcome.ending, outcome.order))
    if first.ending is Ending.LOST_ITS_PEER:
        problem = f"A training worker was lost: {last_line(first.value)}"
        raise LostWorkerError(problem) from first.value
    if first.ending is Ending.FAILED:
        raise first.value
    return first.value


def _raise_any_interrupt(error: BaseException | None) -> None:
    """Py4J may fail while it handles a Ctrl-C. That is no lost worker, and gets no retry."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__context__


def _run(stage: DataFrame, workers: int, parcel: Location | None) -> list[bytes]:
    """Each rank's pickled outcome."""
    if parcel is None:
        return [row["result"] for row in stage.collect()]
    if held.is_held(parcel):  # Without a shuffle, whatever read it would be a barrier stage too.
        stage = stage.repartition(workers, "name")
    files.write(stage, parcel)
    return Parcel(parcel).results(stage.sparkSession)


def _failure(error: Exception, meeting: Meeting, status: Status, *, timed_out: bool) -> Exception:
    if disks.FULL.search(str(error)):
        return StorageError(
            f"Training stopped because a disk is full: {last_line(error)} Free some space in "
            "workDir or in Spark's local folder, spark.local.dir, or add machines."
        )
    if timed_out:
        return ClusterError(meeting.why_not_met(status.arrived))
    if status.problem and not status.is_loss:
        if status.met:
            return ClusterError(status.problem)
        return TooFewWorkersError(status.problem, status.arrived)
    if not status.problem and "spark.fastr.driverPort" in str(error):
        return ClusterError(last_line(error))
    return LostWorkerError(f"A training worker was lost: {status.problem or last_line(error)}")


@dataclass
class _Forwarder:
    """Reports each iteration once, however often the hub tells of it."""

    report: _Report
    count: int = 0

    def __call__(self, status: Status) -> None:
        news, self.count = status.progress[self.count :], len(status.progress)
        for each in news:
            self.report(Progress(**each))
