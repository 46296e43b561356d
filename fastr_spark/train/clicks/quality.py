"""How well the held-out events rank, for a sample of the users."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.train.clicks.events import Events
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.group import Group

_MOST_USERS, _DEPTH, _ITEMS_AT_ONCE = 2000, 50, 4096


class RankingQuality:
    """NDCG at `_DEPTH`. Every rank holds all the questions, and scores its own items."""

    def __init__(self, layout: ClickLayout, users: Events, items: Events, group: Group) -> None:
        self.layout, self.users, self.items, self.group = layout, users, items, group
        held = np.flatnonzero(users.held_out & (users.strength > 0))
        slots, firsts, counts = np.unique(
            users.levels_of(held), return_index=True, return_counts=True
        )
        # An odd stride, so that each rank has its part of the sample.
        stride = users.table.block.levels // _MOST_USERS | 1
        kept = users.table.codes[slots] % stride == 0
        self.slots, self.count = slots[kept], -(-users.table.block.levels // stride)
        self.places = users.table.codes[self.slots] // stride
        self.lines = users.lines[held[firsts[kept]]][:, layout.line]
        self.wanted = self._everywhere(counts[kept])
        rows = np.flatnonzero(items.partner % stride == 0)
        self.askers, self.met = items.partner[rows] // stride, items.levels_of(rows)
        self.is_held = items.held_out[rows]

    def _everywhere(self, own: Array) -> Array:
        whole = np.zeros((self.count, *own.shape[1:]))
        whole[self.places] = own
        return self.group.sum(whole)

    def measure(self) -> float | None:
        layout, group, asks = self.layout, self.group, self.wanted > 0
        if not asks.any():
            return None
        own = layout.vectors(layout.user, self.users.table.weights[self.slots]) * self.lines
        questions = self._everywhere(own).astype(np.float32)
        best = np.stack([np.full((self.count, _DEPTH), -1e30), np.zeros((self.count, _DEPTH))])
        for part in slices(len(self.items.table.codes), _ITEMS_AT_ONCE):
            scores = questions @ layout.vectors(layout.item, self.items.table.weights[part]).T
            here, hits = (
                (self.met >= part.start) & (self.met < part.stop),
                np.zeros(scores.shape, bool),
            )
            seen, held = here & ~self.is_held, here & self.is_held
            scores[self.askers[seen], self.met[seen] - part.start] = -1e30
            # A repeated event is as much a hit as a new one.
            cells = self.askers[held], self.met[held] - part.start
            item = layout.vectors(layout.item, self.items.table.weights[self.met[held]])
            hits[cells], scores[cells] = True, np.einsum("ij,ij->i", questions[cells[0]], item)
            best = _top(np.concatenate([best, _top(scores, hits)], axis=2))
        gathered = np.zeros((2, self.count, group.size, _DEPTH))
        gathered[:, :, group.rank] = best
        scores, found = _top(group.sum(gathered).reshape(2, self.count, -1))
        discounts = 1 / np.log2(2 + np.arange(_DEPTH))
        gains = np.take_along_axis(found, np.argsort(-scores, axis=1), axis=1) @ discounts
        ideal = discounts.cumsum()[np.minimum(self.wanted[asks], _DEPTH).astype(int) - 1]
        return float(np.mean(gains[asks] / ideal))


def _top(scores: Array, hits: Array | None = None) -> Array:
    """(2, users, at most `_DEPTH`): scores and hits, which may also come stacked."""
    scores, found = scores if hits is None else (scores, hits)
    places = np.argpartition(scores, -min(_DEPTH, scores.shape[1]), axis=1)[:, -_DEPTH:]
    return np.stack([np.take_along_axis(each, places, axis=1) for each in (scores, found)])
