"""Whole steps for the level effects and contrasts that lie far from their start.

Under a log link, a level of zeros beside levels of millions has a long way to go, on a gradient
that keeps shrinking. The others' noise would halve Adam's step long before it got there.
"""

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Constant, Contrasts
from fastr_spark.model.layout import GLOBAL, Side
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.parallel.design import Lookup, row_weights
from fastr_spark.train.parallel.module import AdditiveModel

_MOST_STEPS = 30
_FAR = 0.95
_SURE = 3.0


def head_start(state: AdditiveModel, feed: Feed) -> None:
    if state.spec.response.mean.link != "log":
        return
    for side, *factors in state.spec.sides.values():
        grouping = isinstance(side.effect.basis, Constant if side.term.keys else Contrasts)
        if factors or not grouping or side.term.parameter != MEAN:
            continue
        for _ in range(_MOST_STEPS):
            score, information = _sums(state, feed, side)
            far = np.abs(score) > np.maximum(_FAR * information, _SURE * np.sqrt(information))
            if not state.group.max(far.any()):
                break
            if side.block == GLOBAL:
                state.replicated[side.columns] += far * np.sign(score)
            else:
                state.tables[side.block].weights[:, side.start] += far * np.sign(score)


def _sums(state: AdditiveModel, feed: Feed, side: Side) -> Array:
    """(2, groups): the score and the information of each contrast, or of this rank's levels."""
    keyed = side.block != GLOBAL
    sums = np.zeros((len(state.tables[side.block].codes) if keyed else side.effect.width, 2))
    for batch in feed.batches():
        lookup = Lookup(state.design, batch).fetch()
        chunk = lookup.whole()
        scored = state.design.distribution(chunk).score(MEAN, chunk.label)
        parts = [each * row_weights(batch, with_held_out=False) for each in scored]
        if keyed:
            route = lookup.routes[side.block]
            route.add(np.stack([route.totals(each) for each in parts], axis=1), sums)
        else:
            slot = state.design.slots[side.effect.basis].start
            index, value = chunk.index[slot].astype(np.intp), chunk.value[slot]
            sums += np.stack(
                [np.bincount(index, each * value, len(sums)) for each in parts], axis=1
            )
    return (sums if keyed else state.group.sum(sums)).T
