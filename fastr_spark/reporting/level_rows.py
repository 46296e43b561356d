"""One term's rows of an effects table, which the executors work out from its level table."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import COUNT, COVARIANCES, RANGES, WEIGHTS
from fastr_spark.model.layout import Block
from fastr_spark.reporting.level_names import id_text, with_parts
from fastr_spark.storage.cells import unpack_column
from fastr_spark.storage.fitted import Fitted

POINT, IN_RANGE = "point", "in_range"
LEVEL_COLUMNS = ("level", "level_parts", COUNT)
_NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class LevelRows:
    """Each level has a row for each of the `points`."""

    block: Block
    table: DataFrame
    cells: list[str]
    """The columns of `table` that `compute` reads."""
    points: int
    shapes: Mapping[str, tuple[int, ...]]
    """Of one row's value, in each column that `compute` makes."""
    compute: Callable[[pa.RecordBatch], Mapping[str, Array]]
    """Gives arrays of (levels, points, *shape). NaN stands for null."""
    described: Callable[[DataFrame], DataFrame]
    """Adds the columns that follow from `POINT` and the computed ones, such as the term's name."""

    @property
    def numbers_a_level(self) -> int:
        return self.points * sum(int(np.prod(shape)) for shape in self.shapes.values())

    def named_cells(self) -> DataFrame:
        """With `LEVEL_COLUMNS`."""
        named = self.table.select(id_text(self.block).alias("level"), COUNT, *self.cells)
        return with_parts(named, len(self.block.key))

    def frame(self) -> DataFrame:
        """Python gives a row for each level, which Spark then spreads over the points."""
        compute, names = self.compute, ["level", COUNT, *self.shapes]
        levels_at_once = _NUMBERS_AT_ONCE // self.numbers_a_level + 1

        def of_levels(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for whole in batches:
                for first in range(0, len(whole), levels_at_once):
                    batch = whole.slice(first, levels_at_once)
                    text = batch["level"].cast(pa.string())
                    values = map(as_column, compute(batch).values())
                    yield pa.record_batch([text, batch[COUNT], *values], names)

        types = (f"{name} {_type(1 + len(shape))}" for name, shape in self.shapes.items())
        schema = ", ".join(["level string", f"{COUNT} double", *types])
        levels = self.named_cells().drop("level_parts").mapInArrow(of_levels, schema)
        points = F.explode(F.sequence(F.lit(0), F.lit(self.points - 1))).alias(POINT)
        rows = with_parts(levels, len(self.block.key)).select("*", points)
        return self.described(rows.withColumns({n: F.col(n)[F.col(POINT)] for n in self.shapes}))

    def blank_rows(self) -> DataFrame:
        """Those of a level without a name or values, in the order of the points."""
        points = self.table.sparkSession.range(0, self.points, 1, 1)
        blanks = (F.lit(None).cast(_type(len(shape))).alias(n) for n, shape in self.shapes.items())
        return self.described(points.select(F.col("id").cast("int").alias(POINT), *blanks))


def as_column(values: Array) -> pa.Array:
    """A value for each line. Further axes become lists, and NaN becomes null."""
    flat = np.ascontiguousarray(values, np.float64).ravel()
    column = pa.array(flat, from_pandas=bool(np.isnan(flat).any()))
    for size in values.shape[:0:-1]:
        ends = np.arange(0, len(column) + 1, size, dtype=np.int32)
        column = pa.ListArray.from_arrays(ends, column)
    return column


def curve_cells(fitted: Fitted, block: Block, *, with_ranges: bool = True) -> list[str]:
    """Those of a level table from which its curves and their errors follow."""
    cells = [WEIGHTS, COVARIANCES] if fitted.estimates.has_errors else [WEIGHTS]
    has_ranges = with_ranges and files.has_cell(fitted, block.name, RANGES)
    return [*cells, RANGES] if has_ranges else cells


def ranges_in(batch: pa.RecordBatch, block: Block) -> Array:
    """(levels, 2 * axes), with NaN if the table has none."""
    if RANGES in batch.schema.names:
        return unpack_column(batch[RANGES], 2 * len(block.ranged))
    return np.full((len(batch), 2 * len(block.ranged)), np.nan)


def _type(axes: int) -> str:
    return "array<" * axes + "double" + ">" * axes
