"""Writing results to folders and catalog tables."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.frames.columns import column
from fastr_spark.frames.hadoop import locate
from fastr_spark.storage.folders import replace_folders, whole_files
from fastr_spark.storage.locations import Location

MODES = ("overwrite", "append", "error")
FORMATS = ("parquet", "orc", "json", "csv", "tsv", "delta")
_TABLE_PART = r"(?:\w+|`(?:[^`]|``)+`)"
_SPARK_FILE = re.compile(r"\.?(part-.*|_.*)")
_READ_AS_FORMULA = r"^(?![-+][0-9.]+([eE][-+]?[0-9]+)?$)[-+=@\t\r]"


def is_table_name(text: str) -> bool:
    return re.fullmatch(rf"{_TABLE_PART}(?:\.{_TABLE_PART}){{0,2}}", text) is not None


def quoted_table(name: str, suffix: str = "") -> str:
    if not is_table_name(name):
        raise FaStRError(
            f"{name!r} is not a table name such as db.sales. Backticks quote an unusual part."
        )
    parts = [part[1:-1] if part[0] == "`" else part for part in re.findall(_TABLE_PART, name)]
    return "`" + "`.`".join(parts) + suffix + "`"


def check_output(folder: Location, mode: str) -> None:
    """Spark's overwrite deletes whatever is there, so only Spark's own output may be."""
    if mode not in MODES:
        raise FaStRError(f"mode must be one of {', '.join(MODES)}; not {mode!r}.")
    if not folder.exists():
        return
    if not folder.is_folder() or not all(map(_SPARK_FILE.fullmatch, folder.children())):
        raise StorageError(
            f"{folder} holds other files than earlier output, so it is left alone. "
            "Choose another path."
        )
    if mode == "error" and folder.children():
        raise StorageError(f"{folder} already exists. Choose the mode overwrite or append.")


def write_path(frame: DataFrame, folder: Location, mode: str, format: str | None) -> None:
    _write_folders({folder.name: frame}, folder.parent, mode, format)


def _write_folders(
    frames: Mapping[str, DataFrame], root: Location, mode: str, format: str | None
) -> None:
    for name in frames:
        check_output(root / name, mode)
    format = format or "parquet"
    if format not in FORMATS:
        raise FaStRError(f"format must be one of {', '.join(FORMATS)}; not {format!r}.")
    writers = {name: partial(_write_files, frame, format) for name, frame in frames.items()}
    if format == "delta":  # Its own log makes a write whole, and keeps the table's history.
        for name, write in writers.items():
            write(root / name, "append" if mode == "error" else mode)
    else:
        replace_folders(root, writers, append=mode == "append")


def _write_files(frame: DataFrame, format: str, folder: Location, mode: str = "error") -> None:
    options = {}
    if format in ("csv", "tsv"):
        options = {"header": "true", "sep": "\t" if format == "tsv" else ",", "escape": '"'}
        options |= {"ignoreLeadingWhiteSpace": "false", "ignoreTrailingWhiteSpace": "false"}
        frame, format = _for_spreadsheets(frame), "csv"
    frame.write.format(format).options(**options).mode(mode).save(folder.spark_path)


def write_table(frame: DataFrame, table: str, mode: str, format: str | None) -> None:
    """In the session's default format, unless one is given."""
    if mode not in MODES:
        raise FaStRError(f"mode must be one of {', '.join(MODES)}; not {mode!r}.")
    writer = frame.write.mode(mode).option("overwriteSchema", mode == "overwrite")
    try:
        (writer.format(format) if format else writer).saveAsTable(table)
    except PySparkException as error:
        if "LOCATION_ALREADY_EXISTS" not in str(error):
            raise
        raise StorageError(
            f"The catalog has forgotten {table}, but its folder is still there. Tables outlive "
            "a local session only with enableHiveSupport(). "
            "Move the folder away, or write to a path."
        ) from error


def write_effects(
    tables: Mapping[str, DataFrame],
    path: str | None,
    table: str | None,
    mode: str,
    format: str | None,
) -> list[str]:
    if table is not None:
        for name, frame in tables.items():
            write_table(frame, quoted_table(table, f"_{name}"), mode, format)
        return [f"{table}_{name}" for name in tables]
    root = locate(next(iter(tables.values())).sparkSession, path or "")
    _write_folders(tables, root, mode, format)
    return [str(root / name) for name in tables]


def read_effects(spark: SparkSession, path: str, names: Sequence[str]) -> dict[str, DataFrame]:
    root, tables = locate(spark, path), {}
    for name, files in whole_files(root, names).items():
        parts = [(root / name / f).spark_pattern for f in files if f.startswith("part-")]
        if not parts or not all(part.endswith(".parquet") for part in parts):
            raise StorageError(f"{root / name} holds no effects table in Parquet.")
        tables[name] = spark.read.parquet(*parts)
    return tables


def _for_spreadsheets(frame: DataFrame) -> DataFrame:
    """Nested values become JSON, and an apostrophe keeps text such as `=1+1` from being run."""
    columns = []
    for field in frame.schema:
        value = column(field.name)
        if isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
            value = F.to_json(value)
        elif isinstance(field.dataType, T.BinaryType):
            value = F.hex(value)
        elif isinstance(field.dataType, T.StringType):
            value = F.when(value.rlike(_READ_AS_FORMULA), F.concat(F.lit("'"), value)).otherwise(
                value
            )
        columns.append(
            value.alias(("'" if re.match(_READ_AS_FORMULA, field.name) else "") + field.name)
        )
    return frame.select(*columns)
