"""The table of each series's elasticities and uplifts."""

from dataclasses import astuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.columns import string_array
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import COUNT
from fastr_spark.model.filtered import READINGS, UPLIFT, readings_of
from fastr_spark.model.layout import Block, KeyIndex
from fastr_spark.model.series import SERIES, TIMETABLE
from fastr_spark.reporting.curves import band
from fastr_spark.reporting.level_rows import POINT, LevelRows
from fastr_spark.storage.cells import unpack_column
from fastr_spark.storage.fitted import Fitted

_ROWS = "rows"
_TOO_OLD = (
    "This model is from a release that kept no elasticities. Fit it again, or update it with new "
    "rows."
)


def elasticities(spark: SparkSession, fitted: Fitted) -> list[DataFrame]:
    """The table's rows. Only a forecast by the filters has any."""
    series = fitted.spec.series
    readings = readings_of(fitted.spec) if TIMETABLE in fitted.estimates.arrays else []
    if not (series and readings):
        return []
    if not files.has_cell(fitted, SERIES, READINGS):
        raise FaStRError(_TOO_OLD)
    terms, categories, measures, divisors = zip(*map(astuple, readings), strict=True)
    is_share = np.array(measures) == UPLIFT

    def compute(batch: pa.RecordBatch) -> dict[str, Array]:
        figures = unpack_column(batch[READINGS], 3 * len(terms)).reshape(len(batch), -1, 3)
        rows, estimate, se = figures.astype(float).transpose(2, 0, 1)
        estimate, se = estimate / divisors, se / divisors
        linked = {"estimate": estimate, **band(estimate, se)}
        with np.errstate(over="ignore"):
            found = {n: np.where(is_share, np.expm1(each), each) for n, each in linked.items()}
        return found | {"se": se * (1 + np.where(is_share, found["estimate"], 0)), _ROWS: rows}

    def described(rows: DataFrame) -> DataFrame:
        texts = {"term": terms, "category": [e or "" for e in categories], "measure": measures}
        columns = {name: string_array(each)[F.col(POINT)] for name, each in texts.items()}
        has_category = F.col(POINT).isin([n for n, e in enumerate(categories) if e is not None])
        columns["category"] = F.when(has_category, columns["category"])
        rows = rows.withColumns(columns | {COUNT: F.col(_ROWS)})
        return rows if series.key else rows.drop("level", "level_parts")

    table = files.level_table(spark, fitted, SERIES)
    found = LevelRows(
        Block(SERIES, (), KeyIndex(series.key, series.kinds, 0)),
        table.withColumn(COUNT, F.col(COUNT).cast("double")),
        cells=[READINGS],
        points=len(readings),
        shapes=dict.fromkeys(["estimate", "lower", "upper", "se", _ROWS], ()),
        compute=compute,
        described=described,
    )
    return [found.frame()]
