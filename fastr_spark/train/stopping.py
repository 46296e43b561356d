"""The one rule by which a held-out loss ends a search."""

import math
from dataclasses import dataclass

from fastr_spark import switches

_MOST_PATIENCE = 6


def tapered(most: int, least: int, rows: int) -> int:
    """Effort that falls as large data grows, by so little at a time that no row matters."""
    return max(math.ceil(most * min(switches.FULL_EFFORT_ROWS / max(rows, 1), 1)), least)


def patience_for(rows: int) -> int:
    """In sweeps. The held-out loss of less data is noisier, and its sweeps are cheap."""
    return tapered(_MOST_PATIENCE, 1, rows)


@dataclass
class Stopping:
    """Stop after `patience` losses in a row that beat the best by `least_gain` at most."""

    patience: int
    least_gain: float
    best_loss: float = math.inf
    stalled: int = 0

    def judge(self, loss: float, may_stall: bool = True) -> float:
        """Returns the gain on the best loss so far."""
        gain = self.best_loss - loss
        self.stalled = self.stalled + 1 if may_stall and not gain > self.least_gain else 0
        if gain > 0:
            self.best_loss = loss
        return gain

    @property
    def exhausted(self) -> bool:
        return self.stalled >= self.patience
