"""Everything that a worker learns, under either solver."""

from collections.abc import Sequence

import numpy as np

from fastr_spark.spec.arrays import Array
from fastr_spark.spec.families.base import Values
from fastr_spark.spec.layout import GLOBAL, Block, ModelSpec
from fastr_spark.train.feed import slices
from fastr_spark.train.group import Group
from fastr_spark.train.replicated import ReplicatedWeights
from fastr_spark.train.sharding import owned_codes


class Table:
    """This rank's levels of one key.

    `rows` (levels, width [+ factor width]) is what a lookup fetches: the weights and, under
    newton, the factors' posterior variances.
    """

    def __init__(self, block: Block, group: Group, with_variances: bool) -> None:
        self.block = block
        self.codes = owned_codes(block.levels, group)
        size = len(self.codes)
        self.rows = np.zeros((size, block.width + with_variances * block.factor_width), np.float32)
        self.covariances = np.zeros((size, 2 * with_variances, len(block.pairs[0])), np.float32)
        self.counts = np.zeros((size, 2))
        self.features = np.zeros((size, 0), np.float32)
        self.feature_weights = np.zeros((0, block.width))

    @property
    def weights(self) -> Array:
        return self.rows[:, : self.block.width]

    @property
    def factor_variances(self) -> Array:
        return self.rows[:, self.block.width :]

    @property
    def staged_rows(self) -> Array:
        return self.counts[:, 0].astype(np.int64)

    @property
    def training_weight(self) -> Array:
        return self.counts[:, 1]

    def deviations(self, slots: slice | Array) -> Array:
        """(levels, width): the weights less their prior means."""
        rows = self.rows[slots] if isinstance(slots, slice) else self.rows.take(slots, axis=0)
        weights = rows[:, : self.block.width]
        if not self.features.shape[1]:
            return weights
        return weights - self.features[slots] @ self.feature_weights.astype(np.float32)

    def deviation_squares(self, columns: slice = slice(None)) -> Array:
        """The sum of the deviations' outer products, over this rank's levels with rows."""
        squares = np.zeros((self.weights[:, columns].shape[1],) * 2)
        for levels in slices(len(self.codes), 1 << 14):
            rows = self.deviations(levels)[:, columns][self.training_weight[levels] > 0]
            squares += rows.T.astype(np.float64) @ rows
        return squares


class State:
    """`joined` keys keep all their levels among the replicated weights, after the global ones."""

    def __init__(
        self, spec: ModelSpec, group: Group, with_variances: bool, joined: Sequence[str] = ()
    ) -> None:
        self.spec, self.group = spec, group
        self.tables = {n: Table(block, group, with_variances) for n, block in spec.tables.items()}
        self.sharded = [name for name in spec.tables if name not in joined]
        self.replicated_blocks = [spec.shared, *(spec.tables[name] for name in joined)]
        self.spans: dict[str, slice] = {}
        end = 0
        for block in self.replicated_blocks:
            self.spans[block.name] = slice(end, end := end + block.levels * block.width)
        self.replicated = ReplicatedWeights(end, group)
        others = [each.name for each in spec.response.parameters if each.name not in spec.modelled]
        self.constants = dict.fromkeys(others, 0.0)

    def replicated_rows(self, block: Block) -> Array:
        """(levels, width), a view."""
        return self.replicated.values[self.spans[block.name]].reshape(-1, block.width)

    def typical_values(self) -> Values:
        """The distribution's parameters where every predictor is at its start."""
        etas = dict.fromkeys(self.spec.modelled, 0.0) | self.constants
        return self.spec.response.staged.at({n: np.array(eta) for n, eta in etas.items()}).values

    def dispersion(self) -> float:
        """What turns `lam=`, which is in units of deviance, into a prior precision."""
        return float(self.spec.response.family.dispersion(self.typical_values()))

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
        arrays = {GLOBAL: self.replicated.values}
        for name, table in self.tables.items():
            arrays |= {name: table.rows, f"{name}/feature_weights": table.feature_weights}
        return arrays


def copy_into(targets: dict[str, Array], sources: dict[str, Array]) -> None:
    for name, array in targets.items():
        array[...] = sources[name]
