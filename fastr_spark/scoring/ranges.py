"""A warning for rows far past the training range, where smooths can only hold still."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import warn
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.plans import Plan
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.columns.source import has_column, resolve
from fastr_spark.model.parts import noise_of
from fastr_spark.storage.fitted import Fitted

_FAR, _SAMPLE_ROWS = 0.03, 20_000


def warn_if_far_ahead(fitted: Fitted, frame: DataFrame, time: str | None) -> bool:
    """Returns whether it did. It reads a few rows, and only where that is cheap."""
    spec = fitted.spec
    times = [
        each
        for each in spec.held_times
        if has_column(each.variable.column, frame.columns)
        and (each.kind in TIME_KINDS or each.variable.column.lower() == (time or "").lower())
    ]
    if not times or noise_of(spec).reaches_ahead or frame.isStreaming:
        return False
    if not Plan.of(frame.select(column(resolve(times[0].variable.column, frame.columns)))).streams:
        return False
    staged = frame.select(SparkColumns.of(frame, spec).staged(times[0]).alias("t"))
    latest = staged.limit(_SAMPLE_ROWS).agg(F.max(F.nanvl("t", F.lit(None)))).collect()[0][0]
    if (latest or 0) <= 1 + _FAR:
        return False
    warn(
        f"Some rows lie past the training range of {times[0].variable}, by {latest - 1:.0%} of its "
        "length. Smooths only hold their last value there, and nothing has tested that. To "
        "predict the future, fit with horizon, such as horizon='13 weeks'."
    )
    return True
