"""Asking the executors, before any long work, what they have."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pyspark
from pyspark.sql import SparkSession

from fastr_spark.cluster.deadline import Deadline, meeting_seconds
from fastr_spark.cluster.memory import Room, executor_rooms, machine_rooms
from fastr_spark.cluster.preflight import Cluster, describe
from fastr_spark.errors import ClusterError, last_line
from fastr_spark.frames.sessions import is_classic, setting
from fastr_spark.storage.locations import Location

# An autoscaling cluster may have to boot its first machine.
_MEETINGS_FOR_A_FIRST_EXECUTOR = 6
_NEEDED = ("torch", "petastorm", "numba", "scipy", "threadpoolctl", "psutil")
_INSTALL = (
    "Install fastr-spark in the executors' Python (as a cluster library, or by setting "
    "PYSPARK_PYTHON), or ship it with --py-files and install its dependencies there."
)


def executors_share(spark: SparkSession, file: Location) -> bool:
    """Whether their Python finds a file on a disk, and may write beside it."""
    path = file.path

    def look() -> bool:
        import os
        import tempfile

        try:
            with tempfile.NamedTemporaryFile(dir=os.path.dirname(path)):
                return os.path.exists(path)
        except OSError:
            return False

    return all(_ask(spark, describe(spark, None).slots, look))


def rooms_of(spark: SparkSession, cluster: Cluster, *, in_process: bool) -> list[Room]:
    """Check that the executors have the package, and return the room that they have."""
    _check_pyspark(spark)
    if in_process:
        return machine_rooms(1, cluster.task_cpus, whole_cluster=True)
    needed, machine = _NEEDED, (cluster.slots, cluster.task_cpus, cluster.local)

    def look() -> tuple[str, str, list[Any]]:
        import os
        from importlib import import_module, util

        missing = [name for name in ("fastr_spark", *needed) if util.find_spec(name) is None]
        rooms = []
        if not missing:
            rooms = import_module("fastr_spark.cluster.memory").machine_rooms(*machine)
        return ", ".join(missing), os.uname().nodename, rooms

    lacking, hosts, reported = zip(*_ask(spark, cluster.slots, look), strict=True)
    if missing := max(lacking):
        raise ClusterError(f"The executors cannot import {missing}. {_INSTALL}")
    requested = executor_rooms(partial(setting, spark), cluster.task_cpus)
    # There, each executor is a container of its own.
    slots = requested[0].slots if requested else -(-cluster.slots // len(set(hosts)))
    rooms = {room for own in reported for room in own}
    return [replace(room, slots=min(room.slots, slots)) for room in rooms] + requested


def _check_pyspark(spark: SparkSession) -> None:
    own, platforms = pyspark.__version__, spark.version
    if is_classic(spark) and own.split(".")[0] != platforms.split(".")[0]:
        raise ClusterError(
            f"This Python has pyspark {own}, but the cluster runs Spark {platforms}. pip adds "
            "one for Petastorm where it cannot see the platform's. Run `pip uninstall pyspark`."
        )


def _ask(spark: SparkSession, tasks: int, look: Callable[[], Any]) -> list[Any]:
    """`look` is a closure. That travels whole, so it runs even where this package is missing."""

    def answer(batches: Iterator[Any]) -> Iterator[Any]:
        import pickle

        import pyarrow

        for _ in batches:
            yield pyarrow.record_batch([[pickle.dumps(look())]], ["answer"])

    answers = spark.range(0, tasks, 1, tasks).mapInArrow(answer, "answer binary")
    seconds = _MEETINGS_FOR_A_FIRST_EXECUTOR * meeting_seconds(spark)
    with Deadline(spark, seconds) as deadline:
        try:
            return [pickle.loads(row[0]) for row in answers.collect()]
        except Exception as error:
            raise ClusterError(
                f"Spark ran no task of the fit in {seconds:.0f} seconds. Check that the cluster "
                "can start executors, and that other jobs do not hold them all."
                if deadline.passed
                else f"Python does not run on the executors: {last_line(error)} {_INSTALL}"
            ) from error
