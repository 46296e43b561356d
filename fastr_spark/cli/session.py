"""The Spark session of a command or a script: the one at hand, or a quiet local one."""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from fastr_spark.errors import ClusterError
from fastr_spark.frames.sessions import (
    existing_session,
    is_classic,
    is_on_databricks,
    is_submitted,
    use_own_python,
)


def spark_session() -> SparkSession:
    """Return the Spark session at hand, or else start a local one.

    In a notebook, under `spark-submit` or with `SPARK_REMOTE` set, this is the platform's session.
    A local one has all cores and a quarter of the memory, and hides the JVM's log. Any other
    session serves `FaStR` just as well.
    """
    return SparkSession.getActiveSession() or _start(None, uses_tables=False, verbose=False)


@contextmanager
def session(workers: int | None, uses_tables: bool, verbose: bool) -> Iterator[SparkSession]:
    """Stops the session at the end, unless somebody else owns it."""
    if (active := existing_session()) is not None:
        use_own_python(active)
        yield active
        return
    spark = _start(workers, uses_tables, verbose)
    try:
        yield spark
    finally:
        if not _is_managed():
            with suppress(Exception):  # The JVM may be what failed.
                spark.stop()


def _is_managed() -> bool:
    return "SPARK_REMOTE" in os.environ or is_on_databricks()


def _start(workers: int | None, uses_tables: bool, verbose: bool) -> SparkSession:
    if not verbose:
        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            logging.getLogger(name).disabled = True
    if not (is_submitted() or _is_managed()):
        return local_session(workers, uses_tables, verbose)
    builder = SparkSession.builder
    if uses_tables and not _is_managed() and _submitted_without_catalog():
        builder = builder.enableHiveSupport()
    spark = builder.getOrCreate()
    if is_classic(spark) and not verbose:
        spark.sparkContext.setLogLevel("ERROR")
    use_own_python(spark)
    return spark


def _submitted_without_catalog() -> bool:
    SparkContext._ensure_initialized()
    return not SparkConf().contains("spark.sql.catalogImplementation")


def local_session(
    workers: int | None = None, uses_tables: bool = False, verbose: bool = False
) -> SparkSession:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        where = f" in JAVA_HOME ({home})" if home else ""
        raise ClusterError(
            f"Spark needs Java, and there is none{where}: install Java 17 or 21 "
            "(apt-get install openjdk-17-jre-headless, or brew install openjdk@17)."
        )
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = max(cores or 1, workers or 1)
    builder = (
        SparkSession.builder.appName("fastr-spark")
        .master(f"local[{cores}]")
        .config("spark.driver.memory", f"{max(psutil.virtual_memory().total // 4 >> 20, 1024)}m")
        .config("spark.sql.shuffle.partitions", 2 * cores)
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
    )
    if uses_tables:
        # Without Hive's metastore, a local catalog forgets its tables when the process ends.
        builder = builder.enableHiveSupport()
    if verbose:
        return builder.getOrCreate()
    with tempfile.TemporaryFile() as log:
        try:
            with _standard_error_to(log.fileno()):
                return builder.getOrCreate()
        except Exception as error:
            log.seek(0)
            said = " ".join(log.read().decode(errors="replace").split())[-400:]
            raise ClusterError(
                f"Spark did not start; it needs Java 17 or 21. It said: {said}"
            ) from error


@contextmanager
def _standard_error_to(descriptor: int) -> Iterator[None]:
    """A JVM started in here keeps writing its log to the descriptor, and not to the terminal."""
    sys.stderr.flush()
    original = os.dup(2)
    os.dup2(descriptor, 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
