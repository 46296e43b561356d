"""One task's part in an attempt: meet the others, take its files, work, and send what it made."""

import gc
import pickle
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import pyarrow as pa
from pyspark import TaskContext, cloudpickle

from fastr_spark import disks
from fastr_spark.cluster.attendance import Attendance
from fastr_spark.cluster.meeting import Meeting
from fastr_spark.cluster.rendezvous import process_group
from fastr_spark.cluster.venues import Directions
from fastr_spark.errors import ClusterError, FaStRError
from fastr_spark.frames import parcels
from fastr_spark.storage.locations import Location
from fastr_spark.storage.mirror import Mirror

_LOST_PEER = (
    "Connection closed",
    "Connection reset",
    "Broken pipe",
    "Read error",
    "closed by peer",
    "Timed out waiting",
)


class Ending(IntEnum):
    """The first of these is the one to report."""

    FAILED = 0
    LOST_ITS_PEER = 1
    SUCCEEDED = 2


@dataclass(frozen=True)
class Outcome:
    """Exceptions come back as rows. Raised in a task, the first one would be masked by the
    "connection closed" that it causes on the other ranks."""

    ending: Ending
    order: float
    value: Any


@dataclass(frozen=True)
class Rank:
    meeting: Meeting
    directions: Directions
    work: Callable[[Any], Any]
    carried: Location | None
    """A folder that Python does not reach. The task's rows are then pieces of files on that file
    system, and its output is what the work writes into this folder."""

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        context = TaskContext.get()
        assert context is not None
        gpus = context.resources().get("gpu")
        with ExitStack() as stack:
            hub = stack.enter_context(self.directions())
            attendance = Attendance(self.meeting, hub, context.partitionId())
            stack.callback(attendance.leave)
            scratch = stack.enter_context(disks.scratch_folder())
            if self.carried:
                stack.enter_context(self.carried.borrowing(Mirror(scratch)))
            outcome = self._attempt(
                attendance, gpus.addresses[0] if gpus else None, batches, scratch
            )
            if attendance.leader.exception():
                # Raised, so that Spark ends the stage and with it the ranks that still wait.
                raise ClusterError(str(attendance.leader.exception()))
            # The other ranks wait until this one's sockets close, which a traceback was preventing.
            gc.collect()
            for _ in batches:
                pass
            if self.carried and outcome.ending is Ending.SUCCEEDED:
                yield from parcels.pieces_in(scratch + self.carried.path)
            yield parcels.result_row(cloudpickle.dumps(outcome))

    def _attempt(
        self,
        attendance: Attendance,
        gpu: str | None,
        batches: Iterable[pa.RecordBatch],
        scratch: str,
    ) -> Outcome:
        rank = attendance.rank
        try:
            with process_group(attendance, gpu) as group:
                if self.carried:
                    with disks.naming_a_full_disk(f"Worker {rank}"):
                        parcels.receive(batches, scratch)
                result = self.work(group)
            return Outcome(Ending.SUCCEEDED, rank, result if rank == 0 else None)
        except Exception as error:
            lost_peer = any(text in str(error) for text in _LOST_PEER)
            if not isinstance(error, FaStRError):
                error.add_note(f"On worker {rank}:\n{traceback.format_exc()}")
            ending = Ending.LOST_ITS_PEER if lost_peer else Ending.FAILED
            return Outcome(ending, time.time(), _portable(error))


def _portable(error: Exception) -> Exception:
    try:
        copy: Exception = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return ClusterError("".join(traceback.format_exception(error)))
    return copy
