"""The check of rows that a model learns from: in a fit, in `foldIn` and in `update`."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from fastr_spark.errors import DataError
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.log import logger
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.rules import Breach, rules_of


@dataclass(frozen=True)
class Soundness:
    """Counts over some rows, which add up."""

    usable: int
    missing: Array
    """For each required column, the rows with a null or NaN in it."""
    breaches: list[Breach]

    @classmethod
    def of(cls, rows: Rows) -> "Soundness":
        request = rows.request
        names = [*request.columns, *request.computed]
        rules = rules_of(rows.outcome, request.family.family, names, rows.usable)
        return cls(
            usable=int(rows.usable.sum()),
            missing=np.array([each.sum() for each in rows.missing.values()]),
            breaches=[rule.breach() for rule in rules],
        )

    def __add__(self, other: "Soundness") -> "Soundness":
        breaches = list(map(add, self.breaches, other.breaches))
        return Soundness(self.usable + other.usable, self.missing + other.missing, breaches)

    def enforce(self, request: Request) -> dict[str, int]:
        """Raises a `DataError` for rows that cannot be taken. Returns the nulls, by column."""
        for breach in self.breaches:
            breach.enforce()
        counts = zip(request.required, self.missing.tolist(), strict=True)
        dropped = {name: count for name, count in counts if count}
        if dropped and request.refuses_missing:
            raise DataError(
                f"The data has nulls or NaNs ({listed(dropped)}), and handleInvalid is 'error'."
            )
        return dropped


def soundness_of(scan: Scan, request: Request) -> Soundness:
    """By a scan of its own, which must have rows. A fit finds it along with its summary."""

    def of_part(part: Part) -> Soundness:
        return reduce(add, map(Soundness.of, rows_of(part, request)))

    return scan.reduce(of_part, add)


def listed(dropped: dict[str, int]) -> str:
    return ", ".join(f"{count:,} in {name!r}" for name, count in dropped.items())


def log_dropped(dropped: dict[str, int]) -> None:
    for name, count in dropped.items():
        logger.warning("Dropped %s rows with a null or NaN in %r.", f"{count:,}", name)
