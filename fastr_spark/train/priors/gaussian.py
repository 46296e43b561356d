"""The prior of a block of weights."""

from typing import TypeAlias

import numpy as np
from scipy import linalg

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block
from fastr_spark.model.penalties import (
    with_constraints,
)
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.correlated import CorrelatedPrior
from fastr_spark.train.priors.side import SidePrior
from fastr_spark.train.survey import Survey


class BlockPrior:
    """The prior of the global weights, or of one level of a key."""

    def __init__(self, block: Block, survey: Survey, state: AdditiveModel) -> None:
        self.block = block
        self.sides = [SidePrior(side, survey, state) for side in block.sides]
        self.gather_constraints()
        self.correlated: list[CorrelatedPrior] = []
        """The solver that estimates correlations adds these."""

    def gather_constraints(self) -> None:
        self.constraints = linalg.block_diag(*(each.constraints for each in self.sides))
        self.directions = linalg.block_diag(*(each.directions for each in self.sides))

    def by_variance(self) -> list[list[SidePrior]]:
        """The sides, with those of one correlated prior together."""
        groups: dict[object, list[SidePrior]] = {}
        for prior in self.sides:
            term = prior.side.term
            groups.setdefault(term.bar if term.correlated else prior, []).append(prior)
        return list(groups.values())

    def matrix(self) -> Array:
        matrix = linalg.block_diag(*(prior.matrix() for prior in self.sides))
        for each in self.correlated:
            matrix[np.ix_(each.columns, each.columns)] = np.linalg.inv(each.covariance)
        return matrix

    def covariance(self) -> Array:
        matrix = linalg.block_diag(*(prior.covariance() for prior in self.sides))
        for each in self.correlated:
            matrix[np.ix_(each.columns, each.columns)] = each.covariance
        return matrix

    def bordered(self) -> Array:
        return with_constraints(self.matrix(), self.constraints)

    def free(self) -> Array:
        """(width, free): an orthonormal basis of the weights that meet the constraints."""
        return linalg.block_diag(*(prior.free for prior in self.sides))

    def centred(self, rows: Array) -> Array:
        """(levels, width) weights with each centred curve's mean taken off."""
        means = rows @ self.constraints.T.astype(rows.dtype)
        return rows - means @ self.directions.astype(rows.dtype)


Priors: TypeAlias = dict[str, BlockPrior]


def make_priors(state: AdditiveModel, survey: Survey) -> Priors:
    blocks = (state.spec.shared, *state.spec.tables.values())
    return {block.name: BlockPrior(block, survey, state) for block in blocks}


def all_sides(priors: Priors) -> list[SidePrior]:
    return [prior for block in priors.values() for prior in block.sides]
