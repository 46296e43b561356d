"""How much memory a worker needs."""

from fastr_spark.spec.layout import Block, ModelSpec

_MOST_BATCH_ROWS = 1 << 20
_MOST_LOOKUP_NUMBERS = 1 << 25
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


def level_bytes(block: Block, solver: str) -> int:
    features = sum(basis.size for basis in block.attributes)
    features += 150 * any(side.term.implicit for side in block.sides)
    if solver == "adam":  # Weights, two moments, and the best epoch's copy.
        return 4 * (4 * block.width + features) + 32
    return 4 * (2 * block.width + block.factor_width + 2 * len(block.pairs[0]) + features) + 48


def worker_bytes(spec: ModelSpec, solver: str, workers: int) -> float:
    tables = sum(block.levels * level_bytes(block, solver) for block in spec.tables.values())
    widths = [spec.shared.width, *(block.width for block in spec.tables.values())]
    return _LIBRARY_BYTES + tables / workers + sum(200 * width**2 for width in widths)


def largest_term(spec: ModelSpec) -> str:
    sides = [
        (b.levels * s.effect.width, s.term.name) for b in spec.tables.values() for s in b.sides
    ]
    sides += [(side.effect.width**2, side.term.name) for side in spec.shared.sides]
    return max(sides)[1]
