"""How to train, and the solvers to choose from. Importing this loads no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from fastr_spark import switches
from fastr_spark.model.estimates import Errors
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.train.clicks.method import ALTERNATING_SQUARES, ClicksMethod
from fastr_spark.train.feed import disk_use
from fastr_spark.train.levels.joining import joined_keys, solves_jointly
from fastr_spark.train.levels.joint.sizes import joint_bytes
from fastr_spark.train.method import Method


class _Newton(Method):
    unit, shuffles, home = "sweep", False, ("fastr_spark.train.newton.solver", "Newton")
    unused_params: ClassVar[Mapping[str, str]] = {"stepSize": "only solver='adam' has a step size"}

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
        is_joint = solves_jointly(spec, plain)
        apart = [b for n, b in tables.items() if n not in joined and not (is_joint and n in plain)]
        memory = 200.0 * replicated**2
        disk = disk_use.sorted_bytes(
            spec, rows / workers, orders=len(apart) + (is_joint and bool(plain))
        )
        disk += sum(disk_use.covariance_bytes(block, workers) for block in tables.values())
        disk += sum(disk_use.spilled_bytes(spec, block, joined, workers, rows) for block in apart)
        if is_joint:
            slots = sum(each.basis.slots for each in spec.effects)
            slots *= len(spec.modelled) if spec.response.is_coupled else 1
            found = joint_bytes([tables[n] for n in plain], replicated, slots, workers, rows)
            memory, disk = memory + found[0], disk + found[1]
        return memory, disk


class _Adam(Method):
    unit, shuffles, home = "epoch", True, ("fastr_spark.train.adam.solver", "Adam")

    def held_out(self, rows: int, learns_factors: bool) -> tuple[float, bool]:
        return 0.1 if rows >= switches.ADAM_HELD_OUT_ROWS else 0.0, False

    def level_bytes(self, spec: ModelSpec, block: Block) -> int:
        return 16 * block.width + 32  # Weights, two moments, and the best epoch's copy.

    def working_bytes(self, spec: ModelSpec, workers: int, rows: int) -> tuple[float, float]:
        held_out = disk_use.staged_bytes(spec, self.held_out(rows, False)[0] * rows / workers)
        return 200.0 * spec.shared.width**2, held_out


METHODS: dict[str, Method] = {
    "newton": _Newton(),
    "adam": _Adam(),
    ALTERNATING_SQUARES: ClicksMethod(),
}


def unit_of(solver: str) -> str:
    """What one iteration is called. An engine without workers has no `Method`, and runs once."""
    return METHODS[solver].unit if solver in METHODS else "run"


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
