"""What the two ways of eliminating a key's levels share during a pass."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fastr_spark.kernels.elimination import Products, Totals
from fastr_spark.kernels.lanes import aligned, whole_vectors
from fastr_spark.kernels.woodbury import MOST_ROWS
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.sizing import spill_bytes
from fastr_spark.train.levels.by_level.spill import Spill
from fastr_spark.train.levels.global_system import MatchedTerms
from fastr_spark.train.levels.passes import LevelMoments
from fastr_spark.train.parallel.design import Design
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.means import described_columns
from fastr_spark.train.priors.side import SidePrior

_LEAST_SPREAD_SHARE = 0.1


class LevelPrior(Protocol):
    """The prior of one level. `BlockPrior` explains these."""

    @property
    def sides(self) -> Sequence[SidePrior]: ...

    def matrix(self) -> Array: ...

    def covariance(self) -> Array: ...

    def bordered(self) -> Array: ...


class Elimination:
    def __init__(self, design: Design, table: Table, prior: LevelPrior, scratch: str) -> None:
        self.design, self.table, self.prior, block = design, table, prior, table.block
        self.shared, self.matched = (
            len(design.state.replicated),
            MatchedTerms(design.spec.shared, block),
        )
        self.spread_share = np.ones(block.width)
        for side in block.sides:
            others = [s for s in design.spec.sides[side.term.label] if s != side]
            fewest = min((design.spec.tables[other.block].levels for other in others), default=1)
            # Of the other side's variance, a few levels' worth only turns or stretches the factors'
            # frame, which changes no product. That matters for keys with few levels.
            self.spread_share[side.columns] = max(
                1 - (side.term.dim + 1) / fewest, _LEAST_SPREAD_SHARE
            )
        self.described = np.isin(np.arange(block.width), described_columns(block))
        self.learnt = np.zeros((len(table.codes), self.described.sum()), np.float32)
        """For `PriorMeans`: how far the data, not the prior, decides each described weight."""
        self.keeps_covariances = True
        """Only the last sweep's are stored."""
        self.mixing = np.zeros((0, 0))
        """(width, linear width): to the weights whose covariances are stored, if those differ."""
        self.finds_change = not (design.spec.is_quadratic and design.spec.factorized)
        self.spill = Spill(scratch, spill_bytes(design.spec, block, design.state.group.size))
        self.room = Products.of(block.width, max(self.shared + 1, MOST_ROWS))

    def begin(self, single: bool) -> None:
        """`single` forms the matrices in float32, which is twice as fast."""
        block, shared, self.log_ratio = self.table.block, self.shared, 0.0
        self.spill.clear()
        self.matrix, self.dtype = self.prior.matrix(), np.float32 if single else np.float64
        self.pairs = np.array(block.pairs) if self.keeps_covariances else np.zeros((2, 0), np.intp)
        self.mixes = bool(self.keeps_covariances and self.mixing.size)
        self.totals = Totals(
            np.zeros((shared + 1, shared + 1)),
            np.zeros((shared + 1, len(self.matched.shared))),
            aligned((block.width, whole_vectors(block.width))),
        )
        products = sum(side.term.product_penalty for side in block.sides)
        # Under a product penalty each level has a prior of its own, which is summed as it comes.
        levels = 0 if products else len(self.table.codes)
        self.moments = LevelMoments(
            self.totals.posterior[:, : block.width],
            levels * self.prior.covariance(),
            np.zeros((products, 3)),
        )
