"""How high a sample of the held-out events rank, each in its own context."""

import numpy as np
from scipy import sparse

from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.train.clicks.events import Events
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.group import Group

_MOST_USERS, _MOST_QUESTIONS, _DEPTH, _ITEMS_AT_ONCE = 3000, 8000, 50, 2048


class RankingQuality:
    """The discounted gain among the items that the user has not met, with each user counting alike.
    Every rank holds all the questions, and scores its own items."""

    def __init__(self, layout: ClickLayout, users: Events, items: Events, group: Group) -> None:
        self.layout, self.users, self.items, self.group = layout, users, items, group
        # An odd stride, so that each rank has its part of the sample.
        stride = users.table.block.levels // _MOST_USERS | 1
        asking = -(-users.table.block.levels // stride)
        held = np.flatnonzero(users.held_out & (users.strength > 0))
        held = held[users.table.codes[users.levels_of(held)] % stride == 0]
        # In an order that neither the items' popularity nor the rows' own order decides.
        draws = (
            users.partner[held].astype(np.int64) * 40503
            + users.table.codes[users.levels_of(held)] * 7919
        )
        held = held[np.lexsort((draws % 65521, users.levels_of(held)))]
        slots, each = users.levels_of(held), _MOST_QUESTIONS // asking
        turns = np.arange(len(held)) - np.searchsorted(slots, slots)
        held, self.slots, turns = (array[turns < each] for array in (held, slots, turns))
        places = users.table.codes[self.slots] // stride * each + turns
        asked: Array = np.zeros(asking * each)
        asked[places] = users.partner[held] + 1
        asked = group.sum(asked).astype(np.int64)
        numbers = np.flatnonzero(asked)
        self.places, self.wanted, askers = (
            np.searchsorted(numbers, places),
            asked[numbers] - 1,
            numbers // each,
        )
        self.lines = users.lines[held][:, layout.line]

        rows = np.flatnonzero(items.partner % stride == 0)
        cells, shape = (
            (items.partner[rows] // stride, items.levels_of(rows)),
            (asking, len(items.table.codes)),
        )
        self.met = sparse.csr_matrix((np.ones(len(rows)), cells), shape)[askers].tocsc()
        """(questions, this rank's items)."""
        self.own: Array = np.flatnonzero(self.wanted % group.size == group.rank)
        is_new = np.zeros(len(askers))
        if len(self.own):
            trained = sparse.csr_matrix((1.0 * ~items.held_out[rows], cells), shape)
            is_new[self.own] = (
                np.ravel(trained[askers[self.own], self.wanted[self.own] // group.size]) == 0
            )
        # A repeat would reward a model that only remembers.
        is_new = group.sum(is_new)
        self.weights = is_new / np.maximum(np.bincount(askers, is_new)[askers], 1)

    def measure(self) -> float | None:
        layout, group, table = self.layout, self.group, self.items.table
        if not self.weights.any():
            return None
        questions: Array = np.zeros((len(self.wanted), len(layout.line)))
        questions[self.places] = (
            layout.vectors(layout.user, self.users.table.weights[self.slots]) * self.lines
        )
        questions = group.sum(questions).astype(np.float32)
        bars: Array = np.zeros(len(self.wanted))
        wanted = layout.vectors(layout.item, table.weights[self.wanted[self.own] // group.size])
        bars[self.own] = np.einsum("qk,qk->q", questions[self.own], wanted)
        bars, ahead = group.sum(bars).astype(np.float32)[:, None], np.zeros(len(self.wanted))
        for part in slices(len(table.codes), _ITEMS_AT_ONCE):
            beats = questions @ layout.vectors(layout.item, table.weights[part]).T >= bars
            beats[self.met[:, part].nonzero()] = False
            ahead += np.count_nonzero(beats, axis=1)
        ahead = group.sum(ahead)
        return float(np.average((ahead < _DEPTH) / np.log2(2 + ahead), weights=self.weights))
