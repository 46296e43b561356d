"""When penalties may move, when held-out rows join the fit, and when it has converged."""

from dataclasses import dataclass

_FIRST_FACTOR_UPDATE = 3
_CLOSING_SWEEPS = 2


@dataclass
class Schedule:
    """A model without factors runs until its predictor stops changing.

    Factors settle far more slowly than they stop improving, and on sparse data their estimated
    penalties can run away. So the held-out loss decides: when it stops falling, the factor
    penalties go back to their best values and stay there, and the closing sweeps begin.
    """

    max_iter: int
    tol: float
    patience: int
    factorized: bool
    returns_held_out: bool
    frozen: bool = False
    best_loss: float | None = None
    stalled: int = 0
    closing: int = 0
    last_loss: float | None = None

    def with_held_out(self, sweep: int) -> bool:
        out_of_time = sweep > self.max_iter - _CLOSING_SWEEPS
        return self.returns_held_out and (self.frozen or out_of_time)

    def factors_move(self, sweep: int) -> bool:
        return sweep >= _FIRST_FACTOR_UPDATE and not self.frozen

    def is_best(self, validation_loss: float | None) -> bool:
        """Note a sweep's held-out loss, and freeze the factor penalties if it has stalled."""
        if validation_loss is None or self.frozen or not self.factorized:
            return False
        gain = float("inf") if self.best_loss is None else self.best_loss - validation_loss
        self.stalled = 0 if gain > 10 * self.tol else self.stalled + 1
        self.frozen = self.stalled >= self.patience
        if gain > 0:
            self.best_loss = validation_loss
        return gain > 0

    def converged(self, change: float, train_loss: float, was_frozen: bool) -> bool:
        """`change` is the sweep's root mean square move of the predictor, in standard units."""
        last, self.last_loss = self.last_loss, train_loss
        self.closing += was_frozen
        if not self.factorized:
            return change < self.tol
        settled = last is not None and abs(last - train_loss) < self.tol
        if self.best_loss is not None:
            return self.tol > 0 and self.closing >= _CLOSING_SWEEPS
        return settled
