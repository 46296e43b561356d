"""The term that Laplace's approximation adds to the likelihood, `-log|A| / 2`, as glmer has it.

Its derivative by a row's predictor is the row's variance times half the density's third derivative.
"""

from collections.abc import Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.response import Distribution
from fastr_spark.train.levels.joint.equations import LevelEquations

_STEP = 0.01


def derivatives(
    distribution: Distribution, label: Array, score: Array, information: Array
) -> Array:
    """(2, rows), by the mean's standardised predictor: the log density's third derivative, and
    how far the observed information exceeds the expected.

    For counts the first is taken from the expected information, as glmer does.
    """
    below, above = (distribution.moved(step).score(MEAN, label) for step in (-_STEP, _STEP))
    response = distribution.response
    third = (below[0] - 2 * score + above[0]) / _STEP**2
    if response.family.discrete:
        third = (below[1] - above[1]) / (2 * _STEP) + 0 * label
    excess = (below[0] - above[0]) / (2 * _STEP) - information
    # Bounded, so that correcting for it by turns does not run away.
    excess = np.clip(excess, -0.9 * information, 2 * information)
    is_canonical = response.mean.link == response.family.canonical_link
    return np.stack([third, np.zeros_like(third) if is_canonical else excess])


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

    def slopes(self, third_derivatives: Sequence[Array]) -> list[Array]:
        """The term's derivative by each row's predictor."""
        pairs = zip(self.values, third_derivatives, strict=True)
        return [0.5 * np.maximum(values, 0) * third for values, third in pairs]

    def product(self, levels: Array, replicated: Array) -> list[Array]:
        """The rows' predictors for one column of weights."""
        vectors = self.rows.flat_vectors(self.equations.split(levels), replicated[:, None])
        matrices = ((segment.matrices[MEAN], flat[:, 0]) for segment, flat in vectors)
        return [(flat[each.columns] * each.entries).sum(axis=0) for each, flat in matrices]

    def transposed_product(self, rows: Sequence[Array]) -> tuple[Array, Array]:
        """For the level weights, as one column, and the replicated ones, over this rank's rows."""
        chains = self.rows.chains
        paths, replicated = [self.rows.zero_paths(n, 1) for n in range(len(chains))], np.zeros(())
        for segment, values in zip(self.rows.segments, rows, strict=True):
            flat = segment.transposed_product(MEAN, values)
            for number, total in enumerate(paths):
                segment.send(flat, number, total)
            replicated = replicated + flat[segment.ends[-2] :, 0]
        levels = [chain.from_paths(each) for chain, each in zip(chains, paths, strict=True)]
        return np.concatenate([np.zeros((0, 1)), *levels]), replicated
