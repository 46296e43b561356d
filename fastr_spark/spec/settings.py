"""How to train. `None` leaves a choice to the solver."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    solver: str = "newton"
    max_iter: int = 100
    tol: float = 1e-4
    seed: int = 0
    batch_size: int | None = None
    step_size: float = 0.03
    patience: int | None = None
    returns_held_out: bool = False
    """Whether the held-out rows only guard the fit, and join it for the last sweeps."""
