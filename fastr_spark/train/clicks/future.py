"""Which events a fit with a time holds out, so that it is judged as it will be used."""

import numpy as np

from fastr_spark.holdout.splits import TimeSplit, last_share
from fastr_spark.model.arrays import Array
from fastr_spark.model.memory import PARTS, POPULAR, SAME_TIME, later_events_of_pair
from fastr_spark.train.clicks.events import Events, draws

_LAST_SHARE, _MOST_IN_STRETCH = 0.1, 200_000
_LEAST_ASKED, _MOST_ASKED = 1000, 4000
"""A third of the users is asked within these limits. The trials lack what they hold out."""
_HALVINGS = 40
_MOST_OF_A_PAIR, _SEVERAL_PAIRS = 50, 10


class Pace:
    """When the events of all ranks came. Of one user on one item only the last few count, so
    that a bot which reloads a page does not pass for a rush."""

    def __init__(self, users: Events) -> None:
        self.group = users.group
        later = np.zeros(len(users.time), np.int8)
        for _, rows, level in users.parts():
            of_pair = later_events_of_pair(level, users.partner[rows], users.time[rows], beyond=1)
            later[rows] = np.minimum(of_pair, _MOST_OF_A_PAIR)
        pairs_with_more = self.group.sum(np.bincount(later, minlength=_MOST_OF_A_PAIR + 1))
        usual = max(int(np.sum(pairs_with_more >= _SEVERAL_PAIRS)), 1)
        # Where several pairs repeat, the limit is far above them. Where none do, it is 1.
        self.rising = np.sort(users.time[later < min(usual**2, _MOST_OF_A_PAIR)])
        self.events = float(self.group.sum(len(self.rising)))

    @property
    def end(self) -> float:
        return float(self.group.max(self.rising.max(initial=0.0)))

    def quantiles(self, shares: Array) -> Array:
        """The earliest times up to which at least these shares of the events lie."""
        low = np.full(len(shares), -SAME_TIME)
        high = np.full(len(shares), 1 + SAME_TIME)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            reached = self.group.sum(np.searchsorted(self.rising, middle, "right"))
            is_enough = reached >= shares * self.events
            low = np.where(is_enough, low, middle)
            high = np.where(is_enough, middle, high)
        return high

    def half_lives(self) -> Array:
        """No fading, and then the time that the last 4th, 16th, 64th and 256th of the events took.
        So they suit the pace of the data, and an old stray date does not move them."""
        half_lives = never_fading()
        spans = self.end - self.quantiles(1 - 0.25 ** np.arange(1, len(half_lives)))
        for part, span in enumerate(spans, 1):
            half_lives[part] = span if span > 10 * SAME_TIME else min(half_lives[part - 1], 1) / 4
        return half_lives


def never_fading() -> Array:
    """The half-lives of events without a time."""
    return np.full(len(PARTS[POPULAR]), np.inf)


def pull_in_stray_times(users: Events, items: Events, pace: Pace) -> int:
    """A few dates far in the future would make all else long ago. They count as the last ordinary
    one. Returns their number."""
    earlier, late = pace.quantiles(np.array([0.75, 0.999]))
    is_ordinary = users.time <= (2 * late - earlier if late > earlier else np.inf)
    last = users.group.max(np.max(users.time, where=is_ordinary, initial=0.0))
    for times in (users.time, items.time, pace.rising):
        np.minimum(times, last, out=times)
    return int(users.group.sum((~is_ordinary).sum()))


def hold_out_future(users: Events, items: Events, pace: Pace) -> None:
    """The last stretch of all events. Of a sample of the users also the random events that staging
    marked, and their own last events unless they go on in that stretch."""
    share = min(_LAST_SHARE, _MOST_IN_STRETCH / pace.events)
    split = last_share(share, quantiles=pace.quantiles, last=pace.end, resolution=2 * SAME_TIME)
    split = split or TimeSplit(np.inf)
    rules = _own_rules(users, split)

    def hold(events: Events, rows: slice, of_users: Array) -> None:
        is_asked, own_start = of_users.T
        time = events.time[rows]
        at_random = events.held_out[rows] & (is_asked > 0)
        events.held_out[rows] = at_random | split.holds_out(time) | (time >= own_start)

    for levels, rows, level in users.parts():
        hold(users, rows, rules[levels][level])
    for segment in items.segments:
        hold(items, segment.rows, segment.route.fetch(rules)[segment.route.inverse])


def _own_rules(users: Events, split: TimeSplit) -> Array:
    """(users, 2): whether each is in the sample, and the time from which its own events count as
    its last ones."""
    levels = users.table.block.levels
    asked = np.clip(levels / 3, _LEAST_ASKED, _MOST_ASKED)
    is_asked = draws(users.table.codes, "asked")[:, 0] < asked / levels
    firsts, stops = users.ends[:-1], users.ends[1:]
    last_count = np.maximum(np.round(_LAST_SHARE * (stops - firsts)), 1).astype(int)
    own_start = users.time[stops - last_count]
    has_last = is_asked & (own_start > users.time[firsts]) & split.trains_on(users.time[stops - 1])
    return np.column_stack([is_asked, np.where(has_last, own_start, np.inf)])
