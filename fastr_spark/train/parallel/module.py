"""The model as one torch module. `adam` runs its forward and backward pass under DDP, and
`newton` works on its weights directly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from fastr_spark.imports import collector_paused
from fastr_spark.model.arrays import OFFSET, Array, Columns
from fastr_spark.model.families.base import Values
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import GLOBAL, Block, ModelSpec, Side
from fastr_spark.model.predictor import term_values
from fastr_spark.train.feed.batches import Batch
from fastr_spark.train.parallel.autograd import Fetch, Predict
from fastr_spark.train.parallel.design import Chunk, Design, Lookup
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.tables import Table


class Predictions(NamedTuple):
    etas: dict[str, torch.Tensor]
    """(rows,): the standardised predictor of each parameter that has a formula."""
    lookup: Lookup
    looked_up: torch.Tensor


class AdditiveModel(nn.Module):
    """`weights` are on every rank, and `embeddings` are sharded. Both stay in host memory.

    `joined` keys keep all their levels among the replicated weights, after the global ones.
    """

    def __init__(
        self, spec: ModelSpec, group: Group, with_variances: bool, joined: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.spec, self.group = spec, group
        self.tables = {n: Table(block, group, with_variances) for n, block in spec.tables.items()}
        self.sharded = [name for name in spec.tables if name not in joined]
        self.replicated_blocks = [spec.shared, *(spec.tables[name] for name in joined)]
        self.spans: dict[str, slice] = {}
        end = 0
        for block in self.replicated_blocks:
            self.spans[block.name] = slice(end, end := end + block.levels * block.width)
        self.replicated: Array = np.zeros(end)
        self.weights = nn.Parameter(torch.from_numpy(self.replicated))
        """The same memory as `replicated`."""
        self.embeddings = nn.ModuleDict(self.tables)
        others = [each.name for each in spec.response.parameters if each.name not in spec.modelled]
        self.constants = dict.fromkeys(others, 0.0)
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

    def distribution(self, rows: Columns, etas: dict[str, Array]) -> Distribution:
        constants = {name: np.array(eta) for name, eta in self.constants.items()}
        return self.spec.response.staged.at(etas | constants, rows.get(OFFSET))

    def replicated_rows(self, block: Block) -> Array:
        """(levels, width), a view."""
        return self.replicated[self.spans[block.name]].reshape(-1, block.width)

    def typical_values(self) -> Values:
        """The distribution's parameters where every predictor is at its start."""
        etas = {each.name: each.start for each in self.spec.response.parameters} | self.constants
        return self.spec.response.staged.at({n: np.array(eta) for n, eta in etas.items()}).values

    def dispersion(self) -> float:
        """What turns `lam=`, which is in units of deviance, into a prior precision."""
        family = self.spec.response.family
        return float(family.dispersion(self.typical_values())) * (self.spec.weight_unit or 1)

    def joined_to_tables(self) -> None:
        for block in self.replicated_blocks[1:]:
            table = self.tables[block.name]
            table.weights[:] = self.replicated_rows(block)[table.codes]

    def joined_from_tables(self) -> None:
        for block in self.replicated_blocks[1:]:
            table, rows = self.tables[block.name], np.zeros((block.levels, block.width))
            rows[table.codes] = table.weights
            self.replicated_rows(block)[:] = self.group.sum(rows)

    def arrays(self) -> dict[str, Array]:
        """What changes in training, by name. Writing into these restores it."""
        arrays = {GLOBAL: self.replicated}
        for name, table in self.tables.items():
            arrays |= {name: table.rows, f"{name}/feature_weights": table.feature_weights}
        return arrays
