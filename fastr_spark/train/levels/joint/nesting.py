"""Which keys lie within which, as rooms do within schools."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import combinations
from typing import TypeAlias

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import Batch, Feed
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.parallel.tables import Table

Nesting: TypeAlias = dict[tuple[str, str], Array]
"""By inner and outer key: the outer code of each of this rank's inner levels."""


def _finest_first(tables: Mapping[str, Table]) -> list[str]:
    return sorted(tables, key=lambda name: -tables[name].block.levels)


def find_nesting(feed: Feed, tables: Mapping[str, Table]) -> Nesting:
    """One pass at most. Crossed keys give themselves away in the first batch."""
    found = {
        (inner, outer): np.full(len(tables[inner].codes), -1, np.int32)
        for inner, outer in combinations(_finest_first(tables), 2)
    }
    if not found:
        return found
    with closing(feed.batches()) as batches:
        for batch in batches:
            for (inner, outer), known in list(found.items()):
                if not _may_nest(feed, batch, tables[inner], outer, known):
                    del found[inner, outer]
            if not found:
                break
    return found


def lies_within(feed: Feed, inner: Table, outer: str) -> bool:
    """Whether each level has one value of a staged column of codes."""
    known = np.full(len(inner.codes), -1, np.int32)
    with closing(feed.batches()) as batches:
        return all(_may_nest(feed, batch, inner, outer, known) for batch in batches)


def _may_nest(feed: Feed, batch: Batch, inner: Table, outer: str, known: Array) -> bool:
    """`known` gains the outer codes that this batch shows."""
    route = Route(batch[inner.block.name], inner.block.levels, feed.group)
    here = np.zeros(route.count, np.int32)
    here[route.inverse] = batch[outer]
    told = route.send(here)
    known[route.slots] = np.where(known[route.slots] < 0, told, known[route.slots])
    differ = (here[route.inverse] != batch[outer]).any() or (known[route.slots] != told).any()
    return not feed.group.max(differ)


def chains_of(tables: Mapping[str, Table], nesting: Nesting) -> list[Sequence[str]]:
    """Runs of keys, each within the next. The run with the most weights comes first."""
    chains: list[list[str]] = []
    for name in _finest_first(tables):
        inside = [chain for chain in chains if (chain[-1], name) in nesting]
        if inside:
            inside[0].append(name)
        else:
            chains.append([name])
    sizes = {name: table.block.levels * table.block.width for name, table in tables.items()}
    return sorted(chains, key=lambda chain: -sum(map(sizes.__getitem__, chain)))
