"""A model's weights on one rank."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from fastr_spark.model.arrays import OFFSET, Array, Columns
from fastr_spark.model.families.base import TRIALS, Values
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import GLOBAL, Block, ModelSpec
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.tables import Table


class Weights(nn.Module):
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

    def distribution(self, rows: Columns, etas: dict[str, Array]) -> Distribution:
        constants = {name: np.array(eta) for name, eta in self.constants.items()}
        at = self.spec.response.staged.at(etas | constants, rows.get(OFFSET))
        return at.with_trials(rows.get(TRIALS))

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
