"""How to train, and what the driver must know of each solver. Importing this loads no torch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from fastr_spark import switches
from fastr_spark.model.estimates import Errors
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.train.levels.joining import joined_keys, solves_jointly
from fastr_spark.train.levels.joint.sizes import joint_bytes


class Method(ABC):
    unit: str
    """What one iteration is called."""
    shuffles: bool
    """Whether Spark must stage the rows in random order."""
    home: tuple[str, str]
    """The module and class of its `Solver`."""

    def solver_class(self) -> Any:
        return getattr(import_module(self.home[0]), self.home[1])

    @abstractmethod
    def held_out(self, rows: int, learns_factors: bool) -> tuple[float, bool]:
        """The share of rows to hold out by default, and whether they join the fit in the end."""

    @abstractmethod
    def level_bytes(self, spec: ModelSpec, block: Block) -> int:
        """The memory of one level, without its features."""

    @abstractmethod
    def working_bytes(self, spec: ModelSpec, workers: int, rows: int) -> tuple[float, float]:
        """The memory and the local disk that a worker takes beside its tables and its rows."""


class _Newton(Method):
    unit, shuffles, home = "sweep", False, ("fastr_spark.train.newton.solver", "Newton")

    def held_out(self, rows: int, learns_factors: bool) -> tuple[float, bool]:
        if not learns_factors or rows < switches.NEWTON_HELD_OUT_ROWS:
            return 0.0, False
        return min(0.1 * rows, 200_000) / rows, True

    def level_bytes(self, spec: ModelSpec, block: Block) -> int:
        alone = sum(not each.factor_width for each in spec.tables.values()) < 2
        if block.factor_width or (alone and spec.response.is_normal and not spec.absorbed):
            steps = 0 if spec.is_quadratic else block.width
            return 4 * (block.width + steps + block.factor_width) + 96
        # A joint pass maps its matrices from disk, and works on a few lines of each at once.
        return 8 * (6 * block.width + 2 * len(block.pairs[0])) + 96

    def working_bytes(self, spec: ModelSpec, workers: int, rows: int) -> tuple[float, float]:
        joined = joined_keys(spec, rows)
        tables = spec.tables
        replicated = spec.shared.width + sum(tables[n].levels * tables[n].width for n in joined)
        plain = [n for n, each in tables.items() if not each.factor_width and n not in joined]
        memory, disk = 200.0 * replicated**2, 0.0
        if solves_jointly(spec, plain):
            slots = sum(each.basis.slots for each in spec.effects)
            slots *= len(spec.modelled) if spec.response.is_coupled else 1
            found = joint_bytes([tables[n] for n in plain], replicated, slots, workers, rows)
            memory, disk = memory + found[0], found[1]
        return memory, disk


class _Adam(Method):
    unit, shuffles, home = "epoch", True, ("fastr_spark.train.adam.solver", "Adam")

    def held_out(self, rows: int, learns_factors: bool) -> tuple[float, bool]:
        return 0.1 if rows >= switches.ADAM_HELD_OUT_ROWS else 0.0, False

    def level_bytes(self, spec: ModelSpec, block: Block) -> int:
        return 16 * block.width + 32  # Weights, two moments, and the best epoch's copy.

    def working_bytes(self, spec: ModelSpec, workers: int, rows: int) -> tuple[float, float]:
        return 200.0 * spec.shared.width**2, 0.0


class _AlternatingSquares(Method):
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
        return memory, max(kept - switches.SCRATCH_BYTES, 0)


FOR_CLICKS, FILTERS = "als", "filters"
METHODS: dict[str, Method] = {
    "newton": _Newton(),
    "adam": _Adam(),
    FOR_CLICKS: _AlternatingSquares(),
}


def unit_of(solver: str) -> str:
    """The filters have no `Method`, since they need no workers that talk to each other."""
    return "run" if solver == FILTERS else METHODS[solver].unit


@dataclass(frozen=True)
class Settings:
    """`None` leaves a choice to the solver."""

    solver: str = "newton"
    max_iter: int = 100
    tol: float = 1e-4
    seed: int = 0
    batch_size: int | None = None
    step_size: float = 0.03
    patience: int | None = None
    returns_held_out: bool = False
    """Whether the held-out rows only guard the fit, and join it for the last sweeps."""
    chooses_rank: bool = False
    errors: Errors = field(default_factory=Errors)
    cluster_codes: str | None = None
    """The staged column that has them."""

    @property
    def method(self) -> Method:
        return METHODS[self.solver]
