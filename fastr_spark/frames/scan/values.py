"""The distinct values of a variable, or of two, for the bases that ask for them."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from fastr_spark.formula.terms import Variable
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.scan.source import ArrowSource
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.profile import Moments, Values

_MOST_VALUES, _MOST_POINTS = 50_000, 5_000


def find_values(
    scan: Scan, number: Callable[[ArrowSource], Array], moments: Moments, count: int
) -> Values:
    """Of all `count` training rows, or if the values are very many, of a sample of them."""

    def of_part(part: Part) -> tuple[Array | None, Array]:
        every: Array | None = np.zeros((3, 0))
        sample = np.zeros((3, 0))
        for source in part.sources():
            values = number(source)
            rows = source.training & ~np.isnan(values)
            lines = np.stack([values, source.outcome.weight, np.ones(len(values))])
            every = _if_few(every, lines[:, rows])
            drawn = source.hash % -(-count // _MOST_VALUES) == 0
            sample = _summed(sample, lines[:, rows & drawn])
        return every, sample

    everything, samples = zip(*scan.map(of_part), strict=True)
    found = reduce(_if_few, everything)
    ends = np.array([[moments.low, moments.high], [0, 0], [0, 0]])
    return Values(*_summed(ends, *(samples if found is None else [found])))


def _summed(*parts: Array) -> Array:
    """(3, distinct), from lines of values, weights and rows."""
    values, *amounts = np.hstack(parts)
    distinct, places = np.unique(values, return_inverse=True)
    return np.stack([distinct, *(np.bincount(places, each, len(distinct)) for each in amounts)])


def _if_few(one: Array | None, other: Array | None) -> Array | None:
    if one is None or other is None:
        return None
    both = _summed(one, other)
    return both if both.shape[1] <= _MOST_VALUES else None


def find_points(scan: Scan, pair: Sequence[Variable]) -> Array:
    """(points, 2): the distinct pairs, or a random part of them."""

    def least(one: Array, other: Array) -> Array:
        both = np.hstack([one, other])
        _, places = np.unique(xxhash64(both), return_index=True)
        return both[:, places[:_MOST_POINTS]]

    def of_part(part: Part) -> Array:
        pairs = (np.stack([*map(each.number, pair)])[:, each.training] for each in part.sources())
        return reduce(least, pairs, np.zeros((2, 0)))

    return reduce(least, scan.map(of_part)).T
