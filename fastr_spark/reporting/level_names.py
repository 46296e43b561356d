"""How the effects tables spell a level."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.frames.columns import as_text
from fastr_spark.frames.plain import from_plain
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.layout import Block


def id_text(block: Block, ids: Sequence[Column] = ()) -> Column:
    """Of these `ids`, or else of a table's own."""
    ids = ids or [*map(F.col, id_columns(len(block.key)))]
    parts = [
        as_text(each if variable.helper else from_plain(each, kind), kind == "binary")
        for each, variable, kind in zip(ids, block.key, block.kinds, strict=True)
    ]
    return level_text_of(parts)


def level_text_of(parts: list[Column]) -> Column:
    """An id as text, or a JSON array of several, which no two pairs share."""
    return parts[0] if len(parts) == 1 else F.to_json(F.array(*parts))


def with_parts(frame: DataFrame, count: int) -> DataFrame:
    parts = F.array("level") if count == 1 else F.from_json("level", "array<string>")
    return frame.withColumn("level_parts", parts)
