"""What the tables remember of the events that are in use. `model/memory.py` gives the records."""

import numpy as np

from fastr_spark import kernels
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array
from fastr_spark.train.clicks.events import Events
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.routes import grouping, placed
from fastr_spark.train.stopping import tapered

_REACH, _FADE, _BACKWARDS = 10, 0.8, 0.5
"""Two events of a user are linked up to so many apart, a little less with each event between."""
_MOST_WINDOWS, _LEAST_WINDOWS = 1000, 200
"""An item's links are counted on a sample of about so many of its events: fewer in a large fit."""
_SHRINKAGE = 5.0
"""Events added to each item's count, so that one meeting of two rare items is no strong link."""


def last_time(users: Events) -> float:
    return float(users.group.max(np.max(users.time, where=users.used > 0, initial=0.0)))


def pasts(users: Events, slots: Array, before: Array | None = None) -> list[bytes | None]:
    """The cells of these users. Each may also have its held-out events `before` some time."""
    cells: list[bytes | None] = []
    for number, slot in enumerate(slots.tolist()):
        own = slice(users.ends[slot], users.ends[slot + 1])
        known = users.used[own] > 0
        if before is not None:
            known |= (users.time[own] < before[number]) & (users.strength[own] > 0)
        rows = own.start + np.flatnonzero(known)[-memory.MOST_EVENTS :]
        events = np.empty(len(rows), memory.EVENT)
        events["time"], events["item"] = users.time[rows], users.partner[rows]
        events["strength"] = users.strength[rows]
        cells.append(events.tobytes())
    return cells


def events_of_all_items(items: Events) -> Array:
    """(all items,), by code."""
    counts = np.zeros(items.table.block.levels)
    for levels, rows, level in items.parts():
        codes = items.table.codes[levels]
        counts[codes] = np.bincount(level, items.used[rows] > 0, len(codes))
    return items.group.sum(counts)


def item_records(
    users: Events, items: Events, half_lives: Array, with_links: bool, folder: str
) -> Array:
    """One for each of this rank's items."""
    records = memory.blank_items(len(items.table.codes))
    for levels, rows, level in items.parts():
        strength = items.strength[rows] * (items.used[rows] > 0)
        records["counts"][levels] = memory.logged_counts(
            level,
            items.partner[rows],
            items.time[rows],
            strength,
            half_lives,
            levels.stop - levels.start,
        )
    if with_links:
        records["sources"], records["links"] = _links(users, items, Scratch(folder))
    return records


def _links(users: Events, items: Events, scratch: Scratch) -> tuple[Array, Array]:
    """For each item, those that lead to it most: their meetings over the root of both counts."""
    group, codes, counts = users.group, items.table.codes, events_of_all_items(items)
    most = tapered(_MOST_WINDOWS, _LEAST_WINDOWS, int(counts.sum()) + 1)
    rates = np.minimum(most / np.maximum(counts, 1), 1)
    room = np.minimum(counts[codes], 1.25 * most).astype(np.int64)
    bounds = np.concatenate([[0], room.cumsum()])
    windows, cursors = scratch.zeros((int(bounds[-1]), 2 * _REACH), np.int32), bounds[:-1].copy()
    for levels, rows, level in users.parts():
        used = np.flatnonzero(users.used[rows])
        item, level = users.partner[rows][used], levels.start + level[used]
        # Each turn of a user counts apart, since one user may bring most of an item's events.
        turn = np.arange(len(used)) - np.searchsorted(level, level)
        draw = (users.pair_draws(level, rows.start + used, "links") + turn * 0.618034) % 1
        found = _windows(item, level, np.flatnonzero(draw < rates[item]))
        places, counts_to = grouping(found[:, 0] % group.size, group.size)
        found = group.exchange(placed(found, places), counts_to, group.counts_from(counts_to))
        slots, positions = found[:, 0] // group.size, np.empty(len(found), np.int64)
        kernels.claim_positions(slots, cursors, positions)
        fits = positions < bounds[slots + 1]
        windows[positions[fits]] = found[fits, 1:]
    fading = _FADE ** np.arange(_REACH)
    nearness = np.concatenate([fading, _BACKWARDS * fading]).astype(np.float32)
    scales = ((counts + _SHRINKAGE) ** -0.5).astype(np.float32)
    shape = len(codes), memory.LINKS
    sources, links = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    kernels.strongest_links(bounds, windows, nearness, codes, scales, sources, links)
    return sources, links * (scales / rates)[codes, None]


def _windows(item: Array, level: Array, chosen: Array) -> Array:
    """For each chosen row: its item, and then 1 more than the codes of the user's items before it
    and after it, nearest first. Where there is none, 0."""
    found = np.empty((len(chosen), 1 + 2 * _REACH), np.int32)
    found[:, 0], own = item[chosen], level[chosen]
    item, level = np.pad(item + 1, _REACH), np.pad(level, _REACH, constant_values=-1)
    for column, step in enumerate([*range(-1, -_REACH - 1, -1), *range(1, _REACH + 1)], 1):
        rows = chosen + (_REACH + step)
        found[:, column] = item[rows] * (level[rows] == own)
    return found
