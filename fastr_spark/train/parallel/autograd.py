"""The sharded lookup and the compiled predictor, as steps that torch can differentiate."""

from typing import Any

import numpy as np
import torch

from fastr_spark import kernels
from fastr_spark.train.parallel.design import Chunk, Lookup


class Fetch(torch.autograd.Function):
    """From the replicated weights and this rank's shards, to the weights that a minibatch reads."""

    @staticmethod
    def forward(ctx: Any, lookup: Lookup, *weights: torch.Tensor) -> torch.Tensor:
        ctx.lookup, ctx.shapes = lookup, [each.shape for each in weights[1:]]
        return torch.from_numpy(lookup.fetch().weights)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Each row's gradient goes back to the rank that owns it."""
        lookup, flat, shards = ctx.lookup, gradient.numpy(), []
        for (name, route), shape in zip(lookup.routes.items(), ctx.shapes, strict=True):
            slots, inverse = route.touched
            merged = np.zeros((len(slots), shape[1]), np.float32)
            kernels.add_rows(merged, inverse, route.send(lookup.rows_of(name, flat)))
            rows = torch.from_numpy(slots.astype(np.int64))[None]
            shards.append(
                torch.sparse_coo_tensor(
                    rows, torch.from_numpy(merged), shape, check_invariants=False
                )
            )
        return None, gradient[: lookup.replicated].double(), *shards


class Predict(torch.autograd.Function):
    """From the looked-up weights to each parameter's predictor, (rows,)."""

    @staticmethod
    def forward(ctx: Any, lookup: Lookup, looked_up: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ctx.lookup, ctx.chunks = lookup, list(lookup.chunks())
        return tuple(
            torch.from_numpy(np.concatenate([np.zeros(0), *(c.predict(each) for c in ctx.chunks)]))
            for each in lookup.design.pieces.values()
        )

    @staticmethod
    def backward(ctx: Any, *slopes: torch.Tensor) -> tuple[None, torch.Tensor]:
        chunks: list[Chunk] = ctx.chunks
        total = np.zeros_like(ctx.lookup.weights)
        for pieces, slope in zip(ctx.lookup.design.pieces.values(), slopes, strict=True):
            rest = slope.numpy().astype(np.float32)
            for chunk in chunks:
                kernels.backpropagate(pieces, *chunk.arrays, rest[: len(chunk)], total)
                rest = rest[len(chunk) :]
        return None, torch.from_numpy(total)
