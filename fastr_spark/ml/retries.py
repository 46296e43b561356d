"""Training again from the last checkpoint, after a worker was lost."""

from collections.abc import Callable
from dataclasses import replace

from pyspark.sql import SparkSession

from fastr_spark.cluster import preflight
from fastr_spark.cluster.launch import launch
from fastr_spark.errors import ClusterError, LostWorkerError
from fastr_spark.log import logger
from fastr_spark.model.estimates import Estimates
from fastr_spark.train.task import Task


def train_with_retries(
    spark: SparkSession,
    cluster: preflight.Cluster,
    task: Task,
    retries: int,
    for_fewer: Callable[[Task], Task],
) -> tuple[Estimates, Task]:
    """Returns the task that succeeded too. `for_fewer` completes one that has fewer workers."""
    root, attempt, failures = task.output.parent, 0, 0
    while True:
        # A frozen worker may wake up and write, so no two attempts share a folder.
        task = replace(task, output=root / f"attempt-{attempt}" / "shards")
        try:
            return launch(spark, cluster, task), task
        except ClusterError as error:
            is_lost, workers = isinstance(error, LostWorkerError), len(task.files)
            if (failures := failures + int(is_lost)) > retries:
                raise ClusterError(
                    f"{error} The fit gives up, since maxRetries is {retries}. If workers run out "
                    "of memory, give them more. With the same workDir, running the fit again "
                    "resumes from its checkpoint."
                ) from error
            if not retries:
                raise
            cluster = preflight.after_a_loss(spark, cluster, workers)
            # Workers that never met are worth another try only if some are known to be gone.
            if not is_lost and cluster.slots >= workers:
                raise
            left = min(workers, cluster.slots)
            logger.warning(
                "%s The fit goes on from its checkpoint, with %d of %d workers.",
                error,
                left,
                workers,
            )
        if left < workers:
            files = [file for share in task.files for file in share]
            task = for_fewer(replace(task, files=tuple(tuple(files[n::left]) for n in range(left))))
        attempt += 1
