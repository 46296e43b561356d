"""The errors and warnings that users see."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence


class FaStRError(ValueError):
    """An error whose cause you can mend, such as a wrong formula. The message says how."""


class FormulaError(FaStRError):
    """A formula that cannot be read. `position` counts characters from 0."""

    def __init__(self, problem: str, formula: str, position: int) -> None:
        super().__init__(problem, formula, position)
        self.position = position

    def __str__(self) -> str:
        problem, formula, position = self.args
        start = max(0, position - 50)
        excerpt = "".join(" " if c.isspace() else c for c in formula[start : position + 30])
        pointer = " " * (position - start) + "^"
        return f"{problem} (formula, position {position + 1})\n  {excerpt}\n  {pointer}"


class DataError(FaStRError):
    """Rows or columns that the model cannot take."""


class DivergenceError(FaStRError):
    """Training left the range of useful numbers."""


class DriftError(FaStRError):
    """The rows are too unlike those of the model before, and `onDrift` is `error`."""

    def __init__(self, message: str, drift: Sequence[Mapping[str, object]] = ()) -> None:
        super().__init__(message)
        self.drift = drift
        """The lines of `summary.drift`."""


class ClusterError(FaStRError):
    """The cluster cannot run the fit, or lost a part of it."""


class LostWorkerError(ClusterError):
    """A worker died, froze or was cut off. Training can go on from its checkpoint."""


class TooFewWorkersError(ClusterError):
    """Only some of the workers got a task slot."""

    def __init__(self, message: str, arrived: int = 0) -> None:
        super().__init__(message)
        self.arrived = arrived


class StorageError(FaStRError):
    """A model or table cannot be read or written."""


class ConvergenceWarning(UserWarning):
    """The fit stopped at `maxIter`, before its convergence rule was met."""


class FitWarning(UserWarning):
    """Some of the fit's numbers are not to be trusted as they stand. It says what to do."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warns from the user's own line, however many calls of this package or pyspark lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("fastr_spark.", "pyspark.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest choice, or else lists the first few."""
    known = list(choices)
    nearest = difflib.get_close_matches(word, known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    if not known:
        return "There are none to choose from."
    return "Choose from: " + ", ".join(known[:20]) + (", ..." if len(known) > 20 else ".")


def last_line(error: BaseException) -> str:
    """The line that gives the cause of an error that came through the JVM."""
    lines = [line.strip() for line in str(error).splitlines()]
    lines = [line for line in lines if line and not line.startswith(("at ", "...", "File ", "^"))]
    causes = [line for line in lines if re.match(r"(Caused by: |[\w.]*Error: )", line)]
    return (causes[-1] if causes else " ".join(lines[:2]) or type(error).__name__)[:400]
