"""Writing columns that were worked out from the rows, for the workers or for Spark."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.frames import files
from fastr_spark.frames.plain import spark_schema
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import BATCH_ROWS, Part, Scan
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.storage import cells
from fastr_spark.storage.locations import Location


@dataclass(frozen=True)
class Written:
    folder: Location
    sizes: dict[str, int]
    """The rows of each file. A task that Spark ran twice may have left others in the folder."""
    schema: pa.Schema

    def frame(self, spark: SparkSession) -> DataFrame:
        return files.read(spark, self.folder, spark_schema(self.schema), self.sizes)


def write_rows(
    scan: Scan,
    request: Request,
    columns: Callable[[Rows], Mapping[str, Any]],
    folder: Location,
    file_rows: int = BATCH_ROWS,
) -> Written:
    """`columns` gives equally long arrays by name."""

    def of_part(part: Part) -> tuple[dict[str, int], pa.Schema]:
        sizes = {}
        for number, rows in enumerate(rows_of(part, request, file_rows)):
            name = f"rows-{part.number:03d}-{number:09d}-{uuid.uuid4().hex}.parquet"
            table = pa.table(dict(columns(rows)))
            with (folder / name).create() as stream:
                cells.write_plainly(table, stream)
            sizes[name] = len(table)
        return sizes, table.schema

    sizes, schemas = zip(*scan.map(of_part), strict=True)
    return Written(folder, {name: n for each in sizes for name, n in each.items()}, schemas[0])
