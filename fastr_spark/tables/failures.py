"""Spark's failures on a table, as errors that name the place and the cure."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException, PythonException
from pyspark.sql import SparkSession

from fastr_spark import disks
from fastr_spark.errors import StorageError, last_line

SPARK_ERRORS = (PySparkException, Py4JError)
_ADD_DELTA = (
    "this Spark has no Delta. Add the delta-spark jar for its version, as with spark-submit "
    "--packages, and set spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension and "
    "spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog."
)
ADD_ICEBERG = (
    "Add the iceberg-spark-runtime jar for this Spark's version, as with spark-submit --packages. "
    "A table with a name also needs spark.sql.catalog.NAME=org.apache.iceberg.spark.SparkCatalog."
)
_NO_SOURCE = r"(DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source)[^\n]*?"
_NO_CLASS = r"(ClassNotFoundException|NoClassDefFoundError|Cannot find catalog plugin)[^\n]*?"
_CAUSES = {
    disks.FULL.pattern: (
        "a disk is full. Free some space there or in Spark's local folder, spark.local.dir, and "
        "run it again."
    ),
    rf"{_NO_SOURCE}: delta|{_NO_CLASS}\bdelta|DELTA_CONFIGURE_SPARK_SESSION": _ADD_DELTA,
    rf"{_NO_SOURCE}: iceberg|{_NO_CLASS}\biceberg": f"this Spark has no Iceberg. {ADD_ICEBERG}",
    rf"{_NO_SOURCE}: hudi": "this Spark has no Hudi. Add the hudi-spark-bundle jar for it.",
    r"REQUIRES_SINGLE_PART_NAMESPACE|Couldn't find a catalog": (
        f"this Spark has no catalog of that name. Is it Iceberg's? {ADD_ICEBERG}"
    ),
    r"LOCATION_ALREADY_EXISTS|CREATE_TABLE_WITH_NON_EMPTY_LOCATION": (
        "the catalog does not know the table, but its folder is there. Tables outlive a local "
        "session only with enableHiveSupport(). Move the folder away, or write to a path."
    ),
}


def known_cause(error: BaseException) -> str | None:
    """A full disk or a missing part of Spark, with its cure, to follow a colon."""
    text = str(error) + str(getattr(error, "_origin", ""))
    if hasattr(error, "getStackTrace"):
        text += str(error.getStackTrace())
    causes = (cure for signs, cure in _CAUSES.items() if re.search(signs, text, re.IGNORECASE))
    return next(causes, None)


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turns a failure of `action`, such as "write db.sales", into a `StorageError`."""
    try:
        yield
    except (*SPARK_ERRORS, OSError) as error:
        cause = known_cause(error)
        if cause is None and isinstance(error, PythonException):
            raise  # The rows could not be worked out, which is no fault of the place.
        raise StorageError(f"Cannot {action}: {cause or last_line(error)}") from error


def require_format(spark: SparkSession, format: str, action: str) -> None:
    """Fails now, and not after a long fit, if Spark lacks the format's jar."""
    try:
        spark.read.format(format).load().schema  # noqa: B018
    except SPARK_ERRORS as error:
        # With the jar, the complaint is that no path was given.
        if cause := known_cause(error):
            raise StorageError(f"Cannot {action}: {cause}") from error
