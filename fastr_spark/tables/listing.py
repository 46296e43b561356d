"""The data files of a plain input. A table's folder also holds rows that were replaced."""

from collections.abc import Iterator
from urllib.parse import unquote

from pyspark.sql import SparkSession

from fastr_spark.errors import DataError
from fastr_spark.frames.hadoop import locate
from fastr_spark.storage.locations import Location
from fastr_spark.tables.managers import Manager, manager_around, manager_of


def data_files(spark: SparkSession, path: Location) -> list[Location]:
    """The file itself, or those in the folder that count."""
    if not path.is_folder():
        return [path]
    children = path.children()
    # A stream and Databricks leave the files of failed attempts. Spark knows their records.
    has_record = any(name.startswith("_committed_") for name in children)
    if has_record or manager_of(path, children) is Manager.STREAM:
        uris = sorted(spark.read.text(path.spark_pattern).inputFiles())
        return [locate(spark, unquote(uri)) for uri in uris]
    return list(_files_in(path))


def check_is_no_part(path: Location, format: str) -> None:
    """Refuses a partition or a file of a table. A CSV file that merely lies there is no part."""
    if around := manager_around(path):
        root, manager = around
        if manager is Manager.STREAM or format not in ("csv", "tsv", "json"):
            raise DataError(
                f"{path} is a part of {root}, which is {manager.value}. Its files may hold rows "
                "that no longer count. Read the whole table, or a view that picks the rows."
            )


def _files_in(folder: Location) -> Iterator[Location]:
    children = folder.children()
    if manager := manager_of(folder, children):
        raise DataError(f"The input holds {folder}, which is {manager.value}. Read that alone.")
    for name, info in children.items():
        if name.startswith((".", "_")):
            continue
        if info.is_file:
            yield folder / name
        else:
            yield from _files_in(folder / name)
