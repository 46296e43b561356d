"""Text files to columns of strings: by Spark in parallel, or streaming through the driver."""

from collections.abc import Iterable, Iterator
from itertools import count, islice

import pyarrow as pa
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from fastr_spark.cli.reading import delimited, json_lines, text
from fastr_spark.cli.reading.options import ReadOptions, clean_name, fold
from fastr_spark.errors import DataError
from fastr_spark.frames import files
from fastr_spark.frames.columns import column
from fastr_spark.log import logger
from fastr_spark.storage.locations import Location

_ROWS_A_FILE = 100_000
_BROKEN = "fastr_broken_row"


class TextReader:
    """Reads to string columns `c0`, `c1`, ..., and notes their `names`."""

    def __init__(
        self, spark: SparkSession, members: list[Location], options: ReadOptions, is_json: bool
    ):
        self.spark, self.members, self.options, self.is_json = spark, members, options, is_json
        self.names: list[str] = []
        self.quoted: set[str] = set()
        self.semicolons = False

    def _layout(self, member: Location, encoding: str) -> delimited.Layout:
        try:
            layout = delimited.find_layout(
                text.head(member).decode(encoding, "replace"), self.options
            )
        except DataError as error:
            raise DataError(f"{member}: {error}") from None
        self.semicolons |= layout.delimiter == ";"
        return layout

    def _records(self, member: Location) -> Iterator[dict[str, str | None]]:
        encoding = text.find_encoding(member, self.options.encoding)
        layout = None if self.is_json else self._layout(member, encoding)
        if layout and layout.rows_before_data > 1:
            logger.info(
                "Skipped %d rows above the header of %s.", layout.rows_before_data - 1, member
            )
        self._note(layout.names if layout else [])
        with text.open_text(member, encoding) as lines:
            try:
                yield from (
                    delimited.records(lines, layout)
                    if layout
                    else json_lines.records(lines, self.quoted)
                )
            except DataError as error:
                raise DataError(f"{member}: {error}") from None

    def _note(self, names: Iterable[str]) -> None:
        for name in names:
            if fold(name) not in map(fold, self.names):
                self.names.append(name)

    def through_driver(self, folder: Location) -> DataFrame:
        rows = (
            row for member in self.members if member.info().size for row in self._records(member)
        )
        for number in count():
            batch = list(islice(rows, _ROWS_A_FILE))
            spellings = list(dict.fromkeys(name for row in batch for name in row))
            self._note(spellings)
            columns = {}
            for position, name in enumerate(self.names):
                first, *others = [each for each in spellings if fold(each) == fold(name)] or [name]
                values = [row.get(first) for row in batch]
                for other in others:
                    values = [
                        row.get(other, value) for row, value in zip(batch, values, strict=True)
                    ]
                columns[f"c{position}"] = pa.array(values, pa.string())
            if not columns:
                raise DataError(f"{self.members[0]} is empty.")
            files.put(self.spark, pa.table(columns), folder, number)
            if len(batch) < _ROWS_A_FILE:
                break
        return files.read(self.spark, folder, ", ".join(f"{name} string" for name in columns))

    def in_parallel(self, path: Location) -> DataFrame | None:
        """`None` unless Spark's reader takes every row as the driver's would."""
        starts = [text.head(member) for member in self.members[:20]]
        if self.options.encoding or any(
            text.marked_encoding(each) not in (None, "utf-8-sig") for each in starts
        ):
            return None
        reader = self.spark.read.options(
            columnNameOfCorruptRecord=_BROKEN, recursiveFileLookup=True
        )
        try:
            frame, names = (
                self._spark_json(reader, path) if self.is_json else self._spark_csv(reader, path)
            )
            cells = [column(name) for name in frame.columns if name != _BROKEN]
            doubtful = F.concat_ws("", *cells).contains("\ufffd")
            if _BROKEN in frame.columns:
                doubtful = doubtful | F.col(_BROKEN).isNotNull()
            if frame.agg(F.max(doubtful)).collect()[0][0]:
                return None
        except Exception:  # The driver's parser will either cope, or name the line.
            return None
        self.names = names
        return frame.select(*(cell.alias(f"c{n}") for n, cell in enumerate(cells)))

    def _spark_csv(self, reader: DataFrameReader, path: Location) -> tuple[DataFrame, list[str]]:
        (layout,) = {self._layout(member, "utf-8") for member in self.members if member.info().size}
        if layout.rows_before_data > 1:
            raise ValueError("Spark cannot skip a title.")
        own = [f"c{number}" for number in range(len(layout.names))]
        frame = reader.schema(", ".join(f"{name} string" for name in [*own, _BROKEN])).csv(
            path.spark_pattern,
            sep=layout.delimiter,
            header=layout.rows_before_data == 1,
            escape='"',
            ignoreLeadingWhiteSpace=True,
        )
        return frame.where(F.coalesce(*own, F.col(_BROKEN)).isNotNull()), layout.names

    def _spark_json(self, reader: DataFrameReader, path: Location) -> tuple[DataFrame, list[str]]:
        with text.open_text(self.members[0], "utf-8-sig") as lines:
            for _ in islice(json_lines.records(lines, self.quoted), 1000):
                pass
        names = reader.json(path.spark_pattern, primitivesAsString=True).columns
        schema = StructType([StructField(name, StringType()) for name in names])
        frame = reader.schema(schema).json(path.spark_pattern)
        return frame, [clean_name(name) for name in names if name != _BROKEN]
