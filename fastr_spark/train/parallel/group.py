"""The workers of one fit, and the few collectives they use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from fastr_spark.model.arrays import Array


@dataclass
class Group:
    """A group of one needs no process group, so it can run in the driver."""

    rank: int = 0
    size: int = 1
    device: str = "cpu"
    handle: Any = None
    """torch's process group."""
    sent_bytes: int = 0
    """To other ranks, by `exchange`."""

    def leave(self) -> None:
        """Its sockets close only when nothing refers to the process group."""
        self.handle = None

    def sum(self, values: Array | float) -> Array:
        return self._reduce(values, dist.ReduceOp.SUM)

    def max(self, values: Array | float | np.bool_) -> Array:
        return self._reduce(values, dist.ReduceOp.MAX)

    def sum_all(self, *parts: Array | float) -> list[Array]:
        """Several sums in one all-reduce."""
        flat = self.sum(np.concatenate([np.ravel(part) for part in parts]))
        pieces = np.split(flat, np.cumsum([np.size(part) for part in parts])[:-1])
        return [piece.reshape(np.shape(part)) for piece, part in zip(pieces, parts, strict=True)]

    def _reduce(
        self, values: Array | float | np.bool_, operation: dist.ReduceOp.RedOpType
    ) -> Array:
        result = np.array(values, np.float64, order="C")
        if self.size > 1:
            dist.all_reduce(torch.from_numpy(result), operation, self.handle)
        return result

    def counts_from(self, counts_to: Array) -> Array:
        """How many items each rank sends to this one, given how many this one sends to each."""
        one_each = np.ones(self.size, np.int64)
        return self.exchange(counts_to, one_each, one_each)

    def exchange(
        self, items: Array, counts_to: Array, counts_from: Array, out: Array | None = None
    ) -> Array:
        """All-to-all along the first axis of `items`, which is ordered by receiving rank."""
        if out is None:
            if self.size == 1:
                return items
            out = np.empty((int(counts_from.sum()), *items.shape[1:]), items.dtype)
        if self.size == 1:
            out[:] = items
        else:
            self.sent_bytes += items[:1].nbytes * int(counts_to.sum() - counts_to[self.rank])
            sent, received = torch.from_numpy(np.ascontiguousarray(items)), torch.from_numpy(out)
            dist.all_to_all_single(
                received, sent, counts_from.tolist(), counts_to.tolist(), self.handle
            )
        return out
