"""The levels whose factors point the same way."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.level_joins import ID_BYTES, LevelJoins
from fastr_spark.frames.plain import from_plain
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.model.estimates import CODE, WEIGHTS
from fastr_spark.scoring.ranking.keys import directions, item_block
from fastr_spark.scoring.ranking.recommend import ids_by_code, pair_ids
from fastr_spark.scoring.ranking.stored_items import StoredItems
from fastr_spark.scoring.ranking.top_k import best_items, products
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted


def similar(
    spark: SparkSession, fitted: Fitted, key: str, levels: DataFrame | Iterable[Any], k: int
) -> DataFrame:
    block = item_block(fitted.spec, key)
    name, turned = block.key[0].column, directions(fitted, block, k)
    use_own_python(spark)
    items = StoredItems.of(spark, fitted, block, {WEIGHTS: block.width})
    table = files.level_table(spark, fitted, block.name).select("id0", CODE, WEIGHTS)
    if not hasattr(levels, "sparkSession"):
        given = (
            [levels]
            if isinstance(levels, str | bytes) or not isinstance(levels, Iterable)
            else levels
        )
        values = [F.lit(each.item() if isinstance(each, np.generic) else each) for each in given]
        levels = spark.range(1).select(F.explode(F.array(*values)).alias(name))
    frame: Any = levels
    ids = frame.select(pair_ids(fitted, frame, block)[0].alias("asked")).distinct()
    joins, id_bytes = LevelJoins(frame), ID_BYTES * block.levels
    size = id_bytes + 4 * block.width * block.levels
    asked = joins.inner(ids, [F.col("asked")], table, "own_", size=size)

    def nearest(codes: pd.Series, weights: pd.Series) -> pd.DataFrame:
        own = turned(unpack(weights, block.width))
        gains = ((found, products(own, turned(cells[WEIGHTS]))) for found, cells in items.blocks())
        found, cosines = best_items(gains, len(own), k, [[each] for each in codes])
        real = np.isfinite(cosines)
        lists = (
            [row[kept] for row, kept in zip(each, real, strict=True)] for each in (found, cosines)
        )
        return pd.DataFrame(dict(zip(("codes", "cosines"), lists, strict=True)))

    search = F.pandas_udf(nearest, "codes array<int>, cosines array<double>")  # type: ignore[call-overload]
    lists = asked.select("asked", search(f"own_{CODE}", f"own_{WEIGHTS}").alias("found"))
    ranked = lists.select("*", F.posexplode("found.codes").alias("place", CODE))
    ranked = joins.inner(ranked, [F.col(CODE)], ids_by_code(table), "other_", size=id_bytes)
    return ranked.select(
        from_plain(F.col("asked"), block.kinds[0]).alias(name),
        from_plain(F.col("other_item"), block.kinds[0]).alias("similar"),
        (F.col("place") + 1).alias("rank"),
        F.col("found.cosines")[F.col("place")].alias("similarity"),
    )
