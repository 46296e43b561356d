"""Saving and loading through Spark."""

import os
import re
from contextlib import suppress
from dataclasses import replace

from pyspark.sql import SparkSession

from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.sessions import current_session, existing_session, is_local
from fastr_spark.ml.under_mlflow import send_carried_code
from fastr_spark.storage import models
from fastr_spark.storage.fitted import Face, Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace

# Where a Pipeline or a tuner keeps a model within its own folder.
_NESTED = re.compile(r"(/stages/\d+_[^/]+|/bestModel|/subModels(/fold\d+)?/\d+|/evaluator)+$")


class _SparkTables:
    def __init__(self, spark: SparkSession) -> None:
        self.spark, self.version = spark, spark.version

    def write(self, fitted: Fitted, name: str, folder: Location) -> None:
        is_here = is_local(self.spark) and folder.is_local and fitted.folder.is_local
        if is_here or not files.has_plain_ids(fitted, name):
            (fitted.folder / name).copy_to(folder)
        else:
            files.write(files.level_table(self.spark, fitted, name), folder)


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
    # Overwriting a Pipeline deletes its folder before asking the stages to save. And tasks
    # cannot read from where only the JVM can, which MLflow allows only during this call.
    if fitted.spec.stored_tables and (_NESTED.search(place.path) or not place.is_direct):
        tables, work_dir = fitted.spec.stored_tables, face.params.get("workDir")
        folder = own_copy(current_session(), fitted.folder, tables, place, work_dir)
        fitted = replace(fitted, folder=folder)
    return fitted, face


def own_copy(
    spark: SparkSession, folder: Location, names: list[str], place: Location, work_dir: str | None
) -> Location:
    """Copy parts of what was loaded from `place` to the first home that executors see and that
    takes them. Returns the folder that now has them."""
    homes: list[str | None] = [None] if is_local(spark) else []
    if place.is_direct:
        homes.append(f"{replace(place, path=_NESTED.sub('', place.path))}.work")
    with suppress(OSError, FaStRError):
        if work_dir and Location.of(work_dir).exists():
            homes.append(work_dir)
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and os.path.isdir("/dbfs"):
        homes.append("/dbfs/tmp")
    for home in homes:
        with suppress(OSError), Workspace(home) as workspace:
            for name in names:
                (folder / name).copy_to(workspace.tables / name)
            return workspace.tables
    return folder
