"""One side's events, sorted by level, on the worker's own disk."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import HELD_OUT, LABEL, Array
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.train.feed.batches import CHUNK_ROWS, length, select, slices
from fastr_spark.train.feed.sorting import sorted_feed
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.solver import Problem

_SEGMENT_NUMBERS = 1 << 24


@dataclass
class Segment:
    """Whole levels, whose partners are fetched together."""

    levels: slice
    rows: slice
    route: Route


class Events:
    def __init__(self, problem: Problem, layout: ClickLayout, name: str, scratch: Scratch) -> None:
        state, other = problem.state, layout.partner(name)
        self.name, self.table = name, state.tables[name]
        self.ends = np.concatenate([[0], self.table.staged_rows.cumsum()])
        rows, end = int(self.ends[-1]), 0
        self.partner, self.held_out = scratch.zeros((rows,), np.int32), scratch.zeros((rows,), bool)
        self.strength = scratch.zeros((rows,), np.float32)
        self.lines = scratch.zeros((rows, sum(each.size for each in layout.bases)), np.float32)
        for batch in sorted_feed(problem.feed, self.table, problem.scratch).batches():
            for part in slices(length(batch), CHUNK_ROWS):
                columns = select(batch, part)
                here = slice(end, end := end + length(columns))
                self.partner[here], self.held_out[here] = (
                    columns[other],
                    columns.get(HELD_OUT, False),
                )
                self.strength[here] = row_weights(columns) * columns[LABEL]
                self.lines[here] = layout.lines(columns, length(columns))
        self.mean_strength = (
            float(state.group.sum(self.strength.sum(dtype=float))) / problem.feed.total_rows
        )
        self.strength /= self.mean_strength
        partners, most = state.tables[other].block.levels, _SEGMENT_NUMBERS // len(layout.line)
        count = 1 if partners <= most else int(state.group.max(-(-rows // most)))
        cuts = np.searchsorted(self.ends, np.linspace(0, rows, count + 1)[1:-1]).tolist()
        self.segments = []
        for first, last in zip([0, *cuts], [*cuts, len(self.ends) - 1], strict=True):
            span = slice(int(self.ends[first]), int(self.ends[last]))
            route = Route(self.partner[span], partners, state.group)
            route.inverse, route.slots = scratch.keep(route.inverse), scratch.keep(route.slots)
            self.segments.append(Segment(slice(first, last), span, route))
        self.used = scratch.zeros((rows,), np.float32)
        """The strength of the events that are trained on."""
        self.counts: Array = np.zeros(len(self.table.codes), np.float32)

    def use(self, with_held_out: bool) -> None:
        self.used[:] = self.strength if with_held_out else self.strength * ~self.held_out
        self.counts[:] = np.diff(np.concatenate([[0], self.used.cumsum(dtype=float)])[self.ends])

    def levels_of(self, rows: Array) -> Array:
        return np.searchsorted(self.ends, rows, side="right") - 1
