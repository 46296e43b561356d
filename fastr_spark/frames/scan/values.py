"""Further scans, for the expressions and bases that ask more of a variable than its moments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add, or_

import numpy as np

from fastr_spark import switches
from fastr_spark.errors import DataError
from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import Expression, Variable
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.scan.rows import Rows, rows_of
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.expressions import evaluate
from fastr_spark.model.columns.profile import Moments, Spread, Values

_MOST_POINTS = 5_000


def find_statistic(scan: Scan, statistic: Expression) -> float:
    """The `mean`, `sd`, `min` or `max`, as R takes it: over all rows that have a value."""

    def of_part(part: Part) -> Spread:
        values = (evaluate(statistic.arguments[0], each) for each in part.sources({}))
        return reduce(add, (Spread.of(x, np.ones(len(x)), np.isfinite(x)) for x in values))

    found = scan.reduce(of_part, add)
    sd = (found.squares / max(found.weight - 1, 1)) ** 0.5
    statistics = {"mean": found.mean, "sd": sd, "min": found.low, "max": found.high}
    return float(statistics[statistic.function]) if found.weight else 0.0


def find_two_levels(scan: Scan, label: Expression) -> Expression:
    """A label of text, with its two levels in sorted order."""
    name = str(label.arguments[0].value)

    def of_part(part: Part) -> set[str]:
        found: set[str] = set()
        for source in part.sources({}):
            distinct = source.plain(name).values.drop_null().unique()
            found = set(sorted({*found, *distinct[:3].to_pylist()})[:3])
        return found

    levels = sorted(scan.reduce(of_part, or_), key=lambda each: (each.casefold(), each))
    if len(levels) != 2:
        seen = ", ".join(map(repr, levels[:3])) or "none"
        raise DataError(
            f"A label of text needs two values, and {name!r} has {seen}"
            f"{' or more' if len(levels) > 2 else ''}. Name the success, as in "
            f'I({quote(name)} == "yes") ~ x.'
        )
    texts = (Expression("text", value=each) for each in levels)
    return replace(label, arguments=(*label.arguments, *texts))


def find_values(
    scan: Scan, request: Request, number: Callable[[Rows], Array], moments: Moments, count: int
) -> Values:
    """Of all `count` training rows, or if the values are very many, of a sample of them."""

    def of_part(part: Part) -> tuple[Array | None, Array]:
        every: Array | None = np.zeros((3, 0))
        sample = np.zeros((3, 0))
        for rows in rows_of(part, request):
            values = number(rows)
            used = rows.training & ~np.isnan(values)
            lines = np.stack([values, rows.outcome.weight, np.ones(len(values))])
            every = _if_few(every, lines[:, used])
            drawn = rows.hash % -(-count // switches.DISTINCT_VALUES) == 0
            sample = _summed(sample, lines[:, used & drawn])
        return every, sample

    every, sample = scan.reduce(of_part, lambda a, b: (_if_few(a[0], b[0]), _summed(a[1], b[1])))
    ends = np.array([[moments.low, moments.high], [0, 0], [0, 0]])
    return Values(*_summed(ends, sample if every is None else every))


def _summed(*parts: Array) -> Array:
    """(3, distinct), from lines of values, weights and rows."""
    values, *amounts = np.hstack(parts)
    distinct, places = np.unique(values, return_inverse=True)
    return np.stack([distinct, *(np.bincount(places, each, len(distinct)) for each in amounts)])


def _if_few(one: Array | None, other: Array | None) -> Array | None:
    if one is None or other is None:
        return None
    both = _summed(one, other)
    return both if both.shape[1] <= switches.DISTINCT_VALUES else None


def find_points(scan: Scan, request: Request, pair: Sequence[Variable]) -> Array:
    """(points, 2): the distinct pairs, or a random part of them."""

    def least(one: Array, other: Array) -> Array:
        both = np.hstack([one, other])
        _, places = np.unique(xxhash64(both), return_index=True)
        return both[:, places[:_MOST_POINTS]]

    def of_part(part: Part) -> Array:
        pairs = (
            np.stack([*map(each.source.number, pair)])[:, each.training]
            for each in rows_of(part, request)
        )
        return reduce(least, pairs, np.zeros((2, 0)))

    return scan.reduce(of_part, least).T
