"""The one rule by which a held-out loss ends a search."""

import math
from dataclasses import dataclass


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
