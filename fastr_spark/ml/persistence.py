"""Saving and loading through Spark."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from pyspark.sql import SparkSession

from fastr_spark.cluster.homes import workspace_in
from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.sessions import current_session, existing_session, is_local
from fastr_spark.ml.under_mlflow import send_carried_code
from fastr_spark.storage import leases, models
from fastr_spark.storage.fitted import Face, Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.tables.failures import SPARK_ERRORS

_Copy = TypeVar("_Copy")
_SMALL_BYTES = 1 << 26
# Where a Pipeline or a tuner keeps a model within its own folder.
_NESTED = re.compile(r"(/stages/\d+_[^/]+|/bestModel|/subModels(/fold\d+)?/\d+|/evaluator)+$")


class _SparkTables:
    def __init__(self, spark: SparkSession) -> None:
        self.spark, self.version = spark, spark.version

    def write(self, fitted: Fitted, name: str, folder: Location) -> None:
        files.copy_table(self.spark, fitted, name, folder)


def save(fitted: Fitted, face: Face, path: str, overwrite: bool) -> None:
    spark = current_session()
    # Spark has just put the rest of a Pipeline on the default file system.
    place = locate(spark, path, strict=bool(_NESTED.search(path)))
    models.save(_SparkTables(spark), fitted, face, place, overwrite)


def load(path: str) -> tuple[Fitted, Face]:
    spark = existing_session()
    if spark is not None:
        send_carried_code(spark)
    place = locate(spark, path)
    fitted, face = models.load(place)
    # Overwriting a Pipeline deletes its folder before asking the stages to save. And MLflow lets
    # its own store be read only during this call.
    if _NESTED.search(place.path):
        return with_own_tables(current_session(), fitted, face.params.get("workDir")), face
    if spark is not None and is_local(spark) and place.is_local:
        return _linked(spark, fitted), face
    return fitted, face


def has_been_replaced(path: str, fitted: Fitted) -> bool:
    return models.saved_fit_id(locate(existing_session(), path)) not in (None, fitted.info.fit_id)


def with_own_tables(spark: SparkSession, fitted: Fitted, work_dir: str | None) -> Fitted:
    """A loaded model that outlives its folder, if any place takes a copy of its tables."""
    if not fitted.spec.stored_tables or leases.is_temporary(fitted.folder):
        return fitted
    copy = partial(files.with_tables_in, spark, fitted)
    return own_copy(spark, fitted.folder.parent, work_dir, copy) or fitted


def _linked(spark: SparkSession, fitted: Fitted) -> Fitted:
    """The same, but only where it costs next to nothing: by hard links, or for small tables."""
    sizes = {
        f"{table}/{name}": size
        for table in fitted.spec.stored_tables
        for name, size in (fitted.folder / table).parquet_files().items()
    }
    if not sizes:
        return fitted
    is_small = sum(sizes.values()) <= _SMALL_BYTES
    with suppress(OSError, FaStRError), workspace_in(spark, None) as workspace:
        if not workspace.tables.is_local:  # The executors' own storage takes no files.
            return fitted
        for name in sizes:
            file, target = fitted.folder / name, workspace.tables / name
            if is_small:
                file.copy_to(target)
            elif not file.link_to(target):
                raise OSError(f"{file} is on another disk.")
        return replace(fitted, folder=workspace.tables)
    return fitted


def own_copy(
    spark: SparkSession, place: Location, work_dir: str | None, copy: Callable[[Location], _Copy]
) -> _Copy | None:
    """Call `copy` with a folder in the first home that takes what was loaded from `place`."""
    homes: list[str | None] = [None] if is_local(spark) else []
    if place.scheme != "mlflowdbfs":
        homes.append(f"{replace(place, path=_NESTED.sub('', place.path))}.work")
    for home in dict.fromkeys([*homes, work_dir, None]):
        with suppress(OSError, FaStRError, *SPARK_ERRORS), workspace_in(spark, home) as workspace:
            return copy(workspace.tables)
    return None
