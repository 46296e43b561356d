"""What the driver must know of the solver of clicks."""

from fastr_spark import switches
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.train.feed import disk_use
from fastr_spark.train.method import Method

ALTERNATING_SQUARES = "als"


class ClicksMethod(Method):
    unit, shuffles = "sweep", False
    home = "fastr_spark.train.clicks.solver", "AlternatingSquares"

    def held_out(self, rows: int, learns_factors: bool) -> tuple[float, bool]:
        return min(0.15 * rows, 200_000) / rows, True

    def level_bytes(self, spec: ModelSpec, block: Block) -> int:
        lines = sum(basis.size for basis in {side.effect.basis for side in block.sides})
        # An item's record, and its links while they are found.
        return 4 * (2 * block.width + lines**2) + 48 + (1600 if block is spec.pair[1] else 0)

    def working_bytes(self, spec: ModelSpec, workers: int, rows: int) -> tuple[float, float]:
        lines = sum(basis.size for basis in {effect.basis for effect in spec.effects})
        # Each side keeps its events. They lie on disk, but some of their copies do not.
        events, width = rows / workers, max(block.width for block in spec.tables.values())
        kept = 2 * events * (29 + 4 * lines) + (80 * events if spec.memory else 0)
        vectors = 4 * width * 3 * max(b.levels for b in spec.tables.values())
        memory = min(kept, switches.SCRATCH_BYTES) + 48 * events + min(vectors, 1 << 28) + 400e6
        on_disk = max(kept - switches.SCRATCH_BYTES, 0)
        return memory, on_disk + disk_use.sorted_bytes(spec, events, orders=2)
