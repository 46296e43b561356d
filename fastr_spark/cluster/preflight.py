"""What is checked before any long work, and how many workers to use."""

import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fastr_spark.cluster.storage import Location
from fastr_spark.errors import ClusterError

_ROWS_A_WORKER = 500_000
_NEEDED = ("torch", "petastorm", "numba", "scipy", "threadpoolctl", "psutil")
_INSTALL = (
    "Install fastr-spark in the executors' Python (as a cluster library, or by setting "
    "PYSPARK_PYTHON), or ship it with --py-files and install its dependencies there."
)


@dataclass(frozen=True)
class Cluster:
    slots: int
    threads: int
    local: bool
    """Whether the executors are this very process's JVM."""

    def workers(self, rows: int) -> int:
        return max(1, min(self.slots, rows // _ROWS_A_WORKER))


def is_classic(spark: SparkSession) -> bool:
    return not type(spark).__module__.startswith("pyspark.sql.connect")


def use_own_python(spark: SparkSession) -> None:
    """Local Spark would start whichever `python3` is on the PATH, which may lack this package."""
    if is_local(spark) and "PYSPARK_PYTHON" not in os.environ:
        spark.sparkContext.pythonExec = sys.executable


def is_local(spark: SparkSession) -> bool:
    master = str(spark.sparkContext.master) if is_classic(spark) else ""
    return master == "local" or master.startswith("local[")


def _setting(spark: SparkSession, name: str, default: str) -> str:
    with suppress(Exception):  # Managed platforms hide some settings.
        return str(spark.conf.get(name, default))
    return default


def describe(spark: SparkSession, wanted: int | None) -> Cluster:
    """Refuses a cluster on which a barrier stage would wait for ever, or fail obscurely."""
    local = is_local(spark)
    if not local and _setting(spark, "spark.dynamicAllocation.enabled", "false").lower() == "true":
        raise ClusterError(
            "Training needs all its workers at once, which dynamic allocation forbids. Set "
            "spark.dynamicAllocation.enabled=false, and switch autoscaling off."
        )
    threads = int(_setting(spark, "spark.task.cpus", "1"))
    overrides = ("spark.default.parallelism", "spark.sql.leafNodeDefaultParallelism")
    if not is_classic(spark) and any(_setting(spark, name, "") for name in overrides):
        # Connect shows the cores only through the default parallelism, which these replace.
        return Cluster(wanted or 1, threads, local)
    slots = _slots(spark, threads, wanted or 1, local)
    if (wanted or 1) > slots and not (local and wanted == 1):
        raise ClusterError(
            f"numWorkers is {wanted or 1}, but Spark can run only {slots} tasks at once. Lower "
            "numWorkers, or give Spark more cores (locally, a master such as local[4])."
        )
    return Cluster(slots, threads, local)


def _slots(spark: SparkSession, threads: int, wanted: int, local: bool) -> int:
    def count() -> int:
        if not is_classic(spark):
            parts = (
                spark.range(1 << 16).select(F.spark_partition_id().alias("part")).agg(F.max("part"))
            )
            return (parts.collect()[0][0] + 1) // threads
        context: Any = spark.sparkContext._jsc.sc()
        profile = context.resourceProfileManager().defaultResourceProfile()
        return int(context.maxNumConcurrentTasks(profile))

    # The executors of a new application are still registering.
    deadline = time.monotonic() + (0 if local else 20)
    while (slots := count()) < wanted and time.monotonic() < deadline:
        time.sleep(0.5)
    return slots


def probe(spark: SparkSession, cluster: Cluster, folder: Location, in_process: bool) -> float:
    """Check that executors have the package and see `folder`. Returns a slot's memory in bytes."""
    marker = folder / f"probe-{uuid.uuid4().hex}"
    try:
        marker.publish("")
    except OSError as error:
        raise ClusterError(f"Cannot write to workDir {folder.parent}: {error}") from error
    if in_process:
        return float(psutil.virtual_memory().total) / cluster.slots
    place, needed = (marker.scheme, marker.authority, marker.path), _NEEDED

    # A closure travels whole, so it runs even where this package is missing.
    def look(batches: Iterator[Any]) -> Iterator[Any]:
        import importlib.util
        import os

        import pyarrow

        missing = [n for n in ("fastr_spark", *needed) if importlib.util.find_spec(n) is None]
        sees = (
            not missing
            and importlib.import_module("fastr_spark.cluster.storage").Location(*place).exists()
        )
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        for _ in batches:
            yield pyarrow.record_batch(
                [[", ".join(missing)], [sees], [memory], [os.uname().nodename]], list("abcd")
            )

    tasks = spark.range(0, cluster.slots, 1, cluster.slots)
    try:
        reports = tasks.mapInArrow(look, "a string, b boolean, c long, d string").collect()
    except Exception as error:
        raise ClusterError(
            f"Python does not run on the executors: {last_line(error)} {_INSTALL}"
        ) from error
    for missing, sees, *_ in reports:
        if missing:
            raise ClusterError(f"The executors cannot import {missing}. {_INSTALL}")
        if not sees:
            raise ClusterError(
                f"The executors do not see {folder.parent}. Set workDir to a place that all "
                "machines share: a mount such as /Volumes/..., or a URI."
            )
    slots_a_host = -(-cluster.slots // len({report[3] for report in reports}))
    return float(min(report[2] for report in reports)) / slots_a_host


def last_line(error: BaseException) -> str:
    """The telling line of an error that came through the JVM."""
    lines = [line.strip() for line in str(error).splitlines()]
    lines = [line for line in lines if line and not line.startswith(("at ", "...", "File ", "^"))]
    causes = [line for line in lines if re.match(r"(Caused by: |\w*Error: )", line)]
    return (causes[-1] if causes else " ".join(lines[:2]) or type(error).__name__)[:400]
