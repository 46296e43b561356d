"""A start for the factors of large, dense data: the leading singular vectors of the residuals.

Factors that start at random spend their first sweeps on finding those. A power iteration does the
same at a small part of the cost, since it forms and inverts no matrix for a level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fastr_spark import kernels, switches
from fastr_spark.model.arrays import LABEL, OFFSET, Array
from fastr_spark.model.layout import ModelSpec, Side
from fastr_spark.model.level_noise import level_noise
from fastr_spark.train.feed.batches import Batch, Feed
from fastr_spark.train.levels.joint.scratch import Scratch
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.parallel.tables import Table

_TURNS = 6
_DAMPING_ROWS = 10.0
_LEAST_LEVELS_A_DIMENSION = 4
# In the label's standard deviations. Else a few outliers would take the leading directions.
_MOST_RESIDUAL = 4.0
# Long segments send each level's vector less often, while the vectors that they meet are few.
_LONG_SEGMENT_ROWS, _FEW_LEVELS = 1 << 21, 1 << 19


def leading_directions(
    feed: Feed, state: AdditiveModel, seed: int, folder: str
) -> dict[Side, Array]:
    """(own levels, dim) for each side that is solved second, with a mean square of 1 over the rows.

    It is empty for a model that such a start does not suit. Every rank must call it.
    """
    terms = _suited_terms(state.spec, feed.total_rows)
    if not terms:
        return {}
    tables = [state.tables[side.block] for side in terms[0]]
    residuals = _Residuals(feed, tables, state.spec.response.mean.unit, Scratch(folder))
    ends = np.cumsum([second.term.dim for _, second in terms])
    vectors = level_noise(tables[1].codes, int(ends[-1]), seed, "leading")
    for _ in range(_TURNS):
        vectors = residuals.means(residuals.means(vectors, into=0), into=1)
        vectors = _orthonormal(vectors, residuals.rows[1], state)
    parts = np.split(vectors, ends[:-1], axis=1)
    return {second: part for (_, second), part in zip(terms, parts, strict=True)}


def _suited_terms(spec: ModelSpec, rows: int) -> list[list[Side]]:
    """The sides of all factor terms in the order of solving, with the constant terms first."""
    order = list(spec.tables)
    terms = [
        sorted(sides, key=lambda side: order.index(side.block))
        for sides in spec.sides.values()
        if sides[0].term.factorized
    ]
    keys = {tuple(side.block for side in sides) for sides in terms}
    is_large_and_dense = rows > max(switches.LEADING_START_ROWS, spec.level_weights)
    if not (is_large_and_dense and spec.is_quadratic and len(keys) == 1):
        return []
    blocks = [spec.tables[name] for name in keys.pop()]
    fewest = _LEAST_LEVELS_A_DIMENSION * sum(sides[0].term.dim for sides in terms)
    if len(blocks) != 2 or any(each.described_sides or each.levels < fewest for each in blocks):
        return []
    return sorted(terms, key=lambda sides: bool(sides[0].term.smooth))


def _orthonormal(vectors: Array, rows: Array, state: AdditiveModel) -> Array:
    """By Gram and Schmidt, so that the first columns tend to the largest directions."""
    gram, total = state.group.sum_all(vectors.T @ (vectors * rows), rows.sum())
    gram = gram / total + (1e-9 * np.trace(gram) / total + 1e-300) * np.eye(len(gram))
    return np.asarray(vectors @ linalg.inv(linalg.cholesky(gram)))


@dataclass
class _Segment:
    routes: list[Route]
    places: Array
    """(2, rows): the `inverse` of both routes."""
    values: Array
    """(rows,): the weighted residuals."""


class _Residuals:
    """The sparse matrix, by two keys, of what their levels' means leave of the labels."""

    def __init__(self, feed: Feed, tables: Sequence[Table], unit: float, scratch: Scratch) -> None:
        self.group, self.tables = feed.group, tables
        if sum(each.block.levels for each in tables) <= _FEW_LEVELS:
            feed = feed.in_batches_of(_LONG_SEGMENT_ROWS)
        self.rows = [np.full((len(each.codes), 1), _DAMPING_ROWS) for each in tables]
        """For each key (own levels, 1): their weight, with a little added."""
        self.segments: list[_Segment] = []
        weights = []
        for batch in feed.batches():
            weights.append(scratch.keep(row_weights(batch, with_held_out=False).astype(np.float32)))
            self.segments.append(self._segment(batch, weights[-1], scratch))
        self._centre(weights)
        for segment, weight in zip(self.segments, weights, strict=True):
            most = _MOST_RESIDUAL * unit * weight
            segment.values[:] = np.clip(segment.values, -most, most) / unit
        self.ones = np.ones((2, max(map(len, weights))), np.float32)

    def _segment(self, batch: Batch, weights: Array, scratch: Scratch) -> _Segment:
        routes = [Route(batch[t.block.name], t.block.levels, self.group) for t in self.tables]
        places = scratch.keep(np.stack([route.inverse for route in routes]))
        for route, rows in zip(routes, self.rows, strict=True):
            route.add(route.totals(weights)[:, None], rows)
        routes[0].inverse, routes[1].inverse = places
        return _Segment(
            routes, places, scratch.keep(weights * (batch[LABEL] - batch.get(OFFSET, 0)))
        )

    def _centre(self, weights: Sequence[Array]) -> None:
        """Takes off the overall mean, and then the damped means of the second and the first key."""
        pairs = list(zip(self.segments, weights, strict=True))
        sums = [(segment.values.sum(dtype=float), w.sum(dtype=float)) for segment, w in pairs]
        labels, total = self.group.sum(np.sum(sums, axis=0))
        for segment, weight in pairs:
            segment.values -= np.float32(labels / total) * weight
        for key in (1, 0):
            totals = np.zeros_like(self.rows[key])
            for segment in self.segments:
                route = segment.routes[key]
                route.add(route.totals(segment.values)[:, None], totals)
            means = (totals / self.rows[key])[:, 0].astype(np.float32)
            for segment, weight in pairs:
                route = segment.routes[key]
                segment.values -= route.fetch(means).take(route.inverse) * weight

    def means(self, vectors: Array, *, into: int) -> Array:
        """For each own level of one key: the mean of the residuals times the other's `vectors`."""
        found = np.zeros((len(self.rows[into]), vectors.shape[1]), np.float32)
        reads, writes = np.array([[1 - into], [into]], np.uint32)
        for segment in self.segments:
            given = segment.routes[1 - into].fetch(vectors.astype(np.float32))
            sums = np.zeros((segment.routes[into].count, vectors.shape[1]), np.float32)
            kernels.add_normal_product(
                segment.places, self.ones, segment.values, reads, writes, given, sums
            )
            segment.routes[into].add(sums, found)
        return np.asarray(found / self.rows[into])
