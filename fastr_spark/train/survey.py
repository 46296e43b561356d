"""The first pass: level counts, and the moments of each basis over the training rows."""

from dataclasses import dataclass

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases import Basis, Multiplied
from fastr_spark.train.feed.batches import Feed, length, select, slices
from fastr_spark.train.parallel.design import CHUNK_ROWS, row_weights
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.routes import Route


@dataclass(frozen=True)
class Survey:
    weight: float
    means: dict[Basis, Array]
    """(L,): the mean of each basis function."""
    grams: dict[Basis, Array]
    """(L, L): the mean of their products."""


def survey(feed: Feed, state: AdditiveModel, with_held_out: bool) -> Survey:
    """Also fills each table's `counts`."""
    bases = [effect.basis for effect in state.spec.effects if effect.term.penalised]
    bases += [basis.first for basis in bases if isinstance(basis, Multiplied)]
    sums = {basis: (np.zeros((basis.size, basis.size)), np.zeros(basis.size)) for basis in bases}
    total = 0.0
    for batch in feed.batches():
        weights = row_weights(batch, with_held_out)
        total += weights.sum()
        for name, table in state.tables.items():
            route = Route(batch[name], table.block.levels, state.group)
            counts = [route.totals(np.ones(len(weights))), route.totals(weights)]
            route.add(np.stack(counts, axis=1), table.counts)
        for rows in slices(length(batch), CHUNK_ROWS):
            for basis, (gram, mean) in sums.items():
                _add_moments(basis, select(batch, rows), weights[rows], gram, mean)
    total = float(state.group.sum(total))
    means = {basis: state.group.sum(mean) / total for basis, (_, mean) in sums.items()}
    grams = {basis: state.group.sum(gram + gram.T) / total for basis, (gram, _) in sums.items()}
    return Survey(total, means, grams)


def _add_moments(basis: Basis, columns: Columns, weights: Array, gram: Array, mean: Array) -> None:
    index, value = basis.evaluate(columns, len(weights))
    root = np.sqrt(weights).astype(np.float32)
    kernels.add_global_system(
        index.astype(np.uint32), value.astype(np.float32), root, root, gram, mean
    )
