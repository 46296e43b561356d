"""Some rows on their way to a prediction, with their levels looked up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import ModelSpec


@dataclass
class Levels:
    """Each row's level of one key. The arrays are those of a level table, (rows, ...)."""

    weights: Array
    unseen: Array
    factor_variances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    covariances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    ranges: Array = field(default_factory=lambda: np.zeros((0, 0)))
    couplings: Array = field(default_factory=lambda: np.zeros((0, 0)))
    codes: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    memory: Sequence[bytes | None] = ()

    def at(self, rows: Array) -> "Levels":
        """Without the variances."""
        memory = [self.memory[each] for each in rows] if len(self.memory) else ()
        return Levels(self.weights[rows], self.unseen[rows], codes=self.codes[rows], memory=memory)


class Batch:
    """`columns` holds the staged inputs: NaN for a null number, -1 for an unknown category.

    `excluded` has the labels of the terms to leave out.
    """

    def __init__(
        self,
        spec: ModelSpec,
        estimates: Estimates,
        columns: Columns,
        levels: Mapping[str, Levels],
        rows: int,
        excluded: frozenset[str] = frozenset(),
    ) -> None:
        self.spec = spec
        self.estimates = estimates
        self.levels = levels
        self.rows = rows
        self.excluded = excluded
        self.given = columns
        self.columns = {
            name: np.nan_to_num(values, posinf=0, neginf=0) for name, values in columns.items()
        }
        """The same with zeros for what is not finite, so that any basis can take them."""
        self.kept: dict[str, Any] = {}
        """What a part of the model has worked out for these rows, and needs again."""
