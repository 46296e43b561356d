"""R's `poly(x, degree)`, orthogonal or raw."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Margin
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases.base import OneInput, dense_slots
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.columns.profile import Profile


@dataclass(frozen=True)
class Polynomial(OneInput):
    """`p[j + 1] = ((x - centres[j]) p[j] - lengths[j - 1] p[j - 1]) / lengths[j]`, from 1 on."""

    centres: tuple[float, ...]
    lengths: tuple[float, ...]
    units: tuple[float, ...]
    """What divides each of R's columns."""
    orthogonal: bool
    stored = "Polynomial input centres lengths units orthogonal"

    @classmethod
    def bind(cls, margin: Margin, profile: Profile) -> "Polynomial":
        variable, degree = margin.variable, margin.size
        seen, kind = profile.numbers[variable], profile.kinds[variable.column]
        if margin.spline == "powers":
            scale = max(abs(seen.low), abs(seen.high)) or 1.0
            units = tuple(scale**power for power in range(1, degree + 1))
            return cls(
                Input(variable, kind, 0.0, scale), (0.0,) * degree, (1.0,) * degree, units, False
            )
        values, axis = profile.values[variable], Input(variable, kind, seen.mean, seen.sd or 1.0)
        if np.count_nonzero(values.rows) <= degree:
            raise DataError(f"{margin} needs more than {degree} distinct values. Lower its degree.")
        x, shares = axis.stage(values.points), values.rows / values.rows.sum()
        before, now, centres, lengths = 0 * x, 1 + 0 * x, [], [0.0]
        for _ in range(degree):
            centres.append(float(shares @ (x * now * now)))
            following = (x - centres[-1]) * now - lengths[-1] * before
            lengths.append(float(np.sqrt(shares @ following**2)))
            before, now = now, following / lengths[-1]
        return cls(axis, tuple(centres), tuple(lengths[1:]), (profile.rows**-0.5,) * degree, True)

    @property
    def size(self) -> int:
        return len(self.centres)

    @property
    def slots(self) -> int:
        return self.size

    @property
    def divisors(self) -> Array:
        return np.array(self.units)

    def evaluate(self, columns: Columns, rows: int) -> tuple[Array, Array]:
        x = columns[self.input.name]
        found, last = [0 * x, 1 + 0 * x], 0.0
        for centre, length in zip(self.centres, self.lengths, strict=True):
            found.append(((x - centre) * found[-1] - last * found[-2]) / length)
            last = length * self.orthogonal
        return dense_slots(np.array(found[2:]))
