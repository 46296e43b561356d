"""Whether the rows link all levels of two fixed effects, as workers who move link firms."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.parallel.weights import Weights


def about_unlinked_levels(state: Weights, feed: Feed) -> list[str]:
    for one, other in combinations(state.spec.absorbed, 2):
        blocks = state.spec.tables[one.block], state.spec.tables[other.block]
        # A key such as year^region is meant to part the rows, and no row will cross its groups.
        if one.term.parameter != other.term.parameter or any(len(each.key) > 1 for each in blocks):
            continue
        if (groups := _linked_groups(*blocks, feed)) > 1:
            return [
                f"The levels of {one.term.label} and {other.term.label} fall into {groups:,} "
                "groups that no row links. The coefficients are sound. But fixed effects of two "
                "groups cannot be compared, and a prediction that takes one from each is "
                "arbitrary, whatever its band says. For those, make one key random, as (1 | g)."
            ]
    return []


def _linked_groups(one: Block, other: Block, feed: Feed) -> int:
    """Each level of the smaller key gets the greatest code among those that it is linked with."""
    few, many = sorted((one, other), key=lambda block: block.levels)
    partners = np.full(many.levels, -1, np.int32)
    leaders = np.arange(few.levels)
    for batch in feed.batches():
        codes, own = batch[many.name], batch[few.name]
        is_first = partners[codes] < 0
        partners[codes[is_first]] = own[is_first]
        leaders = _joined(leaders, own, partners[codes])
    is_met = partners >= 0
    leaders = _joined(leaders, partners[is_met], feed.group.max(partners)[is_met].astype(int))
    while True:
        greatest = feed.group.max(leaders).astype(int)
        if not feed.group.max(np.any(greatest != leaders)):
            return len(np.unique(leaders))
        leaders = _joined(leaders, leaders, greatest)


def _joined(leaders: Array, first: Array, second: Array) -> Array:
    """The leaders, once the groups of these pairs of levels are one."""
    first, second = leaders[first], leaders[second]
    is_new, size = first != second, len(leaders)
    if not is_new.any():
        return leaders
    links = sparse.coo_matrix(
        (np.ones(is_new.sum()), (first[is_new], second[is_new])), (size, size)
    )
    count, groups = csgraph.connected_components(links, directed=False)
    greatest = np.zeros(count, int)
    np.maximum.at(greatest, groups, np.arange(size))
    return np.asarray(greatest[groups[leaders]])
