"""Adam's update, for sparse gradients."""

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.priors.gaussian import BlockPrior


class SparseAdam:
    """Adam on the rows of one block. A step reads and writes only the rows that it touches."""

    def __init__(self, weights: Array, prior: BlockPrior) -> None:
        self.weights, self.prior = weights, prior
        self.moments = np.zeros((len(weights), 2, weights.shape[1]), np.float32)
        self.powers = np.ones((len(weights), 2), np.float32)
        self.centring = prior.constraints.astype(np.float32), prior.directions.astype(np.float32)
        self.room = kernels.row_room(weights.shape[1])
        self.refresh()

    def refresh(self) -> None:
        self.matrix = self.prior.matrix().astype(np.float32)

    def step(
        self, slots: Array, slope: Array, deviations: Array, shares: Array, size: float
    ) -> None:
        """`shares` (levels,) is the part of each level's weight that the minibatch holds. Taking
        that part of its penalty makes an epoch's steps add up to the exact objective."""
        kernels.adam_rows(
            self.weights,
            self.moments,
            self.powers,
            slots,
            slope,
            deviations @ self.matrix,
            shares,
            *self.centring,
            size,
            self.room,
        )
