"""The term that Laplace's approximation adds to the likelihood, `-log|A| / 2`, as glmer has it.

Its derivative by a row's predictor is the row's variance times half the density's third derivative.
"""

from collections.abc import Sequence

import numpy as np

from fastr_spark import kernels
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.levels.joint.equations import LevelEquations
from fastr_spark.train.levels.joint.integration import integrated_parameters, moved_parameters

_STEP = 0.01
# The likelihood of a level's zeros or scale is flat to one side. Where its posterior is wider than
# this, the approximation would push the variance up without end.
_MOST_VARIANCE = 1.0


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
    is_canonical = response.mean.link == response.family.canonical_link
    return np.stack(
        [third, np.zeros_like(third) if is_canonical else _bounded(excess, information)]
    )


def _bounded(excess: Array, information: Array) -> Array:
    """So that correcting for it by turns does not run away."""
    return np.clip(excess, -0.9 * information, 2 * information)


def coupled_derivatives(
    distribution: Distribution,
    label: Array,
    bending: Sequence[str],
    names: Sequence[str],
    expected: Array | None,
) -> Array:
    """The same for a coupled family, as glmmTMB has them. There is a line for each of `bending`,
    by which the derivative is taken twice, with each of `names`. Last comes the excess over the
    mean's `expected` information, if the steps go by that."""
    now, found, excess = distribution.scores(label, names), [], np.zeros(len(label))
    for each in bending:
        below, above = (distribution.moved(s, each).scores(label, names) for s in (-_STEP, _STEP))
        found += [(below[name] - 2 * now[name] + above[name]) / _STEP**2 for name in names]
        if each == MEAN and expected is not None:
            excess = _bounded((below[MEAN] - above[MEAN]) / (2 * _STEP) - expected, expected)
    return np.stack([*found, excess])


class RowVariances:
    """Of each row's level effects, given the weights without a key. Each segment has an array of
    (parameters with level effects, rows)."""

    def __init__(self, equations: LevelEquations, spec: ModelSpec) -> None:
        self.equations, self.rows = equations, equations.rows
        self.bending, self.moved = integrated_parameters(spec), moved_parameters(spec)
        self.values = [
            self.rows.scratch.zeros((len(self.bending), each.rows)) for each in self.rows.segments
        ]

    def start(self, first_chain: Array | None) -> None:
        """From the first chain's (levels, path, path), if there is a chain."""
        for segment, values in zip(self.rows.segments, self.values, strict=True):
            values[:] = 0
            if first_chain is None:
                continue
            flat = segment.flat({0: first_chain}, first_chain.shape[2])
            for name, line in zip(self.bending, values, strict=True):
                matrix = segment.matrices[name]
                own = matrix.slots[0]
                kernels.add_quadratic_forms(
                    matrix.columns[own], matrix.within[own], matrix.entries[own], flat, line
                )

    def add(self, levels: Array, replicated: Array | None = None) -> None:
        """For columns whose products with themselves are a further part of the covariance."""
        vectors = self.rows.flat_vectors(self.equations.split(levels), replicated)
        for (segment, flat), values in zip(vectors, self.values, strict=True):
            for name, line in zip(self.bending, values, strict=True):
                matrix = segment.matrices[name]
                kernels.add_squared_products(matrix.columns, matrix.entries, flat, line)

    def slopes(self, third_derivatives: Sequence[Array]) -> list[Array]:
        """(moved parameters, rows): the term's derivative by each row's predictors."""
        most = np.array([[np.inf if name == MEAN else _MOST_VARIANCE] for name in self.bending])
        return [
            0.5
            * (
                np.clip(values, 0, most)[:, None]
                * third.reshape(len(values), len(self.moved), values.shape[1])
            ).sum(0)
            for values, third in zip(self.values, third_derivatives, strict=True)
        ]

    def product(self, levels: Array, replicated: Array) -> list[Array]:
        """The rows' predictors of the mean, for one column of weights."""
        vectors = self.rows.flat_vectors(self.equations.split(levels), replicated[:, None])
        matrices = ((segment.matrices[MEAN], flat[:, 0]) for segment, flat in vectors)
        return [(flat[each.columns] * each.entries).sum(axis=0) for each, flat in matrices]

    def transposed_product(self, rows: Sequence[Array]) -> tuple[Array, Array]:
        """For the level weights, as one column, and the replicated ones, over this rank's rows."""
        chains = self.rows.chains
        paths, replicated = [self.rows.zero_paths(n, 1) for n in range(len(chains))], np.zeros(())
        for segment, values in zip(self.rows.segments, rows, strict=True):
            flat = np.sum([*map(segment.transposed_product, self.moved, values)], axis=0)
            for number, total in enumerate(paths):
                segment.send(flat, number, total)
            replicated = replicated + flat[segment.ends[-2] :, 0]
        levels = [chain.from_paths(each) for chain, each in zip(chains, paths, strict=True)]
        return np.concatenate([np.zeros((0, 1)), *levels]), replicated
