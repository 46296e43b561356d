"""The term that Laplace's approximation adds to the likelihood, `-log|A| / 2`, as glmer has it.

Its derivative by a row's predictor is the row's variance times half the density's third derivative.
"""

from collections.abc import Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.response import Distribution
from fastr_spark.train.mixed.equations import LevelEquations

_STEP = 0.01


def third_derivative(distribution: Distribution, label: Array, score: Array) -> Array:
    """Of the log density, by the mean's standardised predictor. For counts it is taken from the
    expected information, as glmer does; under a canonical link that is the same."""
    below, above = (distribution.moved(step).score(MEAN, label) for step in (-_STEP, _STEP))
    if distribution.response.family.discrete:
        return (below[1] - above[1]) / (2 * _STEP) + 0 * label
    return (below[0] - 2 * score + above[0]) / _STEP**2


class RowVariances:
    """Of each row's level effects, given the weights without a key. One array a segment."""

    def __init__(self, equations: LevelEquations) -> None:
        self.equations, self.rows = equations, equations.rows
        self.values = [self.rows.scratch.zeros((each.rows,)) for each in self.rows.segments]

    def start(self, first_chain: Array | None) -> None:
        """From the first chain's (levels, path, path), if there is a chain."""
        for segment, values in zip(self.rows.segments, self.values, strict=True):
            values[:] = 0
            if first_chain is not None:
                matrix, flat = (
                    segment.matrices[MEAN],
                    segment.flat({0: first_chain}, first_chain.shape[2]),
                )
                own = matrix.slots[0]
                kernels.add_quadratic_forms(
                    matrix.columns[own], matrix.within[own], matrix.entries[own], flat, values
                )

    def add(self, levels: Array, replicated: Array | None = None) -> None:
        """For columns whose products with themselves are a further part of the covariance."""
        vectors = self.rows.flat_vectors(self.equations.split(levels), replicated)
        for (segment, flat), values in zip(vectors, self.values, strict=True):
            matrix = segment.matrices[MEAN]
            kernels.add_squared_products(matrix.columns, matrix.entries, flat, values)

    def gradient(self, thirds: Sequence[Array]) -> tuple[Array, Array]:
        """By the level weights as one column, and by the replicated ones over this rank's rows."""
        chains = self.rows.chains
        paths, replicated = [self.rows.zero_paths(n, 1) for n in range(len(chains))], np.zeros(())
        for segment, values, third in zip(self.rows.segments, self.values, thirds, strict=True):
            flat = segment.transposed_product(MEAN, 0.5 * np.maximum(values, 0) * third)
            for number, total in enumerate(paths):
                segment.send(flat, number, total)
            replicated = replicated + flat[segment.ends[-2] :, 0]
        levels = [chain.from_paths(each) for chain, each in zip(chains, paths, strict=True)]
        return np.concatenate([np.zeros((0, 1)), *levels]), replicated
