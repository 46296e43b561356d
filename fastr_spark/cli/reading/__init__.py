"""The command line's input: a catalog table, or files as people save them.

Large clean text files are read by Spark in parallel. Small or unusual ones stream through the
driver, whose parsers know line numbers, into Parquet. Both get their types in the same way.
"""

import re
import uuid
from collections.abc import Callable

from pyspark.sql import SparkSession

from fastr_spark import switches
from fastr_spark.cli.reading import text
from fastr_spark.cli.reading.column_types import with_types
from fastr_spark.cli.reading.options import ReadOptions
from fastr_spark.cli.reading.text_files import TextReader
from fastr_spark.errors import DataError, last_line
from fastr_spark.frames.hadoop import locate
from fastr_spark.storage.locations import Location
from fastr_spark.tables.failures import explained
from fastr_spark.tables.listing import check_is_no_part, data_files
from fastr_spark.tables.names import is_table_name, quoted_table
from fastr_spark.tables.reading import Input, read_managed_folder, read_table, refuse_version

TABLE = "table:"
_Scratch = Callable[[], Location]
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


def read_input(spark: SparkSession, source: str, options: ReadOptions, scratch: _Scratch) -> Input:
    """Converted text lives in `scratch()` for as long as the rows are used."""
    if source.startswith(TABLE):
        return read_table(spark, quoted_table(source.removeprefix(TABLE)), options.version)
    with explained(f"read {source}"):
        is_table = names_table(source) and spark.catalog.tableExists(quoted_table(source))
    if is_table:
        return read_table(spark, quoted_table(source), options.version)
    path = locate(spark, source)
    if not path.exists():
        raise DataError(f"The input {source!r} is neither a file, a folder nor a table.")
    return read_managed_folder(spark, path, options.version) or _read_files(
        spark, path, options, scratch
    )


def _read_files(
    spark: SparkSession, path: Location, options: ReadOptions, scratch: _Scratch
) -> Input:
    members = data_files(spark, path)
    if not members:
        raise DataError(f"The folder {path} holds no data files.")
    format = options.format or _format(members[0])
    check_is_no_part(path, format)
    if format in ("delta", "iceberg"):
        raise DataError(f"{path} is not a table in {format}: it has no such log.")
    refuse_version(str(path), options.version)
    if format not in ("csv", "tsv", "json"):
        try:
            return Input(spark.read.format(format).load(path.spark_pattern), path)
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
        frame = reader.through_driver(scratch() / f"text-{uuid.uuid4().hex}")
    rows = with_types(frame, reader.names, options, reader.semicolons, reader.quoted)
    return Input(rows, path, files=members)


def _format(first: Location) -> str:
    start = text.head(first)
    if start.startswith(b"PAR1") or first.name.endswith(".parquet"):
        return "parquet"
    if first.name.endswith(".orc") or (start.startswith(b"ORC") and not start[:64].isascii()):
        return "orc"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{first} is a zip archive or a spreadsheet. Unpack it, or save it as CSV.")
    opening = start.decode(text.marked_encoding(start) or "latin-1", "replace")
    named_json = re.search(r"\.(jsonl?|ndjson)(\.gz)?$", first.name)
    return "json" if named_json or re.match(r'\ufeff?\s*(\[\s*)?\{\s*"', opening) else "csv"
