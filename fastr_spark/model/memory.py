"""The terms of clicks that remember events: `recent`, `again` and `popular`.

A user's table row keeps that user's last events. An item's keeps its fading counts, and its links
from the items that come before it. Each term is a weighted sum of a few features of those, and the
weights depend on the *situation*: where the row's time lies beside the events that are known.
Times are staged, so the training rows run from 0 to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fastr_spark.formula.terms import AGAIN, POPULAR, RECENT
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.columns.inputs import Input

SITUATIONS = ("ahead", "next", "within")
AHEAD, NEXT, WITHIN = range(3)
"""From the model's last event on; from the user's last event on; and before that."""
PARTS = {
    POPULAR: ("all time", "slowly fading", "fading", "fast fading", "last moments"),
    RECENT: ("last few events", "last dozens", "last hundreds"),
    AGAIN: ("ever", "count", "slowly fading count", "fading count"),
}
"""The features of each term."""
EFFECTS = "effects"
HALF_LIVES, END, RIVAL = "memory/half_lives", "memory/end", "memory/rival"
"""Among the model's arrays. `RIVAL` has the weights of recent popularity on `popular`'s parts."""
FOR_NEW_USERS = "memory/for_new_users"
"""The weights of `popular` for a user without a past. Before format 4, they are the usual ones."""
_LEAST_POPULARITY = 0.05

LINKS, MOST_EVENTS = 64, 2000
EVENT = np.dtype([("time", "<f8"), ("item", "<i4"), ("strength", "<f4")])
ITEM = np.dtype(
    [
        ("counts", "<f8", (len(PARTS[POPULAR]),)),
        ("sources", "<i4", (LINKS,)),
        ("links", "<f4", (LINKS,)),
    ]
)
"""A count is kept as `log sum_events weight 2^(time / half life)`, which never needs to age."""
SAME_TIME = 1e-10
_TURNS = 1 << 16
_STRONGEST_VOTE = 3.0


def for_new_users(popular: Array) -> Array:
    """(situations, parts), from the weights of `popular`, which are fitted to users with a past.

    Those may sum to less than 0, to offset the popular items that the past brings up. A user
    without one would then get the least popular items first.
    """
    weights = popular.copy()
    weights[:, 0] += np.maximum(_LEAST_POPULARITY - popular.sum(axis=1), 0)
    return weights


def weights_name(kind: str) -> str:
    """Of the array (situations, parts) of a term's weights, or of `EFFECTS`."""
    return f"memory/{kind}"


@dataclass(frozen=True)
class Memory:
    names: dict[str, str]
    """Each term's name, by its kind."""
    time: Input | None = None

    @cached_property
    def inputs(self) -> list[Input]:
        """Staged floats are too short to order the events of a minute. So a second hand turns."""
        if self.time is None:
            return []
        return [self.time, replace(self.time, scale=self.time.scale / _TURNS, wraps=True)]

    def times(self, columns: Columns, rows: int) -> Array:
        if self.time is None:
            return np.zeros(rows)
        coarse, fine = (columns[each.name].astype(np.float64) for each in self.inputs)
        return (np.round(coarse * _TURNS - fine) + fine) / _TURNS


def damped(strength: Array) -> Array:
    """A typical event counts 1, and one that is a million times as strong counts 20."""
    return np.log2(1 + strength)


def later_events_of_pair(levels: Array, partners: Array, times: Array, *, beyond: int) -> Array:
    """(rows,): how many events of the same user and item come after each.

    It is all zeros if no pair has more than `beyond` events, which spares a sort.
    """
    pairs = levels.astype(np.int64) << 32 | partners.astype(np.int64) & 0xFFFFFFFF
    rising = np.sort(pairs)
    later = np.zeros(len(pairs), np.int64)
    if np.any(rising[beyond:] == rising[:-beyond]):
        later[np.lexsort((-times, pairs))] = np.arange(len(pairs)) - np.searchsorted(rising, rising)
    return later


def logged_counts(
    slots: Array, users: Array, times: Array, strength: Array, half_lives: Array, levels: int
) -> Array:
    """(levels, half-lives): the `counts` of `ITEM`, from events of the items at `slots`.

    A user counts once for an item, by the last event, so no single one can make it popular.
    """
    counted_times = np.where(strength > 0, times, -np.inf)
    is_last = later_events_of_pair(slots, users, counted_times, beyond=1) == 0
    weights = is_last * np.minimum(damped(strength), _STRONGEST_VOTE)
    last = times.max(initial=0)
    rates = np.log(2) / half_lives
    sums = [np.bincount(slots, weights * np.exp((times - last) * each), levels) for each in rates]
    with np.errstate(divide="ignore"):
        return np.log(np.column_stack(sums)) + last * rates


def blank_items(count: int) -> Array:
    items = np.zeros(count, ITEM)
    items["counts"] = -np.inf
    return items


def item_records(cells: Sequence[bytes | None]) -> Array:
    blank = blank_items(1).tobytes()
    return np.frombuffer(b"".join(each or blank for each in cells), ITEM)


def faded_counts(records: Array, half_lives: Array, end: float) -> Array:
    """(items, parts), as they stand at the time `end`."""
    return np.exp(records["counts"] - end * np.log(2) / half_lives)


def popular_features(counts: Array) -> Array:
    return np.log(counts + 0.5).astype(np.float32)


def link_matrix(records: Array, levels: int) -> sparse.csr_matrix:
    """(all items, these items): how strongly each leads to each."""
    targets, places = np.nonzero(records["links"])
    cells = records["sources"][targets, places], targets
    return sparse.csr_matrix((records["links"][targets, places], cells), (levels, len(records)))


def with_events(past: bytes | None, events: Array) -> bytes:
    """A user's cell, in order of time."""
    both = np.concatenate([np.frombuffer(past or b"", EVENT), events[events["strength"] > 0]])
    return both[np.argsort(both["time"], kind="stable")][-MOST_EVENTS:].tobytes()


def situations(pasts: Sequence[bytes | None], times: Array, end: float) -> Array:
    nothing = np.array([(-np.inf, 0, 0)], EVENT).tobytes()
    lasts = np.frombuffer(b"".join((each or nothing)[-EVENT.itemsize :] for each in pasts), EVENT)
    return situation_at(times, lasts["time"], end)


def situation_at(times: Array, lasts: Array, end: float) -> Array:
    now = times + SAME_TIME
    return np.where(now >= end, AHEAD, np.where(now >= lasts, NEXT, WITHIN))


class Pasts:
    """What some requests' users did, as features of each pair of a request and an item of its past.

    `features[kind]` is (parts, pairs). The pairs are sorted by `rows`, and then by `items`.
    """

    def __init__(
        self, cells: Sequence[bytes | None], times: Array, half_lives: Array, end: float
    ) -> None:
        events = np.frombuffer(b"".join(each or b"" for each in cells), EVENT)
        sizes = np.array([len(each or b"") // EVENT.itemsize for each in cells], np.int64)
        self.count, row = len(cells), np.repeat(np.arange(len(cells)), sizes)
        pairs, pair = np.unique(row << 32 | events["item"], return_inverse=True)
        self.rows, self.items = pairs >> 32, pairs & 0xFFFFFFFF

        steps, weight = _steps(row, events["time"], times, sizes), damped(events["strength"])
        recent = []
        for nearness in (0.5 ** np.minimum(steps, 60), 1 / (1 + steps), 1 / (10 + steps)):
            share = nearness * weight
            recent.append(np.bincount(pair, share / np.bincount(row, share)[row], len(pairs)))
        # The model knows nothing of what came after its end, so nothing fades there.
        age = np.abs(np.minimum(events["time"], end) - np.minimum(times, end)[row])
        counts = [
            np.bincount(pair, events["strength"] * np.exp2(-age / each), len(pairs))
            for each in half_lives[:3]
        ]
        self.features = {
            RECENT: np.array(recent, np.float32),
            AGAIN: np.array([np.ones(len(pairs)), *np.log1p(counts)], np.float32),
        }

    def matrix(self, values: Array, levels: int) -> sparse.csr_matrix:
        """(requests, all items), from a value for each pair."""
        ends = np.searchsorted(self.rows, np.arange(self.count + 1))
        return sparse.csr_matrix((values, self.items, ends), (self.count, levels))


def _steps(row: Array, when: Array, times: Array, sizes: Array) -> Array:
    """How many events lie between each one and its request's time. Those of one moment, such as a
    basket, share the mean."""
    starts = np.flatnonzero(
        (np.diff(row, prepend=-1) != 0) | (np.diff(when, prepend=-np.inf) > SAME_TIME)
    )
    lengths = np.diff(starts, append=len(row))
    middle = np.repeat(starts + (lengths - 1) / 2, lengths)
    earlier = np.bincount(row, when <= times[row] + SAME_TIME, len(sizes))
    return np.abs(middle - (sizes.cumsum() - sizes + earlier - 0.5)[row]) - 0.5
