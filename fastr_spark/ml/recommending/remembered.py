"""The terms that remember events, as rows of the effects tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.formula.terms import AGAIN, MEAN, POPULAR, RECENT
from fastr_spark.frames import files
from fastr_spark.model import memory
from fastr_spark.model.estimates import CODE, COUNT, MEMORY
from fastr_spark.model.recall import RememberedItems, clock
from fastr_spark.reporting.level_names import id_text, level_text_of, with_parts
from fastr_spark.scoring.scorer import for_executors
from fastr_spark.storage.fitted import Fitted

_LEVELS_AT_ONCE = 1000
_SCHEMA = f"level string, other int, {COUNT} double, estimate double"


def remembered_levels(spark: SparkSession, fitted: Fitted) -> list[DataFrame]:
    """Each term's values ahead of the model's end: `popular` for each item, `again` for each pair
    of a user and an item, and `recent` for each link from an earlier item to a later one."""
    if not fitted.spec.memory:
        return []
    (user, item), found = fitted.spec.pair, []
    items = files.level_table(spark, fitted, item.name)
    others = items.select(F.col(CODE).alias("other"), id_text(item).alias("name"))
    for kind, name in fitted.spec.memory.names.items():
        block = user if kind == AGAIN else item
        table = files.level_table(spark, fitted, block.name)
        table = table.select(id_text(block).alias("level"), CODE, COUNT, MEMORY)
        rows = table.mapInPandas(_Values(for_executors(fitted), kind).of_batches, _SCHEMA)
        if kind != POPULAR:
            pair: list[Column] = [F.col("level"), F.col("name")]
            level = level_text_of(pair if kind == AGAIN else pair[::-1])
            rows = rows.join(others, "other").withColumn("level", level)
        rows = rows.select("level", COUNT, "estimate", F.lit(MEAN).alias("parameter"))
        found.append(with_parts(rows, 1 if kind == POPULAR else 2).withColumn("term", F.lit(name)))
    return found


class _Values:
    def __init__(self, fitted: Fitted, kind: str) -> None:
        self.fitted, self.kind = fitted, kind
        self.weights = fitted.estimates.arrays[memory.weights_name(kind)][memory.AHEAD]

    def of_batches(self, batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for first in range(0, len(batch), _LEVELS_AT_ONCE):
                yield self._of(batch[first : first + _LEVELS_AT_ONCE])

    def _of(self, table: pd.DataFrame) -> pd.DataFrame:
        fitted, cells = self.fitted, table[MEMORY].tolist()
        if self.kind == AGAIN:
            half_lives, end = clock(fitted.estimates)
            pasts = memory.Pasts(cells, np.full(len(cells), end), half_lives, end)
            rows, other, features = pasts.rows, pasts.items, pasts.features[AGAIN]
            counts, values = np.expm1(features[1]).round(4), self.weights @ features
        else:
            items = RememberedItems(fitted.spec, fitted.estimates, table[CODE].to_numpy(), cells)
            rows = other = np.arange(len(cells))
            counts, values = table[COUNT].to_numpy(), None
            if self.kind == RECENT:  # What a user whose only event is the earlier item would get.
                rows, places = np.nonzero(items.records["links"])
                other, counts = items.records["sources"][rows, places], np.full(len(rows), np.nan)
                values = self.weights.sum() * items.records["links"][rows, places]
            else:
                values = items.popularity @ self.weights
        columns = table["level"].to_numpy()[rows], other.astype(np.int32), counts, values
        return pd.DataFrame(dict(zip(("level", "other", COUNT, "estimate"), columns, strict=True)))
