"""Ids that differ only by letter case, padding or Unicode form."""

from collections.abc import Iterator

import pyarrow as pa
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.frames.levels import LevelIndex
from fastr_spark.model.columns.cautions import lookalikes, plain_form


def find_lookalikes(index: LevelIndex, column: str) -> tuple[str, str] | None:
    """One example from an id column of text."""
    if index.ids is not None and index.levels <= switches.DRIVER_LOOKALIKE_LEVELS:
        return lookalikes(index.ids[column].unique().to_pylist())
    ids = index.frame.select(F.col(column).alias("id"))
    if index.levels <= switches.DRIVER_LOOKALIKE_LEVELS:
        return lookalikes(ids.agg(F.collect_set("id")).collect()[0][0])

    def with_plain_forms(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            texts = batch["id"].to_pylist()
            columns = [
                pa.array(each, pa.string()) for each in (texts, list(map(plain_form, texts)))
            ]
            yield pa.record_batch(columns, ["id", "plain"])

    groups = ids.mapInArrow(with_plain_forms, "id string, plain string").groupBy("plain")
    pairs = groups.agg(F.min("id").alias("one"), F.max("id").alias("other")).where("one != other")
    found = pairs.agg(F.min(F.struct("one", "other"))).collect()[0][0]
    return (found[0], found[1]) if found else None
