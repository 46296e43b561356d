"""Level features for prior means: the user's attributes, and who met whom.

A key's features are a constant, its attributes' columns, and for each implicit partner a log
count and singular vectors. All but the constant are centred over the levels.
"""

import numpy as np
from scipy import sparse

from fastr_spark import switches
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Basis
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.level_noise import level_noise
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.parallel.categories import WideAttribute
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.parallel.tables import Table

SINGULAR_VECTORS = 20
_SPARE_VECTORS = 12
_POWER_PASSES = 16


def implicit_pairs(spec: ModelSpec) -> list[tuple[str, str]]:
    """The pairs of tables that meet in an implicit term: its first with each other one."""
    pairs = [
        (sides[0].block, other.block)
        for sides in spec.sides.values()
        if sides[0].term.implicit
        for other in sides[1:]
    ]
    return list(dict.fromkeys(pairs))


def build_features(
    feed: Feed, state: AdditiveModel, seed: int, with_held_out: bool
) -> dict[str, Array]:
    """Fill the tables' features. Returns, by table, those of a level that was never seen."""
    described = [name for name, table in state.tables.items() if table.block.described_sides]
    parts: dict[str, list[Array]] = {name: [] for name in described}
    unseen = {}
    for name in parts:
        table = state.tables[name]
        if table.block.attributes:
            parts[name].append(_attribute_means(feed, table, with_held_out))
            table.wide = _wide_attributes(feed, table)
    for pair in implicit_pairs(state.spec):
        tables = [state.tables[name] for name in pair]
        vectors = _singular_vectors(feed, tables, seed, with_held_out)
        for table, each in zip(tables, vectors, strict=True):
            log_count = np.log1p(table.training_weight)[:, None]
            parts[table.block.name] += [log_count, each]
    for name, blocks in parts.items():
        table = state.tables[name]
        raw = np.concatenate(blocks, axis=1)
        seen = table.training_weight > 0
        total, levels = state.group.sum_all(raw[seen].sum(axis=0), seen.sum())
        centre = total / levels
        table.features = np.column_stack([np.ones(len(raw)), raw - centre]).astype(np.float32)
        is_dense = np.ones(len(centre) + 1 + sum(e.members.shape[1] for e in table.wide), bool)
        for attribute in table.wide:
            is_dense[attribute.rows] = False
        table.dense = np.flatnonzero(is_dense)
        table.feature_weights = np.zeros((len(is_dense), table.block.width))
        # Scoring adds a new level's attributes. Whom it will meet is unknown, not nobody, so in
        # that it is the mean level.
        attributes = table.dense[1:] <= sum(basis.size for basis in table.block.attributes)
        unseen[name] = np.zeros(len(is_dense))
        unseen[name][table.dense] = np.concatenate([[1.0], np.where(attributes, -centre, 0)])
    return unseen


def _is_wide(basis: Basis) -> bool:
    return basis.size > switches.DENSE_CATEGORIES


def _wide_attributes(feed: Feed, table: Table) -> list[WideAttribute]:
    """A level whose rows disagree gets the last of their categories, in the order of the names."""
    bases, found = table.block.attributes, []
    for basis, end in zip(bases, 1 + np.cumsum([each.size for each in bases]), strict=True):
        if _is_wide(basis):
            categories = np.full(len(table.codes), -1, np.int32)
            for batch in feed.batches():
                route = Route(batch[table.block.name], table.block.levels, feed.group)
                own = np.full(route.count, -1, np.int32)
                np.maximum.at(own, route.inverse, batch[basis.inputs[0].name].astype(np.int32))
                np.maximum.at(categories, route.slots, route.send(own))
            found.append(WideAttribute.of(slice(int(end) - basis.size, int(end)), categories))
    return found


def _attribute_means(feed: Feed, table: Table, with_held_out: bool) -> Array:
    """(levels, columns): each attribute's basis, averaged over a level's rows."""
    bases = [each for each in table.block.attributes if not _is_wide(each)]
    sums = np.zeros((len(table.codes), sum(basis.size for basis in bases)))
    for batch in feed.batches() if bases else ():
        route = Route(batch[table.block.name], table.block.levels, feed.group)
        weights, totals = row_weights(batch, with_held_out), []
        for basis in bases:
            index, value = basis.evaluate(batch, len(weights))
            cells = route.inverse.astype(np.int64) * basis.size + index[0]
            total = np.bincount(cells, value[0] * weights, route.count * basis.size)
            totals.append(total.reshape(route.count, basis.size))
        route.add(np.concatenate(totals, axis=1, dtype=np.float64), sums)
    return sums / np.maximum(table.training_weight, 1e-300)[:, None]


def _singular_vectors(
    feed: Feed, tables: list[Table], seed: int, with_held_out: bool
) -> list[Array]:
    """A randomised SVD of the degree-normalised matrix of meetings, by subspace iteration."""
    group, width = feed.group, SINGULAR_VECTORS + _SPARE_VECTORS
    # Adding the mean degree keeps a few rare levels from taking a whole vector for themselves.
    degrees = [table.training_weight for table in tables]
    means = [
        group.sum(each.sum()) / t.block.levels for each, t in zip(degrees, tables, strict=True)
    ]
    scales = [(each + mean)[:, None] ** -0.5 for each, mean in zip(degrees, means, strict=True)]

    def times_matrix(vectors: Array, source: int) -> Array:
        target = 1 - source
        scaled = (vectors * scales[source]).astype(np.float32)
        result = np.zeros((len(tables[target].codes), width))
        for batch in feed.batches():
            routes = [Route(batch[t.block.name], t.block.levels, group) for t in tables]
            weights = row_weights(batch, with_held_out).astype(np.float32)
            cells = routes[target].inverse, routes[source].inverse
            meetings = sparse.coo_array(
                (weights, cells), (routes[target].count, routes[source].count)
            )
            routes[target].add((meetings @ routes[source].fetch(scaled)).astype(np.float64), result)
        return result * scales[target]

    def orthonormal(vectors: Array) -> tuple[Array, Array]:
        squares, axes = np.linalg.eigh(group.sum(vectors.T @ vectors))
        squares, axes = squares[::-1], axes[:, ::-1]
        lengths = np.sqrt(np.where(squares > 1e-9, squares, np.inf))
        return vectors @ (axes / lengths), axes

    first = level_noise(tables[0].codes, width, seed, "implicit").astype(np.float64)
    for _ in range(_POWER_PASSES // 2):
        second, _ = orthonormal(times_matrix(first, 0))
        first, axes = orthonormal(times_matrix(second, 1))
    found = [first, second @ axes]
    return [
        vectors[:, :SINGULAR_VECTORS] * np.sqrt(table.block.levels)
        for vectors, table in zip(found, tables, strict=True)
    ]
