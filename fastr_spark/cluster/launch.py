"""Run the workers: in this process, or as the tasks of a barrier stage."""

import gc
import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import BarrierTaskContext, cloudpickle
from pyspark.sql import SparkSession

from fastr_spark.cluster.preflight import last_line
from fastr_spark.cluster.storage import Location
from fastr_spark.errors import ClusterError, FaStRError
from fastr_spark.imports import collector_paused
from fastr_spark.spec.estimates import Estimates
from fastr_spark.train.task import Task

_LOST_PEER = (
    "Connection closed",
    "Connection reset",
    "Broken pipe",
    "Read error",
    "closed by peer",
)


def launch(spark: SparkSession, task: Task, in_process: bool) -> Estimates:
    if in_process:
        from fastr_spark.train.group import Group

        return _train(task, Group())
    estimates: Estimates = run_on_workers(
        spark, len(task.files), task.output.parent / "meeting", lambda group: _train(task, group)
    )
    return estimates


def _train(task: Task, group: Any) -> Estimates:
    # Imported here: the driver of a cluster has no use for torch.
    with collector_paused():
        from fastr_spark.train.worker import train

    return train(task, group)


def run_on_workers(
    spark: SparkSession, workers: int, meeting: Location, work: Callable[[Any], Any]
) -> Any:
    """Call `work(group)` on every rank, and return rank 0's result. `meeting` is a new folder.

    Exceptions come back as rows. Raised in a task, the first one would be masked by the
    "connection closed" that it causes on the other ranks.
    """

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            pass
        yield pa.record_batch([pa.array([_run_rank(meeting, work)], pa.binary())], ["outcome"])

    stage = spark.range(0, workers, 1, workers).mapInArrow(run, "outcome binary", barrier=True)
    try:
        rows = stage.collect()
    except Exception as error:
        raise ClusterError(
            f"A training worker was lost: {last_line(error)} It may have run out of memory or been "
            "stopped. With the same workDir, running the fit again resumes from its checkpoint."
        ) from error
    outcomes = sorted((pickle.loads(row[0]) for row in rows), key=lambda outcome: outcome[:2])
    if isinstance(outcomes[0][2], BaseException):
        raise outcomes[0][2]
    return outcomes[0][2]


def _run_rank(meeting: Location, work: Callable[[Any], Any]) -> bytes:
    """Pickled (class, order, value), which sorts the outcome to report first."""
    from fastr_spark.cluster.rendezvous import gather_through, process_group

    context = BarrierTaskContext.get()
    rank = context.partitionId()
    hosts = [info.address.rpartition(":")[0] for info in context.getTaskInfos()]
    gpus = context.resources().get("gpu")
    try:
        with process_group(
            rank,
            hosts,
            partial(gather_through, meeting, rank, len(hosts)),
            gpus.addresses[0] if gpus else None,
        ) as group:
            result = work(group)
        return bytes(cloudpickle.dumps((2, rank, result if rank == 0 else None)))
    except Exception as error:
        lost_peer = any(text in str(error) for text in _LOST_PEER)
        if not isinstance(error, FaStRError):
            error.add_note(f"On worker {rank}:\n{traceback.format_exc()}")
        outcome = cloudpickle.dumps((int(lost_peer), time.time(), _portable(error)))
    # The other ranks wait until this one's sockets close, which the traceback was preventing.
    gc.collect()
    return bytes(outcome)


def _portable(error: Exception) -> Exception:
    try:
        copy: Exception = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return ClusterError("".join(traceback.format_exception(error)))
    return copy
