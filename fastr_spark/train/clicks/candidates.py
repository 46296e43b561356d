"""For each question, the items that any term ranks high, with the features of all terms."""

from dataclasses import dataclass, replace

import numpy as np

from fastr_spark import kernels
from fastr_spark.formula.terms import AGAIN, POPULAR, RECENT
from fastr_spark.holdout.metrics import shares_of_ideal
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.train.clicks import remembering
from fastr_spark.train.clicks.events import draws
from fastr_spark.train.clicks.questions import Lists, Questions, values_at

_NAMED, _NAMED_BY_FACTORS, _OWN, _DRAWN = 20, 40, 40, 30
"""The items that a feature names, those of the user's own past, and random ones."""
LISTED = 10


@dataclass(frozen=True)
class Candidates:
    """The arrays are (questions, candidates, ...) or (questions,)."""

    features: Array
    stands_for: Array
    """How many items a candidate counts as: 0 for a duplicate, and many for a random one."""
    wanted: Array
    seen: Array
    situation: Array
    counts: Array
    """(questions, 2): the wanted items that are new to the user, and all of them."""
    are_reported: Array

    def where(self, questions: Array) -> "Candidates":
        return Candidates(*(each[questions] for each in vars(self).values()))

    def of(self, situation: int) -> "Candidates":
        return self.where(self.situation == situation)

    def task(self, *, with_repeats: bool) -> "Candidates":
        """`wanted` becomes a share of the best gain that a list could have."""
        allowed = with_repeats | ~self.seen
        counts = self.counts[:, int(with_repeats)]
        wanted = shares_of_ideal(self.wanted * allowed, counts, length=LISTED).astype(np.float32)
        return replace(self, wanted=wanted, stands_for=self.stands_for * allowed, counts=counts)


def columns_of_terms(layout: ClickLayout) -> dict[str, slice]:
    """Where the features of each kind are. Those of `EFFECTS` are the other terms' values."""
    sizes = {memory.EFFECTS: len(layout.effects)} | {k: len(v) for k, v in memory.PARTS.items()}
    ends = np.cumsum(list(sizes.values())).tolist()
    return {kind: slice(end - sizes[kind], end) for kind, end in zip(sizes, ends, strict=True)}


class Shortlist:
    """What the terms that remember events name is the same in every trial, so it is found once."""

    def __init__(self, questions: Questions, records: Array) -> None:
        self.questions = questions
        self.cells = records.view(np.uint8).reshape(len(records), memory.ITEM.itemsize)
        self.named = np.hstack([*self._named_by_memory(), _own_best(questions)])
        self.drawn, self.drawn_weights = _drawn(questions)

    def _popularity(self, records: Array) -> Array:
        clock = self.questions.half_lives, self.questions.end
        return memory.popular_features(memory.faded_counts(records, *clock))

    def _named_by_memory(self) -> list[Array]:
        questions, levels = self.questions, self.questions.seen.shape[1]
        recent = [questions.pasts.matrix(e, levels) for e in questions.pasts.features[RECENT][::2]]
        fading = (0, 2, 3) if questions.users.is_timed else (0,)
        lists = [Lists(questions.count, _NAMED, questions.seen) for _ in (*fading, *recent)]
        for codes, (cells,) in questions.blocks(self.cells):
            records = cells.view(memory.ITEM)[:, 0]
            popularity, links = self._popularity(records), memory.link_matrix(records, levels)
            for rows in questions.parts:
                tiles = [np.tile(popularity[:, n], (rows.stop - rows.start, 1)) for n in fading]
                tiles += [(each[rows] @ links).toarray() for each in recent if links.nnz]
                for own, tile in zip(lists, tiles, strict=False):
                    own.offer(rows, codes, tile)
        return [each.codes for each in lists]

    def _named_by_factors(self, layout: ClickLayout) -> Array:
        questions, vectors = self.questions, self.questions.vectors(layout)
        lists = Lists(questions.count, _NAMED_BY_FACTORS, questions.seen)
        for codes, (weights,) in questions.blocks(questions.items.table.rows):
            others = layout.vectors(layout.item, weights)
            for rows in questions.parts:
                lists.offer(rows, codes, vectors[rows] @ others.T)
        return lists.codes

    def candidates(self, layout: ClickLayout) -> Candidates:
        """With the weights that the tables have now."""
        questions = self.questions
        named = np.sort(np.hstack([self.named, self._named_by_factors(layout)]), axis=1)
        named[:, 1:][named[:, 1:] == named[:, :-1]] = -1
        named = np.sort(named, axis=1)
        named = named[:, (named >= 0).any(axis=0)]
        weights = self.drawn_weights * ~(self.drawn[:, :, None] == named[:, None]).any(axis=2)
        features = self._features(layout, np.hstack([named, self.drawn]))
        return Candidates(
            features,
            np.hstack([named >= 0, weights]).astype(np.float32),
            np.hstack([values_at(questions.wanted, named), 0 * weights]).astype(np.float32),
            features[:, :, columns_of_terms(layout)[AGAIN].start] > 0,
            questions.situation,
            np.column_stack([questions.new_counts, questions.wanted_counts]),
            questions.are_reported,
        )

    def _features(self, layout: ClickLayout, chosen: Array) -> Array:
        questions, columns = self.questions, columns_of_terms(layout)
        pasts, vectors, levels = questions.pasts, questions.vectors(layout), questions.seen.shape[1]
        features = np.zeros((*chosen.shape, columns[AGAIN].stop), np.float32)
        bounds, recent = np.searchsorted(pasts.rows, np.arange(len(chosen) + 1)), columns[RECENT]
        weights = np.ascontiguousarray(pasts.features[RECENT].T)
        spread = np.zeros((levels, weights.shape[1]), np.float32)
        for codes, (table, cells) in questions.blocks(questions.items.table.rows, self.cells):
            others, records = layout.vectors(layout.item, table), cells.view(memory.ITEM)[:, 0]
            lines, popularity = chosen - codes.start, self._popularity(records)
            sources, links = (np.ascontiguousarray(records[name]) for name in ("sources", "links"))
            kernels.add_linked(
                bounds, pasts.items, weights, lines, sources, links, spread, features[..., recent]
            )
            for rows in questions.parts:
                asker, place = np.nonzero((lines[rows] >= 0) & (lines[rows] < len(others)))
                item, own = lines[rows][asker, place], features[rows]
                own[asker, place, columns[POPULAR]] = popularity[item]
                for column, span in enumerate(layout.spans.values()):
                    if span.stop > span.start:
                        values = vectors[rows, span] @ others[:, span].T
                        own[asker, place, column] = values[asker, item]
        fading = slice(columns[POPULAR].start + 1, columns[POPULAR].stop)
        features[questions.situation != memory.AHEAD, :, fading] = 0
        pairs = values_at(pasts.matrix(np.arange(1, len(pasts.items) + 1), levels), chosen)
        features[pairs > 0, columns[AGAIN]] = pasts.features[AGAIN].T[pairs[pairs > 0] - 1]
        return features


def _own_best(questions: Questions) -> Array:
    """The items that each user had most, and most of late."""
    pasts, found = questions.pasts, np.full((questions.count, _OWN), -1, np.int32)
    order = np.lexsort((-pasts.features[AGAIN][1:].sum(axis=0), pasts.rows))
    places = np.arange(len(order)) - np.searchsorted(pasts.rows, pasts.rows)
    kept = places < _OWN
    found[pasts.rows[kept], places[kept]] = pasts.items[order][kept]
    return found


def _drawn(questions: Questions) -> tuple[Array, Array]:
    """Random items stand for all that no feature names, in case the sum of the terms lifts them."""
    chances = remembering.events_of_all_items(questions.items) + 1
    chances /= chances.sum()
    uniform = draws(questions.users.table.codes[questions.slots], "items", _DRAWN)
    drawn = np.minimum(np.searchsorted(chances.cumsum(), uniform), len(chances) - 1)
    return drawn, 1 / (_DRAWN * chances[drawn])
