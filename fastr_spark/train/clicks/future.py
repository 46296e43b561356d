"""Which events a fit with a time holds out, so that it is judged as it will be used."""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.memory import PARTS, POPULAR, SAME_TIME
from fastr_spark.train.clicks.events import Events, draws

_LAST_SHARE, _MOST_IN_STRETCH = 0.1, 200_000
_LEAST_ASKED, _MOST_ASKED = 1000, 4000
"""A third of the users is asked within these limits. The trials lack what they hold out."""
_HALVINGS = 40


def times_before(events: Events, shares: Array) -> Array:
    """The earliest times after which at most these shares of the events lie."""
    rising, group = np.sort(events.time), events.group
    wanted = (1 - shares) * group.sum(len(rising))
    low, high = np.full(len(shares), -SAME_TIME), np.full(len(shares), 1 + SAME_TIME)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_enough = group.sum(np.searchsorted(rising, middle, "right")) >= wanted
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high


def pull_in_stray_times(users: Events, items: Events) -> int:
    """A few dates far in the future would make all else long ago. They count as the last ordinary
    one. Returns their number."""
    earlier, late = times_before(users, np.array([0.25, 0.001]))
    is_ordinary = users.time <= (2 * late - earlier if late > earlier else np.inf)
    last = users.group.max(np.max(users.time, where=is_ordinary, initial=0.0))
    for each in (users, items):
        np.minimum(each.time, last, out=each.time)
    return int(users.group.sum((~is_ordinary).sum()))


def _end(events: Events) -> float:
    return float(events.group.max(events.time.max(initial=0.0)))


def half_lives(events: Events) -> Array:
    """No fading, and then the time that the last 4th, 16th, 64th and 256th of the events took.
    So they suit the pace of the data, and an old stray date does not move them."""
    found = np.full(len(PARTS[POPULAR]), np.inf)
    if events.is_timed:
        spans = _end(events) - times_before(events, 0.25 ** np.arange(1, len(found)))
        for number, span in enumerate(spans, 1):
            found[number] = span if span > 10 * SAME_TIME else min(found[number - 1], 1) / 4
    return found


def hold_out_future(users: Events, items: Events) -> None:
    """The last stretch of all events. Of a sample of the users also the random events that staging
    marked, and their own last events unless they go on in that stretch."""
    group, table = users.group, users.table
    share = min(_LAST_SHARE, _MOST_IN_STRETCH / float(group.sum(len(users.time))))
    start, half = times_before(users, np.array([share, 0.5])).tolist()
    # Many events may share the last time, as those of a last month do.
    just_before = _end(users) - 2 * SAME_TIME
    start = min(start, just_before) if half < just_before else np.inf
    start = start if group.sum((users.time > start).sum()) else np.inf
    firsts, stops = users.ends[:-1], users.ends[1:]
    own = users.time[stops - np.maximum(np.round(_LAST_SHARE * (stops - firsts)), 1).astype(int)]
    asked = np.clip(table.block.levels / 3, _LEAST_ASKED, _MOST_ASKED)
    is_asked = draws(table.codes, "asked")[:, 0] < asked / table.block.levels
    has_last = is_asked & (own > users.time[firsts]) & (users.time[stops - 1] <= start)
    rules = np.column_stack([is_asked, np.where(has_last, own, np.inf)])

    def hold(events: Events, rows: slice, of_users: Array) -> None:
        time, marked = events.time[rows], events.held_out[rows] & (of_users[:, 0] > 0)
        events.held_out[rows] = marked | (time > start) | (time >= of_users[:, 1])

    for levels, rows, level in users.parts():
        hold(users, rows, rules[levels][level])
    for segment in items.segments:
        hold(items, segment.rows, segment.route.fetch(rules)[segment.route.inverse])
