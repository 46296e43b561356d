"""What is checked before any long work, and how many workers to use."""

import pickle
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.cluster.deadline import Deadline, meeting_seconds
from fastr_spark.cluster.memory import Room, executor_rooms, machine_rooms
from fastr_spark.errors import ClusterError, last_line
from fastr_spark.frames.sessions import is_classic, is_local, setting
from fastr_spark.log import logger
from fastr_spark.storage.locations import Location
from fastr_spark.train.feed.sizing import Needs

_REGISTERING_SECONDS, _NOTICING_SECONDS = 20, 2
# An autoscaling cluster may have to boot its first machine.
_MEETINGS_FOR_A_FIRST_EXECUTOR = 6
# Each holds a batch of rows, and one thread cannot keep more of them fed.
_MOST_CORES = 4
_DATABRICKS_TAG = "spark.databricks.clusterUsageTags."
_NEEDED = ("torch", "petastorm", "numba", "scipy", "threadpoolctl", "psutil")
_INSTALL = (
    "Install fastr-spark in the executors' Python (as a cluster library, or by setting "
    "PYSPARK_PYTHON), or ship it with --py-files and install its dependencies there."
)


@dataclass(frozen=True)
class Cluster:
    slots: int
    """On an elastic cluster, only those that are guaranteed."""
    task_cpus: float = 1.0
    local: bool = False
    """Whether the executors are this very process's JVM."""
    elastic: bool = False
    """Whether executors come and go, which rules out barrier stages."""

    @property
    def threads(self) -> int:
        return max(int(self.task_cpus), 1)

    def cores(self, workers: int) -> int:
        """Those of one worker. In the driver it has all of local Spark's."""
        own = int(self.slots * self.task_cpus) if self.trains_here(workers) else self.threads
        return min(max(own, 1), _MOST_CORES)

    def trains_here(self, workers: int) -> bool:
        """In the driver's own process."""
        return self.local and workers == 1

    def workers(self, work: float, wanted: int | None) -> int:
        """`work` counts rows of the shorthand."""
        if wanted and self.elastic and wanted > self.slots:
            logger.warning(
                "numWorkers is %d, but this autoscaling cluster guarantees room for %d, so the fit "
                "uses that many. For more, raise spark.dynamicAllocation.minExecutors or the "
                "cluster's least number of workers.",
                wanted,
                self.slots,
            )
            return self.slots
        return wanted or max(1, min(self.slots, int(work // switches.ROWS_A_WORKER)))


def describe(spark: SparkSession, wanted: int | None) -> Cluster:
    """Refuses a cluster on which the workers could never all run at once."""
    local, cpus = is_local(spark), float(setting(spark, "spark.task.cpus", "1"))
    if not local and (least := _least_executors(spark)) is not None:
        return Cluster(_guaranteed_slots(spark, cpus, least, wanted or 1), cpus, elastic=True)
    if not _shows_slots(spark):
        return Cluster(wanted or 1, cpus)
    slots = _slots(spark, cpus, 0 if local else wanted or 1)
    if (wanted or 1) > slots and not (local and wanted == 1):
        raise ClusterError(
            f"numWorkers is {wanted or 1}, but Spark can run only {slots} tasks at once. Lower "
            "numWorkers, or give Spark more cores (locally, a master such as local[4])."
        )
    return Cluster(slots, cpus, local)


def after_a_loss(spark: SparkSession, cluster: Cluster, workers: int) -> Cluster:
    """What is left of the cluster, once it has had a moment to replace an executor."""
    if cluster.local or not _shows_slots(spark):
        return cluster
    time.sleep(_NOTICING_SECONDS)
    slots = _slots(spark, cluster.task_cpus, workers)
    # With none left, one worker waits for the next executor.
    return replace(cluster, slots=max(min(slots, cluster.slots), 1))


def _least_executors(spark: SparkSession) -> int | None:
    """None if their number is fixed."""
    if setting(spark, f"{_DATABRICKS_TAG}clusterScalingType") == "autoscaling":
        return int(setting(spark, f"{_DATABRICKS_TAG}clusterMinWorkers", "0"))
    if setting(spark, "spark.dynamicAllocation.enabled").lower() == "true":
        return int(setting(spark, "spark.dynamicAllocation.minExecutors", "0"))
    return None


def _guaranteed_slots(spark: SparkSession, cpus: float, executors: int, wanted: int) -> int:
    each = int(int(setting(spark, "spark.executor.cores", "0")) / cpus)
    if not executors or not _shows_slots(spark):
        return max(executors * max(each, 1), 1)
    # The manager may have fewer machines than the least number that was asked for.
    present = _slots(spark, cpus, min(wanted, executors * max(each, 1)))
    each = each or present // max(_executors(spark), executors)
    return max(min(present, executors * max(each, 1)), 1)


def _executors(spark: Any) -> int:
    """Without the driver. Spark Connect does not show them, so each is taken to have one slot."""
    if not is_classic(spark):
        return 1 << 30
    return len(spark.sparkContext._jsc.sc().statusTracker().getExecutorInfos()) - 1


def _shows_slots(spark: SparkSession) -> bool:
    """Connect shows the cores only through the default parallelism, which settings can replace."""
    overrides = ("spark.default.parallelism", "spark.sql.leafNodeDefaultParallelism")
    return is_classic(spark) or not any(setting(spark, name) for name in overrides)


def _slots(spark: SparkSession, cpus: float, awaited: int) -> int:
    def count() -> int:
        if not is_classic(spark):
            parts = (
                spark.range(1 << 16).select(F.spark_partition_id().alias("part")).agg(F.max("part"))
            )
            return int((parts.collect()[0][0] + 1) / cpus)
        # No public call counts slots: defaultParallelism ignores GPUs, and settings replace it.
        context: Any = spark.sparkContext._jsc.sc()
        profile = context.resourceProfileManager().defaultResourceProfile()
        return int(context.maxNumConcurrentTasks(profile))

    # The executors of a new application are still registering.
    deadline = time.monotonic() + _REGISTERING_SECONDS
    while (slots := count()) < awaited and time.monotonic() < deadline:
        time.sleep(0.5)
    return slots


def probe(spark: SparkSession, cluster: Cluster, folder: Location, in_process: bool) -> list[Room]:
    """Check that executors have the package and see `folder`. Returns the room that they have."""
    marker = folder / f"probe-{uuid.uuid4().hex}"
    try:
        marker.publish("")
    except OSError as error:
        raise ClusterError(f"Cannot write to workDir {folder.parent}: {error}") from error
    if in_process:
        return machine_rooms(1, cluster.task_cpus, whole_cluster=True)
    place, needed = (marker.scheme, marker.authority, marker.path), _NEEDED
    machine = cluster.slots, cluster.task_cpus, cluster.local

    # A closure travels whole, so it runs even where this package is missing.
    def look(batches: Iterator[Any]) -> Iterator[Any]:
        import os
        import pickle
        from importlib import import_module, util

        import pyarrow

        missing = [name for name in ("fastr_spark", *needed) if util.find_spec(name) is None]
        sees, rooms = False, []
        if not missing:
            sees = import_module("fastr_spark.storage.locations").Location(*place).exists()
            rooms = import_module("fastr_spark.cluster.memory").machine_rooms(*machine)
        report = pickle.dumps((", ".join(missing), sees, os.uname().nodename, rooms))
        for _ in batches:
            yield pyarrow.record_batch([[report]], ["report"])

    tasks = spark.range(0, cluster.slots, 1, cluster.slots).mapInArrow(look, "report binary")
    seconds = _MEETINGS_FOR_A_FIRST_EXECUTOR * meeting_seconds(spark)
    with Deadline(spark, seconds) as deadline:
        try:
            reports = [pickle.loads(row[0]) for row in tasks.collect()]
        except Exception as error:
            raise ClusterError(
                f"Spark ran no task of the fit in {seconds:.0f} seconds. Check that the cluster "
                "can start executors, and that other jobs do not hold them all."
                if deadline.passed
                else f"Python does not run on the executors: {last_line(error)} {_INSTALL}"
            ) from error
    for missing, sees, *_ in reports:
        if missing:
            raise ClusterError(f"The executors cannot import {missing}. {_INSTALL}")
        if not sees:
            raise ClusterError(
                f"The executors do not see {folder.parent}. Set workDir to a place that all "
                "machines share: a mount such as /Volumes/..., or a URI. If they run as another "
                "user, let a group that both are in write to it."
            )
    requested = executor_rooms(partial(setting, spark), cluster.task_cpus)
    # There, each executor is a container of its own.
    slots = requested[0].slots if requested else -(-cluster.slots // len({r[2] for r in reports}))
    rooms = {room for *_, found in reports for room in found}
    return [replace(room, slots=min(room.slots, slots)) for room in rooms] + requested


def check_room(needs: Needs, cure: str, workers: int, rooms: Sequence[Room]) -> None:
    """`cure` says how the fit could need less."""
    for room in sorted(rooms, key=lambda room: (not room.firm, room.share(workers))):
        if (needed := room.taken_by(needs)) > room.share(workers):
            what = "local disk" if room.holds == "disk" else "memory"
            message = (
                f"Each of {workers} workers would need about {needed / 1e9:.1f} GB of {what}, and "
                f"can {'have' if room.firm else 'count on'} {room.share(workers) / 1e9:.1f} GB. "
                f"{room.advice}, or {cure}."
            )
            if room.firm:
                raise ClusterError(message)
            logger.warning("The cluster may kill a worker. %s", message)
