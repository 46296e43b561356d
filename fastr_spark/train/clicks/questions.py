"""A sample of the held-out events, as requests for lists.

A *question* is a user in one situation, at the time of the first held-out event there. Each rank
has those of its own users, and the items pass by it a block at a time.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fastr_spark import kernels
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.train.clicks import remembering
from fastr_spark.train.clicks.events import Events, draws
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.routes import Route

_MOST_QUESTIONS, _ITEMS_AT_ONCE, _QUESTIONS_AT_ONCE = 3600, 4096, 512
_REPORTED_SHARE = 0.25


class Lists:
    """The best items so far, for each question."""

    def __init__(self, questions: int, depth: int, hidden: sparse.csr_matrix) -> None:
        self.scores = np.full((questions, depth), -3e38, np.float32)
        self.codes, self.hidden = np.full((questions, depth), -1, np.int32), hidden

    def offer(self, rows: slice, codes: slice, scores: Array) -> None:
        bounds = self.hidden.indptr[rows.start : rows.stop + 1].astype(np.int64)
        hidden = self.hidden.indices.astype(np.int32, copy=False)
        kernels.keep_best(scores, codes.start, bounds, hidden, self.scores[rows], self.codes[rows])


def values_at(matrix: sparse.csr_matrix, codes: Array) -> Array:
    """Each question's line of `matrix` at its own `codes`, or 0 at a code of -1."""
    if not codes.size:
        return np.zeros(codes.shape, matrix.dtype)
    rows = np.repeat(np.arange(len(codes)), codes.shape[1])
    found = np.asarray(matrix[rows, np.maximum(codes, 0).ravel()]).reshape(codes.shape)
    return found * (codes >= 0)


class Questions:
    """The events must be in use without the held-out ones."""

    def __init__(self, users: Events, items: Events, half_lives: Array) -> None:
        self.users, self.items, self.group = users, items, users.group
        self.half_lives, self.end = half_lives, remembering.last_time(users)
        held, number = self._sampled()
        firsts = held[np.flatnonzero(np.diff(number, prepend=-1))]
        self.slots = users.levels_of(firsts)
        self.count = len(firsts)
        self.lines = users.lines[firsts]
        self.are_reported = draws(users.table.codes[self.slots], "reported")[:, 0] < _REPORTED_SHARE
        """Those of some users are kept from all tuning, to give the scores of the summary."""
        # Random events that were held out are a later question's past. Without them, items that
        # the user has had would pass for new.
        times = users.time[firsts]
        cells = remembering.pasts(users, self.slots, times - memory.SAME_TIME)
        self.situation = memory.situations(cells, times, self.end)
        self.pasts = memory.Pasts(cells, times, half_lives, self.end)
        levels = items.table.block.levels
        self.seen = self.pasts.matrix(np.ones(len(self.pasts.items), np.float32), levels)
        cells_wanted = np.ones(len(held), np.float32), (number, users.partner[held])
        self.wanted = sparse.csr_matrix(cells_wanted, (self.count, levels)).sign()
        """(questions, items), as `seen` is."""
        self.wanted_counts = self.wanted.getnnz(axis=1)
        self.new_counts = self.wanted_counts - self.wanted.multiply(self.seen).getnnz(axis=1)

    def _sampled(self) -> tuple[Array, Array]:
        """The held-out rows of the questions, and each one's question, in rising order."""
        users, lasts = self.users, np.full(len(self.users.counts), -np.inf)
        for levels, rows, level in users.parts():
            used = users.used[rows] > 0
            lasts[levels.start + level[used]] = users.time[rows][used]
        held = np.flatnonzero(users.held_out & (users.strength > 0))
        held = held[np.isfinite(lasts[users.levels_of(held)])]
        slots = users.levels_of(held)
        situation = memory.situation_at(users.time[held], lasts[slots], self.end)
        keys, draw = 3 * slots + (2 - situation), draws(users.table.codes[slots], "questions")[:, 0]
        if not users.is_timed and users.lines.shape[1] > 1:  # Each event has its own context.
            keys, draw = held, users.pair_draws(slots, held, "questions")
        is_first = np.diff(keys, prepend=-1) != 0
        counts = self.group.sum(np.bincount(situation[is_first], minlength=3))
        most = _MOST_QUESTIONS * (1 if users.is_timed else 2)
        kept = draw < most / np.maximum(counts, 1)[situation]
        return held[kept], is_first[kept].cumsum() - 1

    def blocks(self, *shards: Array) -> Iterator[tuple[slice, list[Array]]]:
        """All items, a block at a time: their codes, and their lines of these item shards."""
        levels = self.items.table.block.levels
        for codes in slices(levels, _ITEMS_AT_ONCE):
            route = Route(np.arange(codes.start, codes.stop, dtype=np.int32), levels, self.group)
            yield codes, [route.fetch(each)[route.inverse] for each in shards]

    @property
    def parts(self) -> list[slice]:
        return slices(self.count, _QUESTIONS_AT_ONCE)

    def vectors(self, layout: ClickLayout) -> Array:
        """(questions, K): what meets the items' vectors."""
        weights = self.users.table.weights[self.slots]
        return layout.vectors(layout.user, weights) * self.lines[:, layout.line]
