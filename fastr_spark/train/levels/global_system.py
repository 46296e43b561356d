"""The Newton system of the replicated weights."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block, Side
from fastr_spark.train.parallel.design import Chunk, Design
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.gaussian import Priors


class GlobalColumns:
    """The sparse design matrix of some parameters' replicated weights, less those of `left_out`.
    With `blocks`, it is that of their weights, as a lookup lays them out."""

    def __init__(
        self,
        design: Design,
        parameters: Collection[str],
        left_out: Collection[Side] = (),
        blocks: Sequence[Block] = (),
    ) -> None:
        lines = [
            (slot, design.blocks.index(side.block), side.start)
            for block in blocks or design.state.replicated_blocks
            for side in block.sides
            if side.term.parameter in parameters and side not in left_out
            for slot in range(*design.slots[side.effect.basis].indices(design.slot_count))
        ]
        self.slots, self.blocks, self.starts = np.array(lines, np.uint32).reshape(-1, 3).T

    def of(self, chunk: Chunk) -> tuple[Array, Array]:
        """Columns and entries, both (slots, rows)."""
        columns = chunk.index[self.slots] + chunk.base[self.blocks] + self.starts[:, None]
        return columns, chunk.value[self.slots]


class MatchedTerms:
    """Global terms that have the basis of a key's term, as `s(t)` has that of `vc(s(t), by=a)`.

    The levels' matrices already hold all their sums, so the rows need not be read for them.
    `shared` has their positions among the global weights, and `own` among a level's.
    """

    def __init__(self, shared: Block, block: Block) -> None:
        linear = {
            (side.term.parameter, side.effect.basis): side
            for side in block.sides
            if not side.term.factorized
        }
        self.sides = {
            side: own
            for side in shared.sides
            if (own := linear.get((side.term.parameter, side.effect.basis)))
        }
        self.shared, self.own = (
            np.array([side.start + n for side in sides for n in range(side.effect.width)], np.intp)
            for sides in (self.sides, self.sides.values())
        )


@dataclass(frozen=True)
class GlobalPrior:
    matrix: Array
    constraints: Array
    free: Array
    """Which of the replicated weights may move."""
    extra: Array | float = 0.0
    """Information that no pass sees; the module `curvature` finds it."""

    @classmethod
    def of(cls, state: AdditiveModel, priors: Priors) -> "GlobalPrior":
        blocks = [(np.eye(b.levels), priors[b.name]) for b in state.replicated_blocks]
        matrix = linalg.block_diag(*(np.kron(eye, each.matrix()) for eye, each in blocks))
        constraints = linalg.block_diag(*(np.kron(eye, each.constraints) for eye, each in blocks))
        pins = constraints[np.count_nonzero(constraints, axis=1) == 1]
        return cls(matrix, constraints, ~pins.any(axis=0))

    @classmethod
    def known(cls, size: int) -> "GlobalPrior":
        return cls(np.zeros((size, size)), np.zeros((0, size)), np.zeros(size, bool))

    def holding(self, known: slice) -> "GlobalPrior":
        free = self.free.copy()
        free[known] = False
        return replace(self, free=free)

    def posterior(self, information: Array) -> Array:
        covariance, free = np.zeros(information.shape), np.ix_(self.free, self.free)
        if self.free.any():
            constraints = self.constraints[:, self.free]
            precision = (information + self.matrix + self.extra)[free]
            covariance[free] = constrained_inverse(precision, constraints[constraints.any(axis=1)])
        return covariance


def constrained_inverse(precision: Array, constraints: Array) -> Array:
    """The covariance of weights that have this precision and meet `constraints @ weights = 0`."""
    if not len(constraints):
        return _inverse(precision)
    # Stiffening what is constrained anyway changes nothing, but makes the matrix invertible.
    stiffness = (constraints != 0) @ np.diag(precision) / (constraints != 0).sum(axis=1)
    covariance = _inverse(precision + (constraints.T * stiffness) @ constraints)
    constrained = constraints @ covariance
    return covariance - constrained.T @ np.linalg.solve(constrained @ constraints.T, constrained)


def crossed_information(conditional: Array, reduced: Sequence[Array]) -> Array:
    """The information about the global weights that allows for several sharded keys.

    Each of `reduced` allows for one key, and `conditional` for none. The variance that each key
    adds is summed, which is exact for balanced crossed or nested keys.
    """
    if len(reduced) == 1:
        return reduced[0]
    floor = np.diag(1e-9 * np.diag(conditional) + 1e-6)
    values, axes = np.linalg.eigh(conditional + floor)
    roots = np.sqrt(np.maximum(values, 1e-7))
    whiten, identity = axes / roots, np.eye(len(values))
    added = sum(_inverse(whiten.T @ (each + floor) @ whiten) - identity for each in reduced)
    return (axes * roots) @ _inverse(identity + added) @ (axes * roots).T


def _inverse(matrix: Array) -> Array:
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    balanced = matrix * np.outer(scale, scale)
    balanced[np.diag_indices(len(matrix))] += 1e-14
    factor, failed = linalg.lapack.dpotrf(balanced, lower=True)
    if failed:  # Rounding has made a nearly singular matrix indefinite.
        values, axes = np.linalg.eigh(balanced)
        inverse = (axes / np.maximum(np.abs(values), 1e-13)) @ axes.T
    else:
        lower = linalg.lapack.dpotri(factor, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
    return inverse * np.outer(scale, scale)
