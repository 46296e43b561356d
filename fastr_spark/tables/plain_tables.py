"""Catalog tables that keep no versions, such as those in Parquet, and tables that are new."""

import os
from collections.abc import Callable
from contextlib import suppress

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import StorageError
from fastr_spark.frames.columns import column
from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.sessions import setting, with_settings
from fastr_spark.storage.locations import Location
from fastr_spark.tables import delta
from fastr_spark.tables.catalog import Description, properties, run_sql
from fastr_spark.tables.columns import definitions
from fastr_spark.tables.failures import ADD_ICEBERG, SPARK_ERRORS, require_format
from fastr_spark.tables.managers import manager_of
from fastr_spark.tables.names import literal, name_parts, quoted, shown
from fastr_spark.tables.plain_removal import Removal
from fastr_spark.tables.target import Change, Table, Undo
from fastr_spark.tables.text import SEPARATORS, flattened

_OF_FILES = ("parquet", "orc", "avro", "json", "csv", "hive")
_ALL_PARTITIONS = {
    "spark.sql.sources.partitionOverwriteMode": "static",
    "hive.exec.dynamic.partition.mode": "nonstrict",
}


class PlainTable(Table):
    """Spark's INSERT changes its rows."""

    def __init__(self, spark: SparkSession, name: str, described: Description) -> None:
        super().__init__(
            spark,
            shown(name),
            described.provider,
            exists=True,
            location=described.location,
            full_name=described.full_name,
        )
        self.name = name
        self.partitions = described.partitions

    def check(self) -> None:
        """Refuses a table that is only a view of another system's files."""
        if self.format not in _OF_FILES:
            return
        if properties(self.spark, self.name).get("table_type", "").lower() == "iceberg":
            raise StorageError(
                f"{self.title} is an Iceberg table, but Spark reaches it as a plain one, so it is "
                f"left alone. {ADD_ICEBERG}"
            )
        with suppress(OSError):  # The catalog may reach what the user cannot list.
            if self.location and (manager := manager_of(self.location)):
                raise StorageError(
                    f"The folder of {self.title}, {self.location}, is {manager.value}, so it is "
                    "left alone. Choose another table."
                )

    def read(self) -> DataFrame:
        return self.spark.table(self.name)

    def storable(self, rows: DataFrame) -> DataFrame:
        return flattened(rows) if self.format == "csv" else rows

    def write(self, change: Change) -> None:
        if not change.overwrites:
            self._insert(change, change.rows)
            return
        # Spark deletes the old rows first, so whatever may fail in the new ones must fail before.
        rows = change.rows.persist(StorageLevel.DISK_ONLY)
        try:
            rows.count()
            self._insert(change, rows)
            if self.format == "hive" and self.partitions:
                self._drop_other_partitions(rows)
        finally:
            rows.unpersist()

    def remove(self, condition: str) -> None:
        """By its files. An overwrite with the other rows would put all of them at risk."""
        if self.format not in _OF_FILES:
            return super().remove(condition)
        self.spark.catalog.refreshTable(self.name)
        removal = Removal.of(self.read(), condition)
        if removal.rest:
            self.write(Change(removal.rest, overwrites=False))
        for file in removal.with_checksums:
            file.remove()
            if file.exists():
                raise OSError(f"Cannot remove {file}.")
        self.spark.catalog.refreshTable(self.name)

    def _insert(self, change: Change, rows: DataFrame) -> None:
        if change.reshapes:
            self._create_again(rows)
        elif change.added:
            columns = definitions(change.added)
            run_sql(self.spark, f"ALTER TABLE {self.name} ADD COLUMNS ({columns})")
        # INSERT goes by position, and the catalog puts partition columns last.
        ordered = rows.select(*map(column, self.read().columns))
        with with_settings(self.spark, _ALL_PARTITIONS):
            ordered.write.insertInto(self.name, overwrite=change.overwrites)

    def _create_again(self, rows: DataFrame) -> None:
        """With other columns, which this kind of table cannot change, and all else as it was."""
        if self.format not in _OF_FILES:
            raise StorageError(
                f"The columns of {self.title} must change, which {self.format} cannot do. Drop "
                "the table, or choose another."
            )
        statement = run_sql(self.spark, f"SHOW CREATE TABLE {self.name}")[0][0]
        layout = statement.partition(")\nUSING ")[2]
        run_sql(self.spark, f"DROP TABLE {self.name}")
        columns = definitions(rows.schema.fields)
        run_sql(self.spark, f"CREATE TABLE {self.name} ({columns}) USING {layout}")

    def _drop_other_partitions(self, rows: DataFrame) -> None:
        """In a Hive table, an overwrite spares the partitions for which it has no rows."""
        texts = [column(name).cast("string") for name in self.partitions]
        spared = self.read().select(*texts).distinct().subtract(rows.select(*texts))
        for values in spared.collect():
            pairs = zip(self.partitions, values, strict=True)
            partition = ", ".join(
                f"{quoted(name)} = {'null' if value is None else literal(value)}"
                for name, value in pairs
            )
            run_sql(self.spark, f"ALTER TABLE {self.name} DROP PARTITION ({partition})")


class NewTable(Table):
    """A name that the catalog does not know. Without a format, it gets the session's default."""

    def __init__(self, spark: SparkSession, name: str, format: str | None) -> None:
        super().__init__(spark, shown(name), format, exists=False)
        self.name = name

    def check(self) -> None:
        """Refuses a format that this Spark, or the table's catalog, does not have."""
        if self.format in ("delta", "iceberg"):
            require_format(self.spark, self.format, f"write {self.title}")
        is_native = "DATABRICKS_RUNTIME_VERSION" in os.environ
        if self.format == "iceberg" and not is_native and "iceberg" not in self._catalog_class():
            raise StorageError(
                f"Cannot write {self.title}: its catalog is not Iceberg's. Name one that is, as "
                f"in table:NAME.db.scores, or write to a folder. {ADD_ICEBERG}"
            )

    def _catalog_class(self) -> str:
        first, *others = name_parts(self.name)
        named = setting(self.spark, f"spark.sql.catalog.{first}") if others else ""
        current = self.spark.catalog.currentCatalog()
        return (named or setting(self.spark, f"spark.sql.catalog.{current}")).lower()

    def read(self) -> DataFrame:
        return self.spark.table(self.name)

    def storable(self, rows: DataFrame) -> DataFrame:
        return flattened(rows) if self.format in SEPARATORS else rows

    def write(self, change: Change) -> None:
        writer = change.rows.write.mode("error")
        if self.format in SEPARATORS:
            writer = writer.format("csv").options(sep=SEPARATORS[self.format], multiLine=True)
        elif self.format:
            writer = writer.format(self.format)
        if (self.format or setting(self.spark, "spark.sql.sources.default")) == "delta":
            writer = writer.options(**delta.creation_options(change.rows.schema))
        folder = self._unused_folder()
        try:
            writer.saveAsTable(self.name)
        except Exception:
            # What a failed attempt leaves there would stop every later one.
            if folder and not self.spark.catalog.tableExists(self.name):
                folder.remove()
            raise

    def _unused_folder(self) -> Location | None:
        """The folder that the session's catalog will give the table, unless something is there."""
        *namespace, last = name_parts(self.name)
        with suppress(*SPARK_ERRORS, OSError, StorageError):
            database = quoted(*namespace or [self.spark.catalog.currentDatabase()])
            found = self.spark.catalog.getDatabase(database)
            if found.catalog == "spark_catalog":
                folder = locate(self.spark, found.locationUri, strict=True) / last.lower()
                return None if folder.exists() else folder
        return None

    def undoably(self, step: Callable[[], None]) -> Undo:
        step()
        return self._drop

    def _drop(self) -> None:
        run_sql(self.spark, f"DROP TABLE {self.name}")
