"""Folders of part files, which have no record of their own."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.errors import StorageError
from fastr_spark.storage.folders import replace_folders
from fastr_spark.storage.locations import Location
from fastr_spark.tables import delta, text
from fastr_spark.tables.plain_removal import Removal
from fastr_spark.tables.runs import RUN_ID
from fastr_spark.tables.target import Change, Target

_SPARK_FILE = re.compile(
    r"\.?(part-.*|_(SUCCESS|(common_)?metadata|committed.*|started.*)(\.crc)?)"
)
_ENDING = re.compile(r"part-.*\.(parquet|orc|json|csv)(\.\w+)?")


class PlainFolder(Target):
    """An overwrite replaces it whole, so it must hold Spark's output and nothing else."""

    location: Location
    format: str

    def __init__(self, spark: SparkSession, folder: Location, format: str | None) -> None:
        """`format` is that of the rows to come. `held_format` is that of the rows it has."""
        children = folder.children() if folder.is_folder() else {}
        is_a_file = folder.exists() and not folder.is_folder()
        if is_a_file or not all(map(_is_sparks, children.values())):
            raise StorageError(
                f"{folder} holds other files than earlier output, so it is left alone. "
                "Choose another path."
            )
        self.parts = {name: info.size for name, info in children.items() if name[:5] == "part-"}
        super().__init__(
            spark, str(folder), format or "parquet", exists=bool(self.parts), location=folder
        )
        self.held_format = self._held_format(format)

    def _held_format(self, wanted: str | None) -> str | None:
        """None if there are no rows, or if their files are of several formats or of another."""
        endings = {(match := _ENDING.fullmatch(name)) and match[1] for name in self.parts}
        held = endings.pop() if len(endings) == 1 else None
        if held != "csv":
            return held
        header = self._first_line() or ""
        if "\t" not in header and "," not in header:  # It has a single column.
            return "tsv" if wanted == "tsv" else "csv"
        return "tsv" if header.count("\t") > header.count(",") else "csv"

    def _first_line(self) -> str | None:
        largest = self.location / max(self.parts, key=self.parts.__getitem__)
        line = self.spark.read.text(largest.spark_pattern).first()
        return line[0] if line else None

    def continue_in_its_format(self, wanted: str | None) -> None:
        """Readers of a folder take one format, and would fail on rows in another, or skip them."""
        if not self.exists:
            return
        if self.held_format is None or wanted not in (None, self.held_format):
            raise StorageError(
                f"{self.title} holds {self.held_format or 'mixed or unknown'} files, so "
                f"{wanted or 'more'} rows cannot be appended. Overwrite it, or choose another path."
            )
        self.format = self.held_format

    def read(self) -> DataFrame:
        reader = self.spark.read.format(self.held_format or "parquet").option("mergeSchema", True)
        if self.held_format in text.SEPARATORS:
            reader = reader.format("csv").options(**text.file_options(self.held_format))
        return reader.load(self.location.spark_pattern)

    def has_column(self, name: str) -> bool:
        """By one file, since the files of an earlier release may not agree on their types."""
        if self.held_format in ("parquet", "orc"):
            first = self.location / next(iter(self.parts))
            return name in self.spark.read.load(first.spark_pattern, self.held_format).columns
        line = self._first_line() if self.held_format else ""
        return line is None or name in line

    def columns_to_fit(self, rows: DataFrame, *, overwrites: bool) -> T.StructType | None:
        if overwrites or not self.exists or self.held_format == "json":
            return None
        held = self.read().schema
        if self.held_format not in text.SEPARATORS:
            return held
        # Such files have names and an order, but no types.
        own = {field.name.lower(): field.dataType for field in rows.schema}
        return T.StructType(
            [T.StructField(each.name, own.get(each.name.lower(), each.dataType)) for each in held]
        )

    def storable(self, rows: DataFrame) -> DataFrame:
        return text.for_spreadsheets(rows) if self.format in text.SEPARATORS else rows

    def write_into(self, change: Change, draft: Location) -> None:
        if self.format == "parquet" and change.write_parquet and change.write_parquet(draft):
            return
        rows = change.rows
        writer = rows.write.format(self.format)
        if self.format in text.SEPARATORS:
            writer = writer.format("csv").options(**text.file_options(self.format))
        elif self.format == "delta":
            writer = writer.options(**delta.creation_options(rows.schema))
        writer.save(draft.spark_path)


def replace_together(changes: Mapping[PlainFolder, Change], among: Sequence[str]) -> None:
    """Writes folders that lie side by side, so that a reader finds all the new rows or none."""
    writers, dropped = {}, {}
    for folder, change in changes.items():
        name = folder.location.name
        conditions = [f"({each})" for each in (change.removes_first, change.removes_last) if each]
        if conditions and not change.overwrites:
            held = folder.read()
            if RUN_ID in change.rows.columns and RUN_ID not in held.columns:
                held = held.withColumn(RUN_ID, F.lit(None).cast("string"))
            removal = Removal.of(held, " OR ".join(conditions))
            dropped[name] = [file.name for file in removal.with_checksums]
            if removal.rest:
                rows = change.rows.unionByName(removal.rest, allowMissingColumns=True)
                change = replace(change, rows=rows, write_parquet=None)
        writers[name] = partial(folder.write_into, change)
    appended = [folder.location.name for folder, change in changes.items() if not change.overwrites]
    root = next(iter(changes)).location.parent
    replace_folders(root, writers, appended=appended, among=among, dropped=dropped)


def _is_sparks(child: fs.FileInfo) -> bool:
    if child.type == fs.FileType.Directory:
        return bool(child.base_name == "_temporary")
    return _SPARK_FILE.fullmatch(child.base_name) is not None
