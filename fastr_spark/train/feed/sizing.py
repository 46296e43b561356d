"""How much memory and local disk a worker needs."""

from dataclasses import dataclass

from fastr_spark import switches
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.train.feed.disk_use import staged_bytes
from fastr_spark.train.levels.joining import joined_keys
from fastr_spark.train.method import Method
from fastr_spark.train.stopping import patience_for

_MOST_BATCH_ROWS = 1 << 20
# What costs as much as one row of the shorthand: so many products of a row's entries, a level's
# weights cubed, or global weights beside crossed keys. `docs/performance.md` has the times.
_SHORTHAND_PRODUCTS, _CUBES_A_ROW, _COLUMNS_A_ROW = 2048, 1500, 8
_CURVED_COST, _SURE_EXCESS = 3, 2
_LIBRARY_BYTES = 0.85e9
"""With what compiling the kernels takes, and what earlier tasks have left in the process."""


@dataclass(frozen=True)
class Needs:
    """One worker's, in bytes."""

    memory: float
    disk: float = 0.0


def feed_rows(spec: ModelSpec, numbers: int | None = None) -> int:
    """The rows to read at once: many, as long as the table rows that they look up stay small."""
    rows = _MOST_BATCH_ROWS
    while rows > 1024 and _looked_up(spec, rows) > (numbers or switches.LOOKUP_NUMBERS):
        rows //= 2
    return rows


def lookup_rows(spec: ModelSpec) -> int:
    """For a pass that looks rows up batch by batch: so few that its buffers stay in the cache."""
    is_small = _looked_up(spec, 1 << 31) <= switches.LOOKUP_NUMBERS
    return _MOST_BATCH_ROWS if is_small else feed_rows(spec, switches.LOOKUP_NUMBERS // 4)


def _looked_up(spec: ModelSpec, rows: int) -> int:
    return sum(min(rows, b.levels) * (b.width + b.factor_width) for b in spec.tables.values())


def level_bytes(spec: ModelSpec, block: Block, method: Method) -> int:
    sizes = [basis.size for basis in block.attributes]
    features = sum(each if each <= switches.DENSE_CATEGORIES else block.width for each in sizes)
    if any(side.term.implicit for side in block.sides):
        features += 150
    return method.level_bytes(spec, block) + 4 * features


def spill_bytes(spec: ModelSpec, block: Block, workers: int) -> int:
    """What a key's pass keeps in memory, before the rest goes to disk."""
    level = 4 * (block.width * (spec.shared.width + 4) + len(block.pairs[0]) + 8)
    return min(block.levels * level // workers + (1 << 20), switches.SPILL_BYTES)


def copies_best_sweep(spec: ModelSpec, rows: int) -> bool:
    """Large data has no patience to drift far, and no memory for a second copy of its tables."""
    return spec.factorized and patience_for(rows) > 1


def worker_needs(
    spec: ModelSpec, method: Method, workers: int, rows: int, *, is_carried: bool = False
) -> Needs:
    blocks, share = list(spec.tables.values()), rows / workers
    tables = sum(block.levels * level_bytes(spec, block, method) for block in blocks) / workers
    if copies_best_sweep(spec, rows):
        tables += 4 * _looked_up(spec, rows) / workers
    row = 4 * (len(spec.inputs) * (2 if spec.serial else 1) + len(blocks) + 3)
    # The rows as they came and in each key's order, and some batches of them on their way.
    kept = (len(blocks) + 1) * min(share * row, switches.KEPT_ROW_BYTES)
    moving = min(share, _MOST_BATCH_ROWS) * (4 * row + 64)
    spills = sum(spill_bytes(spec, block, workers) for block in blocks)
    lookups = 3 * 4 * min(_looked_up(spec, int(share)), switches.LOOKUP_NUMBERS)
    matrices = sum(200 * block.width**2 for block in blocks)
    matrices += sum(80 * b.width * basis.size for b in blocks for basis in b.attributes)
    working, disk = method.working_bytes(spec, workers, rows)
    memory = _LIBRARY_BYTES + tables + kept + moving + spills + lookups + matrices + working
    if is_carried:
        # Spark's shuffle has a copy of the rows too, and the tables wait there until they leave.
        cells = sum(b.levels * (b.width + b.factor_width + 2 * len(b.pairs[0])) for b in blocks)
        disk += 2 * staged_bytes(spec, share) + 4 * cells / workers
    return Needs(memory, disk)


def largest_term(spec: ModelSpec) -> str:
    sides = [
        (b.levels * s.effect.width, s.term.name) for b in spec.tables.values() for s in b.sides
    ]
    sides += [(side.effect.width**2, side.term.name) for side in spec.shared.sides]
    return max(sides)[1]


def work(spec: ModelSpec, rows: int) -> float:
    """Of a fit, in rows of the shorthand. It is rough, and so counts only where it is several
    times the rows themselves."""

    def entries(block: Block) -> int:
        own = sum(side.effect.basis.slots * side.term.dim for side in block.sides)
        return 2 * own if spec.serial else own

    shared, blocks = entries(spec.shared), spec.tables.values()
    a_row = (
        sum((shared + entries(each)) ** 2 for each in blocks) or shared**2
    ) / _SHORTHAND_PRODUCTS
    a_row *= 1 if spec.is_quadratic else _CURVED_COST * len(spec.modelled)
    joined = joined_keys(spec, rows)
    if sum(not each.factor_width and each.name not in joined for each in blocks) > 1:
        a_row += spec.shared.width / _COLUMNS_A_ROW
    inverses = sum(min(b.levels, rows / b.width) * b.width**3 for b in blocks) / _CUBES_A_ROW
    return max(rows, (a_row * rows + inverses) / _SURE_EXCESS)
