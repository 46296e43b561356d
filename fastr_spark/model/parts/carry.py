"""`ar1`: what is left of a series's last residual at a later row."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Batch
from fastr_spark.model.parts.base import Recollection
from fastr_spark.model.series import LAST_RESIDUAL, LAST_TIME, SERIES, Series, carried


def carried_share(batch: Batch, series: Series) -> Array:
    """(rows,): the correlation of each row's error with its series's last one."""
    if SERIES not in batch.levels:
        return np.zeros(batch.rows)
    span = batch.columns[series.time.name] - batch.levels[SERIES].weights[:, LAST_TIME]
    return carried(batch.estimates.autocorrelation, series.steps(span))


class Carry(Recollection):
    correlates_errors = True

    def __init__(self, series: Series) -> None:
        self.series = series
        self.terms = [series.term]

    def values(self, batch: Batch) -> dict[str, Array]:
        left = carried_share(batch, self.series)
        if left.any():
            left = left * batch.levels[SERIES].weights[:, LAST_RESIDUAL]
        return {self.series.term: left}
