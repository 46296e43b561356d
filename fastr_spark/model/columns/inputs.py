"""How a variable becomes a staged number."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from fastr_spark.formula.terms import Variable
from fastr_spark.model.arrays import Array

NUMBER_KINDS = ("integer", "decimal", "float")
TIME_KINDS = ("date", "timestamp", "timestamp_ntz")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
CALENDAR_NAMES = {"weekday": WEEKDAYS, "month": MONTHS}


@dataclass(frozen=True)
class Input:
    """A number becomes `(x - shift) / scale`, and a category its position in `levels`.

    Dates count days and timestamps seconds, both from 1970. `wraps` keeps only the fraction.
    """

    variable: Variable
    kind: str
    shift: float = 0.0
    scale: float = 1.0
    wraps: bool = False
    levels: tuple[str, ...] | None = None

    @cached_property
    def name(self) -> str:
        """The staged column. Equal inputs share one, and Petastorm needs an identifier."""
        return "x" + hashlib.sha256(repr(self).encode()).hexdigest()[:10]

    def stage(self, values: Array) -> Array:
        scaled = (values - self.shift) / self.scale
        return scaled % 1.0 if self.wraps else scaled

    def unstage(self, staged: Array) -> Array:
        return staged * self.scale + self.shift
