"""What a worker puts on its own disk, in bytes. `tests/core/training/test_disk.py` measures it."""

from collections.abc import Collection

from fastr_spark import switches
from fastr_spark.model.layout import Block, ModelSpec

# A level with fewer rows than this share of its weights keeps a line for each row.
_FEW_ROWS = 1 / 3


def staged_bytes(spec: ModelSpec, rows: float) -> float:
    """A row has its inputs, its codes, its label and perhaps a weight and a mark."""
    values = (len(spec.inputs) + 1) * (2 if spec.serial else 1)
    return rows * (4 * (values + len(spec.tables)) + 3)


def sorted_bytes(spec: ModelSpec, rows: float, *, orders: int) -> float:
    """A copy of the rows in each of so many orders, and one more while the last is sorted."""
    one = staged_bytes(spec, rows)
    return (orders + 1) * one if orders and one > switches.KEPT_ROW_BYTES else 0.0


def covariance_bytes(block: Block, workers: int) -> float:
    size = 8 * len(block.pairs[0]) * block.levels / workers
    return size if size > switches.COVARIANCE_BYTES else 0.0


def spilled_bytes(
    spec: ModelSpec, block: Block, joined: Collection[str], workers: int, rows: int
) -> float:
    """An eliminated level waits with a line of its own weights for each replicated weight that its
    rows meet. The keys `joined` count among those."""
    own_rows = rows / block.levels
    columns = [(side.effect.basis.size, side.effect.basis.slots) for side in spec.shared.sides]
    for each in map(spec.tables.__getitem__, joined):
        columns.append((each.levels * each.width, sum(s.effect.basis.slots for s in each.sides)))
    lines = sum(size * (1 - (1 - min(met / size, 1)) ** own_rows) for size, met in columns if size)
    if own_rows <= _FEW_ROWS * block.width and block.levels >= workers * switches.WOODBURY_LEVELS:
        lines = min(lines, own_rows)
    alone = 1 if spec.is_quadratic and spec.factorized else 3
    level = 4 * (block.width * (lines + alone) + 2 * lines + len(block.pairs[0]) + 4)
    return max(block.levels * level / workers - switches.SPILL_BYTES, 0.0)
