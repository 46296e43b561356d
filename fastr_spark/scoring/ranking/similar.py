"""The levels whose factors point the same way."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from scipy import linalg

from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plain import from_plain
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE, WEIGHTS
from fastr_spark.scoring.ranking.keys import item_block
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.ranking.top_k import best_items, products, stored_items
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted


def similar(
    spark: SparkSession, fitted: Fitted, key: str, levels: DataFrame | Iterable[Any], k: int
) -> DataFrame:
    block = item_block(fitted.spec, key)
    name, folder = block.key[0].column, fitted.folder / block.name
    if not block.factor_width or k < 1:
        raise FaStRError(f"similar needs k of 1 or more, and an fz or vf term of {name}.")
    use_own_python(spark)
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
    asked = join_levels(ids, [F.col("asked")], table, "own_", "inner")
    # The reported frame, in which the two sides weigh alike. A curve counts as much as a constant.
    turn = linalg.block_diag(
        *(
            np.kron(
                np.eye(side.effect.basis.size), fitted.estimates.arrays[f"rotation/{side.name}"]
            )
            / side.effect.basis.size**0.5
            for side in block.sides
            if side.term.factorized
        )
    )

    def directions(weights: Array) -> Array:
        vectors = weights[:, block.linear_width :] @ turn
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)

    def nearest(codes: pd.Series, weights: pd.Series) -> pd.DataFrame:
        own = directions(unpack(weights, block.width))
        blocks = stored_items(folder, {WEIGHTS: block.width})
        gains = ((found, products(own, directions(cells[WEIGHTS]))) for found, cells in blocks)
        found, cosines = best_items(gains, len(own), k, [[each] for each in codes])
        real = np.isfinite(cosines)
        lists = (
            [row[kept] for row, kept in zip(each, real, strict=True)] for each in (found, cosines)
        )
        return pd.DataFrame(dict(zip(("codes", "cosines"), lists, strict=True)))

    search = F.pandas_udf(nearest, "codes array<int>, cosines array<double>")  # type: ignore[call-overload]
    lists = asked.select("asked", search(f"own_{CODE}", f"own_{WEIGHTS}").alias("found"))
    ranked = lists.select("*", F.posexplode("found.codes").alias("place", CODE)).join(
        table.drop(WEIGHTS), CODE
    )
    return ranked.select(
        from_plain(F.col("asked"), block.kinds[0]).alias(name),
        from_plain(F.col("id0"), block.kinds[0]).alias("similar"),
        (F.col("place") + 1).alias("rank"),
        F.col("found.cosines")[F.col("place")].alias("similarity"),
    )
