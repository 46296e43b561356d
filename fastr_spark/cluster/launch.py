"""Run the workers: in this process, or as the tasks of one stage."""

import gc
import os
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import BarrierTaskContext, TaskContext, cloudpickle
from pyspark.sql import SparkSession

from fastr_spark.cluster.deadline import Deadline, meeting_seconds, silence_seconds
from fastr_spark.cluster.meeting import Meeting
from fastr_spark.cluster.preflight import Cluster
from fastr_spark.cluster.pulse import Monitor, wait_for_original
from fastr_spark.cluster.rendezvous import process_group, route_to
from fastr_spark.errors import ClusterError, FaStRError, LostWorkerError, last_line
from fastr_spark.frames.sessions import setting
from fastr_spark.imports import collector_paused
from fastr_spark.model.estimates import Estimates
from fastr_spark.storage.locations import Location
from fastr_spark.train.task import Task

_LOST_PEER = (
    "Connection closed",
    "Connection reset",
    "Broken pipe",
    "Read error",
    "closed by peer",
    "Timed out waiting",
)
_FAILED, _LOST_ITS_PEER, _SUCCEEDED = range(3)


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


def launch(spark: SparkSession, cluster: Cluster, task: Task) -> Estimates:
    workers = len(task.files)
    if cluster.trains_here(workers):
        from fastr_spark.train.parallel.group import Group

        return _train(task, Group())
    folder = task.output.parent / "meeting"
    with _SLOTS.holding(workers, cluster.slots):
        estimates: Estimates = run_on_workers(
            spark, workers, folder, partial(_train, task), barrier=not cluster.elastic
        )
    return estimates


def _train(task: Task, group: Any) -> Estimates:
    # Imported here: the driver of a cluster has no use for torch.
    with collector_paused():
        from fastr_spark.train.worker import train

    return train(task, group)


def run_on_workers(
    spark: SparkSession,
    workers: int,
    folder: Location,
    work: Callable[[Any], Any],
    barrier: bool = True,
) -> Any:
    """Call `work(group)` on every rank, and return rank 0's result. `folder` is a new one.

    Exceptions come back as rows. Raised in a task, the first one would be masked by the
    "connection closed" that it causes on the other ranks.
    """
    meeting = Meeting(folder, workers, meeting_seconds(spark), silence_seconds(spark))
    driver = setting(spark, "spark.driver.host")

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            pass
        outcome = _run_rank(meeting, driver, work)
        yield pa.record_batch([pa.array([outcome], pa.binary())], ["outcome"])

    stage = spark.range(0, workers, 1, workers).mapInArrow(run, "outcome binary", barrier=barrier)
    monitor = Monitor(meeting)
    # A little later than the workers, who know more about why.
    with Deadline(
        spark, 1.2 * meeting.seconds, partial(meeting.has, "met"), monitor.has_lost_a_worker
    ) as deadline:
        try:
            rows = stage.collect()
        except Exception as error:
            if (problem := meeting.failure()) or deadline.passed:
                raise ClusterError(problem or meeting.why_not_met()) from error
            cause = monitor.problem or meeting.failure("lost-") or last_line(error)
            raise LostWorkerError(f"A training worker was lost: {cause}") from error
    outcomes = sorted((pickle.loads(row[0]) for row in rows), key=lambda outcome: outcome[:2])
    kind, _, result = outcomes[0]
    if kind == _LOST_ITS_PEER:
        raise LostWorkerError(f"A training worker was lost: {last_line(result)}") from result
    if kind == _FAILED:
        raise result
    return result


def _own_host(context: TaskContext, driver: str) -> str:
    """Only a barrier task is told. Any other goes by the address that leads to the driver."""
    if isinstance(context, BarrierTaskContext):
        return str(context.getTaskInfos()[context.partitionId()].address.rpartition(":")[0])
    with suppress(OSError):
        if driver:
            return route_to(driver)
    return os.environ.get("SPARK_LOCAL_IP") or socket.getfqdn()


def _run_rank(meeting: Meeting, driver: str, work: Callable[[Any], Any]) -> bytes:
    """Pickled (class, order, value), which sorts the outcome to report first."""
    context = TaskContext.get()
    assert context is not None
    rank, gpus = context.partitionId(), context.resources().get("gpu")
    if context.attemptNumber():
        wait_for_original(meeting, rank)
        # Raised, so that Spark ends the stage and with it the ranks that still wait.
        raise ClusterError(f"Worker {rank} ended early, and cannot rejoin the others.")
    try:
        host = _own_host(context, driver)
        with process_group(meeting, rank, host, gpus.addresses[0] if gpus else None) as group:
            result = work(group)
        return bytes(cloudpickle.dumps((_SUCCEEDED, rank, result if rank == 0 else None)))
    except Exception as error:
        lost_peer = any(text in str(error) for text in _LOST_PEER)
        if not isinstance(error, FaStRError):
            error.add_note(f"On worker {rank}:\n{traceback.format_exc()}")
        outcome = cloudpickle.dumps(
            (_LOST_ITS_PEER if lost_peer else _FAILED, time.time(), _portable(error))
        )
    # The other ranks wait until this one's sockets close, which the traceback was preventing.
    gc.collect()
    return bytes(outcome)


def _portable(error: Exception) -> Exception:
    try:
        copy: Exception = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return ClusterError("".join(traceback.format_exception(error)))
    return copy
