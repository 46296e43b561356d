"""A Delta table, in the catalog or in a folder."""

import re
from collections.abc import Iterator

from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.storage.locations import Location
from fastr_spark.tables.catalog import Description, run_sql
from fastr_spark.tables.names import quoted, shown
from fastr_spark.tables.target import Change, VersionedTable

_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")
_COMMIT = re.compile(r"\d+\.(json|checkpoint.*)")
_COMPUTED_COLUMNS = {"generatedColumns", "identityColumns", "allowColumnDefaults"}


def creation_options(schema: T.StructType) -> dict[str, str]:
    """Column mapping lets a name have any character. Old readers lack it, so only at need."""
    needs_mapping = any(map(_NEEDS_MAPPING.search, _names_in(schema)))
    return {"delta.columnMapping.mode": "name"} if needs_mapping else {}


def _names_in(kind: T.DataType) -> Iterator[str]:
    if isinstance(kind, T.StructType):
        for field in kind:
            yield field.name
            yield from _names_in(field.dataType)
    elif isinstance(kind, T.ArrayType):
        yield from _names_in(kind.elementType)
    elif isinstance(kind, T.MapType):
        yield from _names_in(kind.keyType)
        yield from _names_in(kind.valueType)


class DeltaTable(VersionedTable):
    path: str | None = None
    """Set for a folder, whose rows then go by their path and need no SQL."""

    @classmethod
    def in_catalog(cls, spark: SparkSession, name: str, described: Description) -> "DeltaTable":
        table = cls(
            spark,
            shown(name),
            "delta",
            exists=True,
            location=described.location,
            full_name=described.full_name,
        )
        table.name = name
        return table

    @classmethod
    def in_folder(cls, spark: SparkSession, folder: Location) -> "DeltaTable":
        # A first write that was killed leaves a log without a commit.
        exists = any(map(_COMMIT.fullmatch, (folder / "_delta_log").children()))
        table = cls(spark, str(folder), "delta", exists=exists, location=folder)
        table.path = folder.spark_path
        table.name = quoted("delta", folder.spark_path)
        return table

    def read(self, version: int | None = None) -> DataFrame:
        reader = self.spark.read
        if version is not None:
            reader = reader.option("versionAsOf", version)
        return reader.format("delta").load(self.path) if self.path else reader.table(self.name)

    def version(self) -> int:
        return int(run_sql(self.spark, f"DESCRIBE HISTORY {self.name} LIMIT 1")[0]["version"])

    def restore(self, version: int | None, columns: T.StructType) -> None:
        if self.version() != version:
            run_sql(self.spark, f"RESTORE TABLE {self.name} TO VERSION AS OF {version}")

    @property
    def fills_gaps(self) -> bool:
        return True

    def takes_fewer_columns(self, *, overwrites: bool) -> bool:
        """An overwrite would empty such a column, unless Delta computes it."""
        if not overwrites:
            return True
        return not _COMPUTED_COLUMNS.isdisjoint(self._detail()["tableFeatures"])

    def write(self, change: Change) -> None:
        # New columns would also take the table's layout away, unless that is named again.
        layout = self._detail().asDict() if change.reshapes else {}
        self._commit(change, layout.get("partitionColumns", []))
        clustering = layout.get("clusteringColumns")
        if clustering and clustering != self._detail()["clusteringColumns"]:
            columns = ", ".join(map(quoted, clustering))
            run_sql(self.spark, f"ALTER TABLE {self.name} CLUSTER BY ({columns})")

    def _commit(self, change: Change, partitions: list[str]) -> None:
        # Each is spelt out, since the session may have another default.
        options = {
            "partitionOverwriteMode": "static",
            "mergeSchema": str(bool(change.added)).lower(),
            "overwriteSchema": str(change.reshapes).lower(),
        }
        if not self.exists:
            options |= creation_options(change.rows.schema)
        writer = change.rows.write.format("delta").options(**options)
        writer = writer.mode("overwrite" if change.overwrites else "append")
        writer = writer.partitionBy(*partitions) if partitions else writer
        if self.path:
            writer.save(self.path)
        elif partitions:
            writer.saveAsTable(self.name)
        elif change.overwrites:
            change.rows.writeTo(self.name).options(**options).overwrite(F.lit(True))
        else:
            change.rows.writeTo(self.name).options(**options).append()

    def _detail(self) -> Row:
        return run_sql(self.spark, f"DESCRIBE DETAIL {self.name}")[0]
