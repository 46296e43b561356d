"""A model's item table, as the blocks that a task ranks against."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE
from fastr_spark.model.layout import Block
from fastr_spark.model.parts import recollection_of
from fastr_spark.scoring.ranking.top_k import ITEMS_AT_ONCE
from fastr_spark.scoring.scorer import for_executors
from fastr_spark.scoring.supply import Supply, supply
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted


@dataclass(frozen=True)
class StoredItems:
    fitted: Fitted
    block: Block
    widths: Mapping[str, int | None]
    """The columns to read, with their widths if they are packed."""
    table: Supply

    @classmethod
    def of(
        cls, spark: SparkSession, fitted: Fitted, block: Block, widths: Mapping[str, int | None]
    ) -> "StoredItems":
        return cls(for_executors(fitted), block, widths, supply(spark, fitted, block.name, widths))

    def blocks(self, only: Array | None = None) -> Iterator[tuple[Array, dict[str, Any]]]:
        """`Items`. `only` has the codes to keep."""
        recollection = recollection_of(self.fitted.spec)
        for batch in self.table.batches(list(self.widths), ITEMS_AT_ONCE):
            codes = batch[CODE].to_numpy()
            order = np.argsort(codes)
            order = order if only is None else order[np.isin(codes[order], only)]
            if not len(order):
                continue
            cells: dict[str, Any] = {
                name: batch[name].to_numpy(zero_copy_only=False)[order]
                if width is None
                else unpack(batch[name].to_pylist(), width)[order]
                for name, width in self.widths.items()
            }
            cells |= recollection.decoded(self.fitted.estimates, self.block, codes[order], cells)
            yield codes[order], cells
