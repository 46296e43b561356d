"""The terms of clicks that remember events, as a part of a prediction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastr_spark.formula.terms import POPULAR
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Batch, Levels
from fastr_spark.model.click_levels import LevelEvents
from fastr_spark.model.estimates import MEMORY, Estimates
from fastr_spark.model.layout import Block, Effect, ModelSpec
from fastr_spark.model.parts.base import Gains, Recollection
from fastr_spark.model.recall import Recall, RememberedItems


class RememberedEvents(Recollection):
    cells = (MEMORY,)

    def __init__(self, spec: ModelSpec, remembered: memory.Memory) -> None:
        self.spec = spec
        self.names = remembered.names
        self.user, self.item = spec.pair
        self.terms = self.listed_terms = list(remembered.names.values())
        self.inputs = remembered.inputs
        self.clock = remembered.time

    def tables(self, excluded: frozenset[str]) -> list[str]:
        kinds = {kind for kind, name in self.names.items() if name not in excluded}
        if kinds - {POPULAR}:
            return [self.user.name, self.item.name]
        return [self.item.name] if kinds else []

    def cell_bytes(self, block: Block, rows: int) -> int:
        if block.name == self.user.name:
            return memory.EVENT.itemsize * rows
        return memory.ITEM.itemsize * block.levels

    def _recall(self, batch: Batch) -> Recall:
        """The pasts of the rows' users."""
        if MEMORY not in batch.kept:
            users = batch.levels.get(self.user.name)
            pasts = users.memory if users else [None] * batch.rows
            batch.kept[MEMORY] = Recall(
                self.spec, batch.estimates, batch.given, pasts, batch.excluded
            )
        recall: Recall = batch.kept[MEMORY]
        return recall

    def values(self, batch: Batch) -> dict[str, Array]:
        items = batch.levels.get(self.item.name)
        codes = items.codes if items else np.full(batch.rows, -1)
        cells = items.memory if items else [None] * batch.rows
        return self._recall(batch).terms(RememberedItems(self.spec, batch.estimates, codes, cells))

    def weight_of(self, batch: Batch, effect: Effect) -> Array:
        return self._recall(batch).weight_of(effect)

    def after(self, requests: Batch, users: Levels, active: Array, events: LevelEvents) -> Levels:
        pasts, times = list(users.memory), self._recall(requests).times
        gap = 10 * memory.SAME_TIME if self.clock else 0.0
        for request, first, stop in zip(active, events.ends, events.ends[1:], strict=False):
            added = np.empty(stop - first, memory.EVENT)
            added["time"] = times[request] - gap * np.arange(len(added))[::-1]
            added["item"] = events.partners[first:stop]
            added["strength"] = events.strength[first:stop]
            pasts[request] = memory.with_events(pasts[request], added)
        return replace(users, memory=pasts)

    def weights(self, estimates: Estimates) -> list[tuple[Any, ...]]:
        of_effects = estimates.arrays[memory.weights_name(memory.EFFECTS)].T
        rows = [
            (effect.term.name, "all", *weights)
            for effect, weights in zip(self.spec.effects, of_effects, strict=True)
            if effect.term.keys
        ]
        for kind, name in self.names.items():
            of_parts = estimates.arrays[memory.weights_name(kind)].T
            for part, weights in zip(memory.PARTS[kind], of_parts, strict=True):
                if self.clock or weights.any():
                    rows.append((name, part, *weights))
        return rows

    def ranks(self, block: Block) -> bool:
        return block.name == self.item.name

    def values_of_requests(self, batch: Batch) -> float:
        return 0.0

    def decoded(
        self, estimates: Estimates, block: Block, codes: Array, cells: Mapping[str, Any]
    ) -> dict[str, Any]:
        if MEMORY not in cells or not self.ranks(block):
            return {}
        return {MEMORY: RememberedItems(self.spec, estimates, codes, cells[MEMORY])}

    def gains(self, requests: Batch, cells: Mapping[str, Any]) -> Gains:
        return self._recall(requests).gains(cells[MEMORY])
