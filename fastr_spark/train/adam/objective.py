"""A minibatch's part of the objective, as a scalar that torch can differentiate."""

from typing import Any

import numpy as np
import torch

from fastr_spark.model.arrays import LABEL
from fastr_spark.model.predictor import term_coefficients
from fastr_spark.train.feed.batches import CHUNK_ROWS, Batch, length, select, slices
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.module import Predictions
from fastr_spark.train.priors.side import SidePrior


class NegativeLogLikelihood(torch.autograd.Function):
    """By the family's own density and score, so that a family is written once."""

    @staticmethod
    def forward(ctx: Any, batch: Batch, tally: Tally, *etas: torch.Tensor) -> torch.Tensor:
        state, before = tally.state, tally.total_loss
        given = {name: eta.numpy() for name, eta in zip(state.spec.modelled, etas, strict=True)}
        slopes = np.empty((len(etas), length(batch)))
        for part in slices(length(batch), CHUNK_ROWS):
            rows = select(batch, part)
            distribution = state.distribution(rows, select(given, part))
            label = rows[LABEL].astype(np.float64)
            weights = tally.add(rows, distribution, label)
            for slope, score in zip(
                slopes, distribution.scores(label, list(given)).values(), strict=True
            ):
                slope[part] = -score * weights
        ctx.slopes = torch.from_numpy(np.clip(slopes, -1e15, 1e15, out=slopes))
        return torch.tensor(tally.total_loss - before, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, None, *(ctx.slopes * gradient)


def product_penalty(found: Predictions, prior: SidePrior) -> torch.Tensor:
    """The paper's `V' P V`, halved and summed over the rows."""
    state, effect, chunk = prior.state, prior.side.effect, found.lookup.whole()
    sides = state.placed(chunk, state.spec.sides[effect.term.label], found.looked_up)
    curves = term_coefficients(
        np.arange(effect.basis.size)[:, None], effect.term.dim, sides
    ).double()
    bends = (torch.from_numpy(np.sum(effect.basis.roughness(), axis=0)) @ curves * curves).sum(0)
    total: torch.Tensor = bends @ torch.from_numpy(row_weights(chunk.columns))
    return 0.5 * float(prior.precisions[-1]) * total
