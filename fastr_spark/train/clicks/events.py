"""One side's events, sorted by level, on the worker's own disk."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import HELD_OUT, LABEL, Array
from fastr_spark.model.click_layout import ClickLayout, pair_weights
from fastr_spark.model.level_noise import level_noise
from fastr_spark.train.feed.batches import CHUNK_ROWS, length, select, slices
from fastr_spark.train.feed.placement import Placement
from fastr_spark.train.feed.sorting import sorted_feed
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.solver import Problem

_SEGMENT_NUMBERS, _PART_ROWS = 1 << 24, 1 << 18


def draws(codes: Array, purpose: str, width: int = 1) -> Array:
    """(codes, width), uniform from 0 to 1. Neither the rows' order nor the workers matter."""
    return np.clip(level_noise(codes, width, 0, purpose) / 12**0.5 + 0.5, 0, 1 - 1e-7)


@dataclass
class Segment:
    """Whole levels, whose partners are fetched together."""

    levels: slice
    rows: slice
    route: Route


class Events:
    """A user's events are in order of time. Without one, `time` is all zeros."""

    def __init__(self, problem: Problem, layout: ClickLayout, name: str, scratch: Scratch) -> None:
        state, other, memory = problem.state, layout.partner(name), layout.spec.memory
        self.name, self.table, self.group = name, state.tables[name], state.group
        self.ends = np.concatenate([[0], self.table.staged_rows.cumsum()])
        rows, end = int(self.ends[-1]), 0
        self.partner, self.held_out = scratch.zeros((rows,), np.int32), scratch.zeros((rows,), bool)
        self.strength = scratch.zeros((rows,), np.float32)
        self.lines = scratch.zeros((rows, sum(each.size for each in layout.bases)), np.float32)
        self.is_timed = bool(memory and memory.time)
        self.time = scratch.zeros((rows,)) if self.is_timed else np.broadcast_to(0.0, rows)
        logs = np.zeros(2)
        key, placement = (
            self.table.block.name,
            Placement.with_owners(self.table, problem.feed.group),
        )
        for batch in sorted_feed(problem.feed, key, placement, problem.scratch).batches():
            for part in slices(length(batch), CHUNK_ROWS):
                columns = select(batch, part)
                here = slice(end, end := end + length(columns))
                self.partner[here] = columns[other]
                self.held_out[here] = columns.get(HELD_OUT, False)
                self.strength[here] = strength = row_weights(columns) * columns[LABEL]
                self.lines[here] = layout.lines(columns, length(columns))
                logs += np.log(strength[strength > 0]).sum(), np.count_nonzero(strength)
                if memory and self.is_timed:
                    self.time[here] = memory.times(columns, length(columns))
        logs = self.group.sum(logs)
        self.mean_strength = float(np.exp(logs[0] / max(logs[1], 1)))
        """The geometric mean, which a long tail hardly moves."""
        self.strength /= self.mean_strength
        if name == layout.user and self.is_timed:
            self._sort_by_time()
        partners, most = state.tables[other].block.levels, _SEGMENT_NUMBERS // len(layout.line)
        count = 1 if partners <= most else int(self.group.max(-(-rows // most)))
        self.segments = []
        for levels, span in self._cut(count):
            route = Route(self.partner[span], partners, self.group)
            route.inverse, route.slots = scratch.keep(route.inverse), scratch.keep(route.slots)
            self.segments.append(Segment(levels, span, route))
        self.used = scratch.zeros((rows,), np.float32)
        """The weight of each event in the loss: 0 while it is held out."""
        self.counts: Array = np.zeros(len(self.table.codes), np.float32)

    def _cut(self, count: int) -> Iterator[tuple[slice, slice]]:
        cuts = np.searchsorted(self.ends, np.linspace(0, self.ends[-1], count + 1)[1:-1]).tolist()
        for first, last in zip([0, *cuts], [*cuts, len(self.ends) - 1], strict=True):
            yield slice(first, last), slice(int(self.ends[first]), int(self.ends[last]))

    def parts(self) -> Iterator[tuple[slice, slice, Array]]:
        """A few levels at a time, their rows, and each row's level among them. Every rank takes
        as many turns."""
        for levels, rows in self._cut(int(self.group.max(self.ends[-1] // _PART_ROWS + 1))):
            sizes = np.diff(self.ends[levels.start : levels.stop + 1])
            yield levels, rows, np.repeat(np.arange(len(sizes)), sizes)

    def pair_draws(self, slots: Array, rows: slice | Array, purpose: str) -> Array:
        return draws(self.table.codes[slots].astype(np.int64) << 32 | self.partner[rows], purpose)[
            :, 0
        ]

    def _sort_by_time(self) -> None:
        for levels, rows, level in self.parts():
            ties = self.pair_draws(levels.start + level, rows, "ties")
            order = np.lexsort((ties, self.time[rows], level))
            for each in (self.partner, self.held_out, self.strength, self.lines, self.time):
                each[rows] = each[rows][order]

    def use(self, with_held_out: bool) -> None:
        for levels, rows, level in self.parts():
            strength = self.strength[rows] * (with_held_out | ~self.held_out[rows])
            self.used[rows] = used = pair_weights(level, self.partner[rows], strength)
            self.counts[levels] = np.bincount(level, used, levels.stop - levels.start)

    def levels_of(self, rows: Array) -> Array:
        return np.searchsorted(self.ends, rows, side="right") - 1
