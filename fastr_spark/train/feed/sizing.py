"""How much memory a worker needs."""

from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.train.settings import Method

_MOST_BATCH_ROWS = 1 << 20
_MOST_LOOKUP_NUMBERS = 1 << 25
KEPT_ROW_BYTES = 90_000_000
"""A worker keeps a copy of its rows in memory if it is no larger."""
_LIBRARY_BYTES = 0.8e9


def feed_rows(spec: ModelSpec) -> int:
    """The rows to read at once: many, as long as the table rows that they look up stay small."""
    rows = _MOST_BATCH_ROWS
    while (
        rows > 1024
        and sum(
            min(rows, block.levels) * (block.width + block.factor_width)
            for block in spec.tables.values()
        )
        > _MOST_LOOKUP_NUMBERS
    ):
        rows //= 2
    return rows


def level_bytes(block: Block, method: Method) -> int:
    features = sum(basis.size for basis in block.attributes)
    features += 150 * any(side.term.implicit for side in block.sides)
    return method.level_bytes(block) + 4 * features


def worker_bytes(spec: ModelSpec, method: Method, workers: int) -> float:
    tables = sum(block.levels * level_bytes(block, method) for block in spec.tables.values())
    widths = [spec.shared.width, *(block.width for block in spec.tables.values())]
    return _LIBRARY_BYTES + tables / workers + sum(200 * width**2 for width in widths)


def largest_term(spec: ModelSpec) -> str:
    sides = [
        (b.levels * s.effect.width, s.term.name) for b in spec.tables.values() for s in b.sides
    ]
    sides += [(side.effect.width**2, side.term.name) for side in spec.shared.sides]
    return max(sides)[1]
