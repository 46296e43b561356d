"""A model's item table, as the blocks that a task ranks against."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE
from fastr_spark.model.layout import Block
from fastr_spark.model.parts import recollection_of
from fastr_spark.scoring.ranking.top_k import ITEMS_AT_ONCE
from fastr_spark.scoring.scorer import for_executors
from fastr_spark.scoring.supply import Supply, supply
from fastr_spark.storage.cells import unpack_column
from fastr_spark.storage.fitted import Fitted

_Block = tuple[Array, dict[str, Any]]


@dataclass(frozen=True)
class StoredItems:
    fitted: Fitted
    block: Block
    widths: Mapping[str, int | None]
    """The columns to read, with their widths if they are packed."""
    table: Supply
    only: Array | None
    """The codes to keep."""
    _kept: list[_Block] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        spark: SparkSession,
        fitted: Fitted,
        block: Block,
        widths: Mapping[str, int | None],
        only: Array | None = None,
    ) -> "StoredItems":
        table = supply(spark, fitted, block.name, widths)
        return cls(for_executors(fitted), block, widths, table, only)

    def blocks(self) -> Iterable[_Block]:
        """`Items`. A task decodes them once, unless they are too large to keep."""
        recollection = recollection_of(self.fitted.spec)
        size = 4 * self.block.levels * sum(width or 2 for width in self.widths.values())
        size += recollection.cell_bytes(self.block, self.fitted.info.rows)
        if size > switches.KEPT_ITEM_BYTES:
            return self._decoded()
        if not self._kept:
            self._kept.extend(self._decoded())
        return self._kept

    def _decoded(self) -> Iterator[_Block]:
        recollection, only = recollection_of(self.fitted.spec), self.only
        for batch in self.table.batches(list(self.widths), ITEMS_AT_ONCE):
            codes = batch[CODE].to_numpy()
            order = np.argsort(codes)
            order = order if only is None else order[np.isin(codes[order], only)]
            if not len(order):
                continue
            cells: dict[str, Any] = {
                name: batch[name].to_numpy(zero_copy_only=False)[order]
                if width is None
                else unpack_column(batch[name], width)[order]
                for name, width in self.widths.items()
            }
            cells |= recollection.decoded(self.fitted.estimates, self.block, codes[order], cells)
            yield codes[order], cells
