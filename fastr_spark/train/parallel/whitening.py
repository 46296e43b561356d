"""Under `ar1`, each row is fitted less its correlation times the row before."""

import numpy as np

from fastr_spark.model.arrays import LABEL, Array, Columns
from fastr_spark.model.bases import Basis
from fastr_spark.model.series import GAP, before, carried, whole_steps


class Whitening:
    """Rows are then independent, and are scaled to keep the variance of a single error."""

    def __init__(self, columns: Columns, correlation: float) -> None:
        self.columns = columns
        self.share = carried(correlation, whole_steps(columns[GAP]))
        self.scale = (1 - self.share**2) ** -0.5

    def label(self) -> Array:
        return self.scale * (self.columns[LABEL] - self.share * self.columns[before(LABEL)])

    def evaluate(self, basis: Basis, apart: bool) -> tuple[Array, Array]:
        """Twice the basis's slots: those of the row before, then the row's own. With `apart`, both
        keep their plain values."""
        rows = len(self.share)
        index, value = basis.evaluate(self.columns, rows)
        earlier = {each.name: self.columns[before(each.name)] for each in basis.inputs}
        last_index, last_value = basis.evaluate(earlier, rows)
        if not apart:
            value, last_value = value * self.scale, -self.share * self.scale * last_value
            # The kernels store slots in turn, so a function in both rows counts in the later slot.
            for slot in range(len(index)):
                same = last_index == index[slot]
                value[slot] += (last_value * same).sum(axis=0)
                last_value[same] = 0
        return np.concatenate([last_index, index]), np.concatenate([last_value, value])
