"""An Iceberg table, in a catalog or in a folder."""

import hashlib
import uuid
from contextlib import suppress

from pyspark.sql import DataFrame, DataFrameWriterV2, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.frames.sessions import is_classic
from fastr_spark.log import logger
from fastr_spark.storage.locations import Location
from fastr_spark.tables.catalog import Description, describe, properties, run_sql, taken_literally
from fastr_spark.tables.columns import Differences, definitions, in_columns
from fastr_spark.tables.failures import SPARK_ERRORS
from fastr_spark.tables.managers import Manager, manager_of
from fastr_spark.tables.names import quoted, shown
from fastr_spark.tables.target import Change, VersionedTable


class IcebergTable(VersionedTable):
    @classmethod
    def in_catalog(cls, spark: SparkSession, name: str, described: Description) -> "IcebergTable":
        table = cls(
            spark,
            shown(name),
            "iceberg",
            exists=True,
            location=described.location,
            full_name=described.full_name,
        )
        table.name = name
        # A catalog keeps a table in memory for a while, and would miss others' commits.
        spark.catalog.refreshTable(name)
        return table

    @classmethod
    def in_folder(cls, spark: SparkSession, folder: Location) -> "IcebergTable":
        exists = manager_of(folder) is Manager.ICEBERG
        table = cls(spark, str(folder), "iceberg", exists=exists, location=folder)
        table.name = _name_for(spark, folder)
        return table

    def read(self, version: int | None = None) -> DataFrame:
        # Spark 3.5 would ignore the reader's option `versionAsOf` in silence.
        past = "" if version is None else f"VERSION AS OF {version}"
        with taken_literally(self.spark, self.name):
            return self.spark.sql(f"SELECT * FROM {self.name} {past}")

    def version(self) -> int | None:
        snapshot = properties(self.spark, self.name).get("current-snapshot-id", "none")
        return None if snapshot == "none" else int(snapshot)

    def restore(self, version: int | None, columns: T.StructType) -> None:
        differences = Differences.between(self.read().schema, columns)
        if differences.lacking or differences.retyped or not self._returned_to(version):
            rows = self.read().limit(0) if version is None else self.read(version)
            rows = in_columns(rows, columns.fields)
            self.write(Change(rows, overwrites=True, reshapes=bool(differences)))
        elif differences.extra:
            self._drop(differences.extra)

    def _returned_to(self, version: int | None) -> bool:
        """This moves no row, but SQL has it only with Iceberg's extensions."""
        if version is None or not is_classic(self.spark):
            return False
        iceberg = self.spark._jvm.org.apache.iceberg  # type: ignore[union-attr]
        table = iceberg.spark.Spark3Util.loadIcebergTable(self.spark._jsparkSession, self.name)
        table.manageSnapshots().setCurrentSnapshot(version).commit()
        return True

    def write(self, change: Change) -> None:
        if not self.exists:
            self._writer(change).using("iceberg").create()
        elif change.reshapes:
            self._replace(change.rows)
        elif change.added:
            self._write_with_new_columns(change)
        else:
            self._write_rows(change)

    def _writer(self, change: Change) -> DataFrameWriterV2:
        with taken_literally(self.spark, self.name):
            return change.rows.writeTo(self.name)

    def _write_rows(self, change: Change) -> None:
        if change.overwrites:
            self._writer(change).overwrite(F.lit(True))
        else:
            self._writer(change).append()

    def _write_with_new_columns(self, change: Change) -> None:
        """Iceberg cannot add columns and rows in one commit."""
        run_sql(self.spark, f"ALTER TABLE {self.name} ADD COLUMNS ({definitions(change.added)})")
        try:
            self._write_rows(change)
        except Exception:
            with suppress(*SPARK_ERRORS):
                self._drop(list(change.added))
            raise

    def _drop(self, fields: list[T.StructField]) -> None:
        names = ", ".join(quoted(field.name) for field in fields)
        run_sql(self.spark, f"ALTER TABLE {self.name} DROP COLUMNS {names}")

    def _replace(self, rows: DataFrame) -> None:
        """Iceberg carries over the location, the properties and the snapshots, but no more."""
        partitions = ", ".join(describe(self.spark, self.name).partitions)
        layout = f"PARTITIONED BY ({partitions})" if partitions else ""
        order = properties(self.spark, self.name).get("sort-order")
        view = f"fastr_{uuid.uuid4().hex}"
        rows.createTempView(view)
        try:
            run_sql(self.spark, f"REPLACE TABLE {self.name} USING iceberg {layout} AS TABLE {view}")
        finally:
            self.spark.catalog.dropTempView(view)
        if order:
            self._sort_by(order)

    def _sort_by(self, order: str) -> None:
        statement = f"ALTER TABLE {self.name} WRITE ORDERED BY {order}"
        try:
            run_sql(self.spark, statement)
        except SPARK_ERRORS:
            logger.warning("New columns have reset the sort order. To set it, run %s", statement)


def _name_for(spark: SparkSession, folder: Location) -> str:
    """Spark cannot create an Iceberg table by its path, so the folder gets a catalog around it."""
    # A name without a database would be taken for one of Iceberg's own, such as `history`.
    has_database = bool(folder.parent.path)
    warehouse = folder.parent.parent if has_database else folder.parent
    catalog = "fastr_" + hashlib.sha256(str(warehouse).encode()).hexdigest()[:12]
    prefix = f"spark.sql.catalog.{catalog}"
    spark.conf.set(f"{prefix}.type", "hadoop")
    spark.conf.set(f"{prefix}.warehouse", warehouse.spark_path + "/" * (not warehouse.path))
    spark.conf.set(f"{prefix}.cache-enabled", "false")
    spark.conf.set(prefix, "org.apache.iceberg.spark.SparkCatalog")
    return quoted(catalog, *[folder.parent.name] * has_database, folder.name)
