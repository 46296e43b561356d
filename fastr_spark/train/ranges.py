"""Each level's first and last training value, from the rows of the first pass."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Multiplied
from fastr_spark.model.ranges import empty_ranges, ranges_of, widen
from fastr_spark.train.feed.batches import Batch
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.parallel.weights import Weights

_SIGNS = np.array([-1, 1])


class Ranges:
    """It fills the tables' `ranges`. The keys in `whole` are so small that each rank has all."""

    def __init__(self, state: Weights, whole: list[str]) -> None:
        self.state, tables = state, state.spec.tables
        self.whole = {
            name: empty_ranges(tables[name].levels, tables[name].ranged) for name in whole
        }
        self.categories = {
            effect: empty_ranges(2, effect.basis.axes)
            for effect in state.spec.effects
            if effect.term.level is not None
        }
        """For each smooth of `s(x, by=f)`: those of the other rows, and of its category's."""

    def add(self, batch: Batch, is_used: Array, routes: dict[str, Route]) -> None:
        used = slice(None) if is_used.all() else is_used
        for name, table in self.state.tables.items():
            if not (axes := table.block.ranged):
                continue
            columns = {axis.name: batch[axis.name][used] for axis in axes}
            if name in self.whole:
                widen(self.whole[name], batch[name][used], *[list(columns.values())] * 2)
                continue
            route = routes[name]
            told = route.send(ranges_of(route.count, route.inverse[used], axes, columns))
            widen(table.ranges, route.slots, *(list(each) for each in told.T))
        for effect, ranges in self.categories.items():
            assert isinstance(effect.basis, Multiplied)
            is_own = (effect.basis.second.evaluate(batch, len(is_used))[1][0] != 0) & is_used
            values = [batch[axis.name] for axis in effect.basis.axes]
            widen(ranges, is_own.astype(np.intp), values, values)

    def finish(self) -> dict[str, Array]:
        """Returns the model's arrays for the categories."""
        for name, ranges in self.whole.items():
            table = self.state.tables[name]
            if ranges.size:
                table.ranges[:] = self._of_all_ranks(ranges)[table.codes]
        return {
            f"ranges/{effect.term.label}": self._of_all_ranks(ranges[1]).ravel()
            for effect, ranges in self.categories.items()
        }

    def _of_all_ranks(self, ranges: Array) -> Array:
        return _SIGNS * self.state.group.max(_SIGNS * ranges)
