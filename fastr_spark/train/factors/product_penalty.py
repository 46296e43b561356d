"""The paper's penalty on the curves themselves, `V_iu' P V_iu`, summed over the training rows."""

from dataclasses import replace

import numpy as np

from fastr_spark.kernels.pieces import plain_segments
from fastr_spark.kernels.tiles import LevelRows
from fastr_spark.model.arrays import Array
from fastr_spark.train.parallel.design import Chunk, Design
from fastr_spark.train.priors.side import SidePrior


class ProductPenalty:
    """Seen from one side of a `vf` term. The kernels treat it as a basis with no zeros."""

    def __init__(self, design: Design, prior: SidePrior) -> None:
        self.prior = prior
        basis = prior.side.effect.basis
        sides = design.spec.sides[prior.side.term.label]
        ordered = sorted(sides, key=lambda side: side != prior.side)
        self.pieces = design.table([ordered], slots=slice(0, basis.size))
        self.roughness = sum(basis.roughness(), np.zeros((basis.size, basis.size)))

    @property
    def weight(self) -> float:
        return float(self.prior.precisions[-1])

    def rows(self, chunk: Chunk, weights: Array, like: LevelRows) -> LevelRows:
        """The problem whose Gram matrices this penalty's are made of."""
        root = np.sqrt(weights).astype(np.float32)
        given = self.pieces, *self.with_values(chunk, 1.0).arrays, root, np.zeros(len(root))
        plain = like.rest, like.shift, like.reach, plain_segments(len(like.shift)), -1
        return LevelRows(*given, like.columns[:0], like.entries[:0], False, *plain)

    def with_values(self, chunk: Chunk, value: Array | float) -> Chunk:
        shape = (len(self.roughness), len(chunk))
        index = np.broadcast_to(np.arange(shape[0], dtype=np.uint32)[:, None], shape)
        value = np.ascontiguousarray(np.broadcast_to(value, shape), np.float32)
        return replace(chunk, index=np.ascontiguousarray(index), value=value)
