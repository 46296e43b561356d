"""The workers of one fit, and the few collectives they use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import Progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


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
    cores: int = 1
    """Those that each rank has to itself."""
    report: Callable[[Progress], None] | None = None
    """Tells the driver of an iteration."""

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """In order, with one item in hand for each core. `work` must call no collective. Making
        the items and using the results may, since both stay in the calling thread."""
        if self.cores == 1:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(self.cores) as pool:
            waiting: deque[Future[_Result]] = deque()
            for item in items:
                waiting.append(pool.submit(work, item))
                if len(waiting) == self.cores:
                    yield waiting.popleft().result()
            yield from (each.result() for each in waiting)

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

    def gathered(self, items: Array) -> Array:
        """All ranks' items in one array, along the first axis and in the order of the ranks."""
        counts_to = np.full(self.size, len(items))
        copies = np.concatenate([items] * self.size)
        return self.exchange(copies, counts_to, self.counts_from(counts_to))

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
