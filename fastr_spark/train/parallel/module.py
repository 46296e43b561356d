"""The model as one torch module. `adam` runs its forward and backward pass under DDP, and
`newton` works on its weights directly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from fastr_spark.imports import collector_paused
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import ModelSpec, Side
from fastr_spark.model.predictor import term_values
from fastr_spark.train.feed.batches import Batch
from fastr_spark.train.parallel.autograd import Fetch, Predict
from fastr_spark.train.parallel.design import Chunk, Design, Lookup
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.weights import Weights


class Predictions(NamedTuple):
    etas: dict[str, torch.Tensor]
    """(rows,): the standardised predictor of each parameter that has a formula."""
    lookup: Lookup
    looked_up: torch.Tensor


class AdditiveModel(Weights):
    def __init__(
        self, spec: ModelSpec, group: Group, with_variances: bool, joined: Sequence[str] = ()
    ) -> None:
        super().__init__(spec, group, with_variances, joined)
        self.design = Design(self)

    def forward(self, batch: Batch, compiled: bool = True) -> Predictions:
        """Route the ids, look the rows up, and predict. `compiled` uses the CPU's kernels."""
        lookup = Lookup(self.design, batch)
        shards = [self.tables[name].embedding for name in self.sharded]
        looked_up = Fetch.apply(lookup, self.weights, *shards)
        if compiled:
            etas = Predict.apply(lookup, looked_up)
            return Predictions(dict(zip(self.design.pieces, etas, strict=True)), lookup, looked_up)
        chunk, there = lookup.whole(), looked_up.to(self.group.device)
        totals = dict.fromkeys(self.spec.modelled, torch.zeros((), device=there.device))
        for sides in self.spec.sides.values():
            slots, term = self.design.slots[sides[0].effect.basis], sides[0].term
            value = torch.from_numpy(chunk.value[slots]).to(there.device)
            found = term_values(
                chunk.index[slots], value, term.dim, self.placed(chunk, sides, there)
            )
            totals[term.parameter] = totals[term.parameter] + found
        return Predictions({name: eta.cpu() for name, eta in totals.items()}, lookup, looked_up)

    def placed(
        self, chunk: Chunk, sides: Sequence[Side], looked_up: torch.Tensor
    ) -> list[tuple[torch.Tensor, Array]]:
        """A term's sides, as the predictor takes them."""
        firsts = (
            chunk.base[self.design.blocks.index(s.block)].astype(np.int64) + s.start for s in sides
        )
        return [(looked_up, first) for first in firsts]

    def in_parallel(self) -> nn.Module:
        """Under DDP, which averages the gradient of `weights` and leaves the shards alone."""
        if self.group.size == 1:
            return self
        wrapper = nn.parallel.DistributedDataParallel
        shards = [name for name, _ in self.embeddings.named_parameters("embeddings")]
        # torch has no public name for this; TorchRec shards its tables the same way.
        wrapper._set_params_and_buffers_to_ignore_for_model(self, shards)
        with collector_paused():  # DDP imports torch's compiler.
            return wrapper(self, process_group=self.group.handle)
