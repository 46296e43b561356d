"""What the curves of a key's levels have in common, from one pass over their weights."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE, WEIGHTS
from fastr_spark.reporting.curves import Grid
from fastr_spark.reporting.level_rows import POINT
from fastr_spark.storage.cells import unpack_column

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
_STATISTICS = ("mean", "sd", *QUANTILES)
SCHEMA = f"{POINT} int, " + ", ".join(f"{name} double" for name in _STATISTICS)


@dataclass
class _Sums:
    """Of the term's weights over some levels. A curve is linear in those."""

    products: Array
    """(1 + L, 1 + L): of the weights after a leading 1, so it has their count and sums too."""
    samples: list[Array]
    """Each (levels, L)."""


def summary_of_levels(grid: Grid, table: DataFrame) -> DataFrame:
    """With the columns of `SCHEMA`. The mean and the standard deviation are those of all levels."""
    # Codes follow the levels' sizes, so every so-manieth has large and small ones in due share.
    stride = -(-grid.block.levels // switches.SUMMARY_LEVELS)
    sums = table.select(CODE, WEIGHTS).mapInArrow(partial(_sums, grid, stride), "sums binary")
    return sums.repartition(1).mapInArrow(partial(_statistics, grid), SCHEMA)


def _sums(grid: Grid, stride: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    found = _Sums(np.zeros((1 + grid.effect.width,) * 2), [])
    for batch in batches:
        weights = unpack_column(batch[WEIGHTS], grid.block.width)[:, grid.sides[0].columns]
        lines = np.column_stack([np.ones(len(weights)), weights])
        found.products += lines.T @ lines
        found.samples.append(weights[batch[CODE].to_numpy() % stride == 0])
    yield pa.record_batch([pa.array([pickle.dumps(found)])], ["sums"])


def _statistics(grid: Grid, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    products, samples = np.zeros((1 + grid.effect.width,) * 2), []
    for cell in (cell for batch in batches for cell in batch["sums"]):
        part = pickle.loads(cell.as_py())
        products += part.products
        samples += part.samples
    if not sum(map(len, samples)):
        return
    matrix, sample = grid.unit * grid.matrix, np.concatenate(samples).astype(np.float64)
    means = products[0, 1:] / products[0, 0]
    covariance = products[1:, 1:] / products[0, 0] - np.outer(means, means)
    sds = np.sqrt(np.maximum(np.sum(matrix @ covariance * matrix, axis=1), 0))
    shares = list(QUANTILES.values())
    quantiles = [np.quantile(sample @ line, shares, method="inverted_cdf") for line in matrix]
    columns = [
        np.arange(len(matrix), dtype=np.int32),
        matrix @ means,
        sds,
        *np.transpose(quantiles),
    ]
    yield pa.record_batch([*map(pa.array, columns)], [POINT, *_STATISTICS])
