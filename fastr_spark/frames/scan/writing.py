"""Writing columns that were worked out from the rows, for the workers or for Spark."""

from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import BATCH_ROWS, Part, Scan
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.frames.tasks import Tables, Written
from fastr_spark.storage.locations import Location

ROWS = "rows"
"""The one group of such files."""


def write_rows(
    scan: Scan,
    request: Request,
    columns: Callable[[Rows], Mapping[str, Any]],
    folder: Location,
    file_rows: int = BATCH_ROWS,
) -> Written:
    """`columns` gives equally long arrays by name."""

    def of_part(part: Part) -> Tables:
        for rows in rows_of(part, request, file_rows):
            yield ROWS, pa.table(dict(columns(rows)))

    return scan.write(of_part, folder)
