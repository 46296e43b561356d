"""What kind of Spark session this is."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession


def is_classic(spark: SparkSession) -> bool:
    return not type(spark).__module__.startswith("pyspark.sql.connect")


def is_local(spark: SparkSession) -> bool:
    master = str(spark.sparkContext.master) if is_classic(spark) else ""
    return master == "local" or master.startswith("local[")


def is_one_machine(spark: SparkSession) -> bool:
    """Local Spark, also with executors in processes of their own or behind Spark Connect."""
    return is_local(spark) or setting(spark, "spark.master").startswith("local")


def is_on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def is_submitted() -> bool:
    """Whether `spark-submit` has started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ and not is_on_databricks()


def use_own_python(spark: SparkSession) -> None:
    """Local Spark would start whichever `python3` is on the PATH, which may lack this package."""
    if is_local(spark) and "PYSPARK_PYTHON" not in os.environ:
        spark.sparkContext.pythonExec = sys.executable


def existing_session() -> SparkSession | None:
    with suppress(PySparkException):
        return SparkSession.active()
    return None


def current_session() -> SparkSession:
    spark = SparkSession.getActiveSession() or SparkSession.builder.getOrCreate()
    use_own_python(spark)
    return spark


def setting(spark: SparkSession, name: str, default: str = "") -> str:
    with suppress(Exception):  # Managed platforms hide some settings.
        return str(spark.conf.get(name, None) or default)
    return default


@contextmanager
def with_settings(spark: SparkSession, settings: Mapping[str, str]) -> Iterator[None]:
    """Changes the session's settings for one block."""
    before = {name: spark.conf.get(name, None) for name in settings}
    try:
        for name, value in settings.items():
            spark.conf.set(name, value)
        yield
    finally:
        for name, earlier in before.items():
            if earlier is None:
                spark.conf.unset(name)
            else:
                spark.conf.set(name, earlier)


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """Where that is allowed. Serverless Databricks refuses it, and works the rows out again."""
    try:
        frame.cache()
    except PySparkException:
        yield frame
        return
    try:
        yield frame
    finally:
        frame.unpersist()


def time_zone(spark: SparkSession) -> str:
    with suppress(Exception):
        return str(spark.conf.get("spark.sql.session.timeZone"))
    return str(spark.sql("SELECT current_timezone()").collect()[0][0])


def check_is_spark(table: object, method: str) -> None:
    if not hasattr(table, "sparkSession"):
        raise TypeError(f"{method} takes a Spark DataFrame; make one with spark.createDataFrame.")
