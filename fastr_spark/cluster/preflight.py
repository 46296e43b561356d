"""How many task slots the cluster has, how many workers to use, and whether they fit."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.cluster.memory import Room
from fastr_spark.errors import ClusterError
from fastr_spark.frames.sessions import is_classic, is_local, setting
from fastr_spark.log import logger
from fastr_spark.train.feed.sizing import Needs

_REGISTERING_SECONDS, _NOTICING_SECONDS = 20, 2
# Each holds a batch of rows, and one thread cannot keep more of them fed.
_MOST_CORES = 4
_DISK_DOUBT = 1.5
# By default. Dynamic allocation often has no upper limit of its own.
_MOST_ELASTIC_WORKERS = 256
_DATABRICKS_TAG = "spark.databricks.clusterUsageTags."


@dataclass(frozen=True)
class Cluster:
    slots: int
    """On an elastic cluster, those that it has now."""
    task_cpus: float = 1.0
    local: bool = False
    """Whether the executors are this very process's JVM."""
    elastic: bool = False
    """Whether executors come and go, which rules out barrier stages."""
    most_slots: float = 0
    """Those that an elastic cluster may grow to."""
    carries: bool = False
    """Whether Spark must carry the fit's files to its workers, since they are on no mount."""

    @property
    def threads(self) -> int:
        return max(int(self.task_cpus), 1)

    def cores(self, workers: int) -> int:
        """Those of one worker. In the driver it has all of local Spark's."""
        own = int(self.slots * self.task_cpus) if self.trains_here(workers) else self.threads
        return min(max(own, 1), _MOST_CORES)

    def trains_here(self, workers: int) -> bool:
        """In the driver's own process."""
        return self.local and workers == 1 and not self.carries

    def workers(self, work: float, wanted: int | None) -> int:
        """`work` counts rows of the shorthand."""
        most = max(self.slots, self.most_slots)
        if wanted and self.elastic and wanted > most:
            logger.warning(
                "numWorkers is %d, but this autoscaling cluster may grow to only %d task slots, so "
                "the fit uses that many. For more, raise spark.dynamicAllocation.maxExecutors or "
                "the cluster's largest number of workers.",
                wanted,
                most,
            )
            return int(most)
        most = max(self.slots, min(most, _MOST_ELASTIC_WORKERS))
        return wanted or max(1, int(min(most, work // switches.ROWS_A_WORKER)))


def describe(spark: SparkSession, wanted: int | None) -> Cluster:
    """Refuses a cluster on which the workers could never all run at once."""
    local, cpus = is_local(spark), float(setting(spark, "spark.task.cpus", "1"))
    if not local and (executors := _most_executors(spark)) is not None:
        present = _slots(spark, cpus, 0) if _shows_slots(spark) else 0
        each = int(int(setting(spark, "spark.executor.cores", "0")) / cpus)
        each = each or present // max(_executors(spark), 1)
        return Cluster(max(present, 1), cpus, elastic=True, most_slots=executors * max(each, 1))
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
    if cluster.local or cluster.elastic or not _shows_slots(spark):
        return cluster
    time.sleep(_NOTICING_SECONDS)
    slots = _slots(spark, cluster.task_cpus, workers)
    # With none left, one worker waits for the next executor.
    return replace(cluster, slots=max(min(slots, cluster.slots), 1))


def _most_executors(spark: SparkSession) -> float | None:
    """None if their number is fixed."""
    if setting(spark, f"{_DATABRICKS_TAG}clusterScalingType") == "autoscaling":
        return float(setting(spark, f"{_DATABRICKS_TAG}clusterMaxWorkers", "inf"))
    if setting(spark, "spark.dynamicAllocation.enabled").lower() == "true":
        return float(setting(spark, "spark.dynamicAllocation.maxExecutors", "inf"))
    return None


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
            # The disk that levels take depends on how their rows are spread, which is not known.
            doubt = _DISK_DOUBT if room.holds == "disk" else 1
            if room.firm and needed > doubt * room.share(workers):
                raise ClusterError(message)
            logger.warning("A worker may run out of room. %s", message)
