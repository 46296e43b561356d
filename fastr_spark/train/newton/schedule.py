"""When penalties may move, when held-out rows join the fit, and when it has converged."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from fastr_spark.train.stopping import Stopping

# The first sweeps for which factor penalties move, and in which the held-out loss may stall.
_FROM_RANDOM, _FROM_LEADING = (3, 6), (2, 4)
# A loss in total log likelihood of about two standard errors, between two similar models.
_SIGNIFICANT_LOSS = 8.0


@dataclass
class Schedule:
    """A model without factors runs until its predictor stops changing.

    Factors settle far more slowly than they stop improving, and on sparse data their estimated
    penalties can run away. So the held-out loss decides: when it stops falling, the factor
    penalties freeze, at the best sweep if this one is clearly worse, and the closing sweeps begin.
    """

    max_iter: int
    tol: float
    stopping: Stopping
    factorized: bool
    returns_held_out: bool
    closing_sweeps: int
    is_led: bool = False
    """Whether the factors began at the residuals' leading directions."""
    frozen: bool = False
    closing: int = 0
    last_loss: float | None = None
    still_sweeps: int = 0

    def __post_init__(self) -> None:
        self._first_update, self._first_stall = _FROM_LEADING if self.is_led else _FROM_RANDOM

    @property
    def _is_judged(self) -> bool:
        return self.stopping.best_loss < math.inf

    @property
    def may_converge(self) -> bool:
        """In the next sweep."""
        return self.frozen or self.still_sweeps > 0 or not self.factorized

    def notes(self) -> dict[str, Any]:
        """Under the names of the checkpoint format."""
        return {
            "frozen": self.frozen,
            "closing": self.closing,
            "last_loss": self.last_loss,
            "best_loss": self.stopping.best_loss if self._is_judged else None,
            "stalled": self.stopping.stalled if self._is_judged else self.still_sweeps,
        }

    def restore(self, notes: dict[str, Any]) -> None:
        self.frozen, self.closing = notes["frozen"], notes["closing"]
        self.last_loss = notes["last_loss"]
        if notes["best_loss"] is None:
            self.still_sweeps = notes["stalled"]
        else:
            self.stopping.best_loss, self.stopping.stalled = notes["best_loss"], notes["stalled"]

    def with_held_out(self, sweep: int) -> bool:
        out_of_time = sweep > self.max_iter - self.closing_sweeps
        return self.returns_held_out and (self.frozen or out_of_time)

    def factors_move(self, sweep: int) -> bool:
        return sweep >= self._first_update and not self.frozen

    def judge(
        self, sweep: int, loss: float | None, weight: float
    ) -> Literal["keep", "go back", "go on"]:
        """What to do with a sweep's state, given the mean loss and weight of the held-out rows."""
        if loss is None or self.frozen or not self.factorized:
            return "go on"
        gain = self.stopping.judge(loss, may_stall=sweep >= self._first_stall)
        self.frozen = self.stopping.exhausted
        if gain > 0:
            return "keep"
        return "go back" if self.frozen and -gain * weight > _SIGNIFICANT_LOSS else "go on"

    def waits_for_weights(self, distance: float) -> bool:
        """Whether the penalty weights are settled, and only the predictor may still move."""
        return not self.factorized and distance < 50 * self.tol

    def converged(
        self, change: float, train_loss: float, was_frozen: bool, distance: float
    ) -> bool:
        """`change` is the sweep's root mean square move of the predictor, in standard units, and
        `distance` that of the penalty weights from where they settle."""
        last, self.last_loss = self.last_loss, train_loss
        self.closing += was_frozen
        if not self.factorized:
            return last is not None and change < self.tol and self.waits_for_weights(distance)
        moved = float("inf") if last is None else abs(last - train_loss)
        if self._is_judged:
            # On dense data, a closing sweep's loss moves mostly because held-out rows have joined.
            is_still = moved < self.stopping.least_gain or (
                self.is_led and self.closing_sweeps == 1
            )
            return self.closing >= self.closing_sweeps and is_still
        # Twice in a row, since the loss may pass through a turning point.
        self.still_sweeps = self.still_sweeps + 1 if moved < self.tol else 0
        return self.still_sweeps >= 2
