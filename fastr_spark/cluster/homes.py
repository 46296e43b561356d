"""Where a fit keeps its files: in `workDir`, or else in the first place that the cluster has."""

import getpass
import os
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import suppress

from pyspark.sql import SparkSession

from fastr_spark.cluster.probe import executors_share
from fastr_spark.errors import ClusterError, StorageError
from fastr_spark.frames import held
from fastr_spark.frames.hadoop import locate, on_default_file_system
from fastr_spark.frames.sessions import is_classic, is_local, is_on_databricks, is_one_machine
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace

_SERVING: "weakref.WeakKeyDictionary[SparkSession, set[Location]]" = weakref.WeakKeyDictionary()


def workspace_in(spark: SparkSession, work_dir: str | None) -> Workspace:
    if work_dir is not None:
        return Workspace(_chosen(spark, work_dir))
    for home in _usual_homes(spark):
        if _problem(spark, home) is None:
            return Workspace(home, is_resumable=False)
    if not is_classic(spark) and (is_on_databricks() or spark.version < "4"):
        raise ClusterError(
            "This Spark has no folder of its own for a fit's files. Set workDir to one that its "
            "executors can write to. On Databricks that is a folder in a volume, /Volumes/..."
        )
    return Workspace(held.root(), is_resumable=False)


def is_shared_mount(spark: SparkSession, folder: Location) -> bool:
    """Whether the executors' Python can write files into it."""
    return folder.is_local and _problem(spark, folder) is None


def _chosen(spark: SparkSession, work_dir: str) -> Location:
    """A path without a scheme is a mount if the executors share it, and else on `fs.defaultFS`."""
    given, root = Location.of(work_dir), locate(spark, work_dir, strict=True)
    may_be_mounted = given.is_local and given != root and _has_a_folder_above(given)
    if may_be_mounted and _problem(spark, given) is None:
        return given
    if problem := _problem(spark, root):
        raise ClusterError(problem)
    return root


def _has_a_folder_above(place: Location) -> bool:
    """Other than the root. A mount would be one, so else there is no need to make any and look."""
    return os.path.isdir("/" + place.path.split("/")[1])


def _usual_homes(spark: SparkSession) -> Iterator[Location]:
    # Elsewhere a look would prove little, since the next executor may start on another machine.
    if is_one_machine(spark):
        yield Location.of(tempfile.gettempdir())
    if is_on_databricks():
        if os.path.isdir("/dbfs"):
            yield Location.of("/dbfs/tmp/fastr_spark")
        return
    with suppress(OSError, KeyError):  # A container's user may have no name.
        # The first is in the user's home folder, where YARN stages its jobs too.
        for path in (".fastr_spark", f"/tmp/fastr_spark-{getpass.getuser()}"):
            if place := on_default_file_system(spark, path):
                yield place


def _problem(spark: SparkSession, root: Location) -> str | None:
    """Why a fit cannot keep its files there, if it cannot."""
    serving = _SERVING.setdefault(spark, set())
    if root in serving:
        return None
    folder = root / f".probe-{uuid.uuid4().hex}"
    try:
        was_there = root.exists()
        folder.create_private_folder()
        (folder / "driver").publish("")
    except (OSError, StorageError) as error:
        return f"Cannot write to workDir {root}: {error}"
    try:
        is_shared = (
            not root.is_local or is_local(spark) or executors_share(spark, folder / "driver")
        )
    finally:
        folder.remove()
        if not was_there:
            root.remove_if_empty()
    if not is_shared:
        return (
            f"The executors do not see {root}, or cannot write to it. Use a place that Spark "
            "reaches from all machines, such as HDFS, a bucket or /Volumes/..., or in Python leave "
            "workDir unset. If they run as another user, let a group that both are in write to it."
        )
    serving.add(root)
    return None
