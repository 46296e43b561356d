"""How to train. `None` leaves a choice to the solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    solver: str = "newton"
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    batch_size: int | None = None
    step_size: float | None = None
    patience: int | None = None
    returns_held_out: bool = False
    """Whether the held-out rows only guard the fit, and join it for the last sweeps."""
