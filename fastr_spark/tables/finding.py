"""Looks at what is at a name or a path, and picks the means to read and write it."""

from pyspark.sql import SparkSession

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.storage.locations import Location
from fastr_spark.tables.catalog import Description, describe
from fastr_spark.tables.delta import DeltaTable
from fastr_spark.tables.failures import require_format
from fastr_spark.tables.iceberg import IcebergTable
from fastr_spark.tables.managers import Manager, manager_around, manager_of
from fastr_spark.tables.names import shown
from fastr_spark.tables.plain_folders import PlainFolder
from fastr_spark.tables.plain_tables import NewTable, PlainTable
from fastr_spark.tables.target import Target, VersionedTable

FORMATS = ("parquet", "orc", "json", "csv", "tsv", "delta", "iceberg")
_VERSIONED: dict[str, type[DeltaTable] | type[IcebergTable]] = {
    "delta": DeltaTable,
    "iceberg": IcebergTable,
}
_FORMAT_OF: dict[Manager | None, str] = {Manager.DELTA: "delta", Manager.ICEBERG: "iceberg"}


def versioned_table(spark: SparkSession, name: str, found: Description) -> VersionedTable | None:
    """The catalog's table, if it is Delta or Iceberg."""
    kind = None if found.is_view else _VERSIONED.get(found.provider)
    return kind.in_catalog(spark, name, found) if kind else None


def versioned_folder(spark: SparkSession, folder: Location, verb: str) -> VersionedTable | None:
    """The folder's table, if it is Delta or Iceberg. `verb` is "read" or "write"."""
    format = _FORMAT_OF.get(manager_of(folder)) if folder.is_folder() else None
    return _in_folder(spark, folder, format, verb) if format else None


def table_target(spark: SparkSession, name: str, format: str | None) -> Target:
    """`name` is quoted. `format` counts only if the table is new."""
    if not spark.catalog.tableExists(name):
        new = NewTable(spark, name, format)
        new.check()
        return new
    found = describe(spark, name)
    if found.is_view:
        raise StorageError(f"{shown(name)} is a view, so it is left alone. Choose a table.")
    if versioned := versioned_table(spark, name, found):
        return versioned
    plain = PlainTable(spark, name, found)
    plain.check()
    return plain


def folder_target(
    spark: SparkSession, folder: Location, format: str | None, *, appends: bool
) -> Target:
    """`format` counts only if the folder is new, or if plain files are overwritten."""
    if format not in (None, *FORMATS):
        raise FaStRError(f"format must be one of {', '.join(FORMATS)}; not {format!r}.")
    if versioned := versioned_folder(spark, folder, "write"):
        return versioned
    _check_unmanaged(folder)
    children = set(folder.children()) if folder.is_folder() else set()
    if format == "iceberg" and children and _is_left_by_iceberg(folder, children):
        return _in_folder(spark, folder, format, "write")
    plain = PlainFolder(spark, folder, format)
    if appends:
        plain.continue_in_its_format(format)
    if format in _VERSIONED and not plain.exists:
        return _in_folder(spark, folder, format, "write")
    if format == "delta":  # It is drafted elsewhere and takes the folder's place, as files do.
        require_format(spark, format, f"write {folder}")
    if format == "iceberg":
        raise StorageError(f"{folder} holds plain files. An Iceberg table needs an empty folder.")
    return plain


def _in_folder(spark: SparkSession, folder: Location, format: str, verb: str) -> VersionedTable:
    require_format(spark, format, f"{verb} {folder}")
    return _VERSIONED[format].in_folder(spark, folder)


def _check_unmanaged(folder: Location) -> None:
    if folder.is_folder() and (manager := manager_of(folder)):
        is_named = manager is Manager.ICEBERG_IN_A_CATALOG
        cure = "Give its name, as table:NAME." if is_named else "Choose another path."
        raise StorageError(f"{folder} is {manager.value}, so it is left alone. {cure}")
    if around := manager_around(folder):
        root, manager = around
        raise StorageError(
            f"{folder} lies inside {root}, which is {manager.value}, so it is left alone. "
            "Choose another path."
        )


def _is_left_by_iceberg(folder: Location, children: set[str]) -> bool:
    """A first write that was killed leaves its files, and no version that names them."""
    if not children <= {"data", "metadata"}:
        return False
    files = [name for child in children for name in (folder / child).children()]
    return all(name.endswith((".parquet", ".avro", ".crc")) for name in files)
