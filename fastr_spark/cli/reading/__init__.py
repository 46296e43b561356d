"""The command line's input: a catalog table, or files as people save them.

Large clean text files are read by Spark in parallel. Small or unusual ones stream through the
driver, whose parsers know line numbers, into Parquet. Both get their types in the same way.
"""

import re
import uuid
from collections.abc import Iterator

from pyspark.sql import DataFrame, SparkSession

from fastr_spark import switches
from fastr_spark.cli.reading import text
from fastr_spark.cli.reading.column_types import with_types
from fastr_spark.cli.reading.options import ReadOptions
from fastr_spark.cli.reading.text_files import TextReader
from fastr_spark.errors import DataError, last_line
from fastr_spark.frames.hadoop import locate
from fastr_spark.reporting.output import is_table_name, quoted_table
from fastr_spark.storage.locations import Location

INPUT_FORMATS = ("parquet", "orc", "json", "csv", "tsv", "delta")
_FILE_ENDING = re.compile(
    r"\.(parquet|orc|jsonl?|ndjson|[ct]sv|txt|dat|gz|zip|xlsx?)$", re.IGNORECASE
)


def names_table(source: str) -> bool:
    """Whether an input is a catalog table rather than a path."""
    return (
        is_table_name(source)
        and not _FILE_ENDING.search(source)
        and not Location.of(source).exists()
    )


def read_input(
    spark: SparkSession, source: str, options: ReadOptions, scratch: Location
) -> DataFrame:
    """Converted text lives in `scratch` for as long as the DataFrame is used."""
    if names_table(source) and spark.catalog.tableExists(quoted_table(source)):
        return spark.table(quoted_table(source))
    path = locate(spark, source)
    if not path.exists():
        raise DataError(f"The input {source!r} is neither a file, a folder nor a table.")
    members = list(_files(path))
    if not members:
        raise DataError(f"The folder {path} holds no data files.")
    format = options.format or _format(path, members[0])
    if format not in ("csv", "tsv", "json"):
        try:
            return spark.read.format(format).load(path.spark_pattern)
        except Exception as error:
            raise DataError(f"Cannot read {path} as {format}: {last_line(error)}") from error
    if any("=" in member.path[len(path.path) :].rpartition("/")[0] for member in members):
        raise DataError(
            f"{path} is partitioned text. Register it as a table, or convert it to Parquet."
        )
    reader = TextReader(spark, members, options, is_json=format == "json")
    is_large = sum(member.info().size for member in members) > switches.PARALLEL_TEXT_BYTES
    frame = reader.in_parallel(path) if is_large else None
    if frame is None:
        frame = reader.through_driver(scratch / f"text-{uuid.uuid4().hex}")
    return with_types(frame, reader.names, options, reader.semicolons, reader.quoted)


def _files(path: Location) -> Iterator[Location]:
    if not path.is_folder():
        yield path
        return
    for name in path.children():
        if not name.startswith((".", "_")):
            yield from _files(path / name)


def _format(path: Location, first: Location) -> str:
    start = text.head(first)
    if path.is_folder() and (path / "_delta_log").exists():
        return "delta"
    if start.startswith(b"PAR1") or first.name.endswith(".parquet"):
        return "parquet"
    if first.name.endswith(".orc") or (start.startswith(b"ORC") and not start[:64].isascii()):
        return "orc"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{first} is a zip archive or a spreadsheet. Unpack it, or save it as CSV.")
    opening = start.decode(text.marked_encoding(start) or "latin-1", "replace")
    named_json = re.search(r"\.(jsonl?|ndjson)(\.gz)?$", first.name)
    return "json" if named_json or re.match(r'\ufeff?\s*(\[\s*)?\{\s*"', opening) else "csv"
