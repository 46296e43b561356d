"""Training as a row of attempts: each goes on from the last checkpoint, after a pause or a loss."""

import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

from pyspark.sql import SparkSession

from fastr_spark.cluster import preflight, relay
from fastr_spark.cluster.deadline import checkpoint_seconds
from fastr_spark.cluster.launch import Cargo, launch
from fastr_spark.errors import ClusterError, LostWorkerError, TooFewWorkersError
from fastr_spark.frames.parcels import Parcel
from fastr_spark.log import logger
from fastr_spark.model.estimates import Estimates, Progress
from fastr_spark.storage.locations import Location
from fastr_spark.train.task import Pausing, Task

# So long a session remembers that fewer workers came. The trials of `auto` would each wait again.
_REMEMBERED_SECONDS = 600
_CAME: "weakref.WeakKeyDictionary[SparkSession, tuple[int, float]]" = weakref.WeakKeyDictionary()


@dataclass
class Attempts:
    spark: SparkSession
    cluster: preflight.Cluster
    retries: int
    for_fewer: Callable[[Task], Task]
    """Completes a task that has fewer workers."""
    report: Callable[[Progress], None]
    losses: int = 0

    def train(self, task: Task) -> tuple[Estimates, Task]:
        """Returns the task that succeeded too."""
        root, checkpoints = task.output.parent, task.checkpoints
        pauses = self.cluster.carries and checkpoints is not None
        handover = relay.latest(self.spark, checkpoints) if pauses and checkpoints else None
        paused_at, stage_seconds = None, checkpoint_seconds(self.spark)
        task = self._for(min(len(task.files), self._expected_workers()), task)
        for attempt in count():
            # A frozen worker may wake up and write, so no two attempts share a folder.
            task = replace(task, output=root / f"attempt-{attempt}")
            if pauses:
                pausing = Pausing(handover.folder if handover else None, stage_seconds)
                task = replace(task, checkpoints=task.output / relay.WITHIN_PARCEL, pausing=pausing)
            cargo = _cargo(task, handover) if self.cluster.carries else None
            try:
                result = launch(self.spark, self.cluster, task, cargo, self.report)
            except ClusterError as error:
                task = self._for(self._workers_after(error, len(task.files)), task)
                handover = relay.latest(self.spark, checkpoints) if pauses and checkpoints else None
                paused_at = None
                continue
            if paused_at is None:  # Going on after a pause is no resumption that a user asks about.
                paused_at = handover.marker.iteration if handover else 0
            if isinstance(result, Estimates):
                resumed_from = (
                    min(result.resumed_from, paused_at) if pauses else result.resumed_from
                )
                return replace(result, resumed_from=resumed_from), task
            assert checkpoints is not None
            if handover and result.iteration <= handover.marker.iteration:
                stage_seconds = float("inf")  # The workers could not resume, and would never end.
            handover = relay.keep(task.output, result, checkpoints)
            logger.info("Stored a checkpoint after iteration %d.", result.iteration)
        raise AssertionError("The attempts have no end.")

    def _expected_workers(self) -> float:
        came, when = _CAME.get(self.spark, (0, -float("inf")))
        is_recent = self.cluster.elastic and time.monotonic() - when < _REMEMBERED_SECONDS
        return max(came, self.cluster.slots) if is_recent else float("inf")

    def _for(self, workers: float, task: Task) -> Task:
        if workers >= len(task.files):
            return task
        staged, left = [file for share in task.files for file in share], int(workers)
        return self.for_fewer(
            replace(task, files=tuple(tuple(staged[n::left]) for n in range(left)))
        )

    def _workers_after(self, error: ClusterError, workers: int) -> int:
        """How many to try with next. Raises if another try is of no use."""
        if isinstance(error, TooFewWorkersError) and self.cluster.elastic:
            logger.warning(
                "Only %d of %d workers came, so the fit goes on with those. To wait longer, raise "
                "the Spark setting spark.fastr.meetingSeconds.",
                error.arrived,
                workers,
            )
            _CAME[self.spark] = error.arrived, time.monotonic()
            return error.arrived
        is_lost = isinstance(error, LostWorkerError)
        self.losses += is_lost
        if self.losses > self.retries:
            raise ClusterError(
                f"{error} The fit gives up, since maxRetries is {self.retries}. If workers run out "
                "of memory, give them more. With the same workDir, running the fit again "
                "resumes from its checkpoint."
            ) from error
        if not self.retries:
            raise error
        self.cluster = preflight.after_a_loss(self.spark, self.cluster, workers)
        left = workers if self.cluster.elastic else min(workers, self.cluster.slots)
        # Workers that never met are worth another try only if some are known to be gone.
        if not is_lost and left == workers:
            raise error
        logger.warning(
            "%s The fit goes on from its checkpoint, with %d of %d workers.", error, left, workers
        )
        return left


def _cargo(task: Task, handover: relay.Handover | None) -> Cargo:
    workers, warm = len(task.files), task.warm_start
    tables = [task.files, *(warm.files.values() if warm else ())]
    wanted: list[list[Location]] = [
        [file for table in tables for file in table[rank]] for rank in range(workers)
    ]
    # A parcel's files lie in its groups.
    parcels = [*{Parcel(file.parent.parent) for own in wanted for file in own}]
    if handover:
        parcels.append(handover.parcel)
        wanted = [own + handover.files_for(rank, workers) for rank, own in enumerate(wanted)]
    return Cargo(parcels, wanted)
