"""An attribute with many categories, such as a brand.

Each level has one category, so the regression of the levels' weights on it is a shrunken mean for
each. It takes turns with the other features, and no matrix has a side of its size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fastr_spark.model.arrays import Array


@dataclass(frozen=True)
class WideAttribute:
    rows: slice
    """Its lines of the table's `feature_weights`."""
    members: sparse.csr_matrix
    """(this rank's levels, categories)."""

    @classmethod
    def of(cls, rows: slice, categories: Array) -> "WideAttribute":
        """`categories` has each level's, or -1."""
        known = np.flatnonzero(categories >= 0)
        cells = np.ones(len(known), np.float32), (known, categories[known])
        return cls(rows, sparse.csr_matrix(cells, (len(categories), rows.stop - rows.start)))

    def values(self, weights: Array, slots: slice | Array = slice(None)) -> Array:
        """(levels, columns), from its weights (categories, columns)."""
        own = self.members[slots]
        found = np.zeros((own.shape[0], weights.shape[1]), np.float32)
        found[np.diff(own.indptr) > 0] = weights[own.indices]
        return found

    def sums(self, values: Array) -> Array:
        """(categories, ...), over this rank's levels."""
        return np.asarray(self.members.T @ values, np.float64)
