"""Reading a table through its format, at one version."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import DataError, StorageError, last_line
from fastr_spark.frames.hadoop import locate
from fastr_spark.storage.folders import whole_files
from fastr_spark.storage.locations import Location
from fastr_spark.tables.catalog import describe, run_sql
from fastr_spark.tables.failures import SPARK_ERRORS, explained, known_cause
from fastr_spark.tables.finding import versioned_folder, versioned_table
from fastr_spark.tables.managers import Manager, manager_of
from fastr_spark.tables.names import EFFECTS_TABLES, shown
from fastr_spark.tables.target import Target, VersionedTable


@dataclass(frozen=True)
class Input:
    """Rows, and where they come from."""

    rows: DataFrame
    location: Location | None
    version: int | None = None
    full_names: frozenset[str] = frozenset()
    """The table's name in the catalog, or those of the tables that a view reads."""
    files: Sequence[Location] = field(default=())
    """Those that the rows were converted from, if Spark does not read them itself."""

    def is_in(self, target: Target) -> bool:
        """Whether a write to the target would change these rows."""
        if target.full_name in self.full_names:
            return True
        if not (target.location and target.exists):
            return False
        if self.location and target.location.holds(self.location):
            return True
        if self.location and not self.location.holds(target.location):
            return False
        files = self.files or [Location.of(unquote(uri)) for uri in self.rows.inputFiles()]
        return any(map(target.location.holds, {file.parent for file in files}))


def read_table(spark: SparkSession, name: str, version: int | None) -> Input:
    """`name` is the quoted name of a table or view."""
    with explained(f"read {shown(name)}"):
        if not spark.catalog.tableExists(name):
            raise DataError(f"The catalog has no table {shown(name)}.")
        found = describe(spark, name)
        if table := versioned_table(spark, name, found):
            return _at_version(table, version)
        refuse_version(shown(name), version)
        names = _tables_under(spark, name) if found.is_view else frozenset([found.full_name])
        return Input(spark.table(name), found.location, full_names=names)


def read_managed_folder(spark: SparkSession, folder: Location, version: int | None) -> Input | None:
    """None unless the folder is a table of Delta, Iceberg or Hudi."""
    with explained(f"read {folder}"):
        if table := versioned_folder(spark, folder, "read"):
            if not table.exists:
                raise DataError(f"No write to the table {folder} has finished.")
            return _at_version(table, version)
        manager = manager_of(folder) if folder.is_folder() else None
        if manager is Manager.ICEBERG_IN_A_CATALOG:
            raise DataError(f"{folder} is {manager.value}. Give its name, as table:NAME.")
        if manager is Manager.HUDI:
            refuse_version(str(folder), version)
            return Input(spark.read.format("hudi").load(folder.spark_path), folder)
    return None


def refuse_version(title: str, version: int | None) -> None:
    """For an input that has no versions."""
    if version is not None:
        raise DataError(f"--input-version needs a Delta or Iceberg table, and {title} is neither.")


def read_effects(spark: SparkSession, path: str) -> dict[str, DataFrame]:
    """Those of the tables `path/name` that are there. A write to plain folders shows whole or not
    at all."""
    root, tables = locate(spark, path), {}
    listed = whole_files(root, EFFECTS_TABLES)
    # `fits` is opened first, so that the others have all that it lists.
    for name in reversed(EFFECTS_TABLES):
        with explained(f"read {root / name}"):
            if table := versioned_folder(spark, root / name, "read"):
                tables[name] = table.read()
            elif listed[name]:
                tables[name] = _read_parts(spark, root / name, listed[name])
    if not tables:
        raise StorageError(f"{root} holds no effects table in Parquet, ORC, Delta or Iceberg.")
    return dict(reversed(tables.items()))


def _read_parts(spark: SparkSession, folder: Location, files: Sequence[str]) -> DataFrame:
    parts = [folder / name for name in files if name.startswith("part-")]
    for format in ("parquet", "orc"):
        if parts and all(part.name.endswith(f".{format}") for part in parts):
            # Later releases add columns, so appended files may differ.
            reader = spark.read.format(format).option("mergeSchema", True)
            return reader.load([part.spark_pattern for part in parts])
    raise StorageError(f"{folder} holds no effects table in Parquet, ORC, Delta or Iceberg.")


def _at_version(table: VersionedTable, version: int | None) -> Input:
    rows, version = _latest(table) if version is None else (_earlier(table, version), version)
    return Input(rows, table.location, version, frozenset(filter(None, [table.full_name])))


def _latest(table: VersionedTable) -> tuple[DataFrame, int | None]:
    """Held at one version, so that a commit in the meantime cannot change a command's rows."""
    live, version = table.read(), None
    with suppress(*SPARK_ERRORS):  # A platform may forbid time travel, as under a row filter.
        version = table.version()
        held = table.read(version)
        # An Iceberg snapshot has the columns of its own day, which may have been changed since.
        if held.schema == live.schema:
            return held, version
    return live, version


def _earlier(table: VersionedTable, version: int) -> DataFrame:
    try:
        rows = table.read(version)
        rows.schema  # noqa: B018  Spark Connect looks only now.
    except SPARK_ERRORS as error:
        if known_cause(error):
            raise
        raise DataError(
            f"{table.title} has no version {version}. Its latest is {table.version()}. "
            f"Spark said: {last_line(error)}"
        ) from error
    return rows


def _tables_under(spark: SparkSession, view: str) -> frozenset[str]:
    plan = run_sql(spark, f"EXPLAIN EXTENDED SELECT * FROM {view}")[0][0]
    return frozenset(re.findall(r"subqueryalias (.+)", plan.lower()))
