"""The first pass: level counts, and the moments of each basis over the training rows."""

from dataclasses import dataclass

import numpy as np

from fastr_spark import kernels
from fastr_spark.errors import DataError
from fastr_spark.model.arrays import HELD_OUT, LABEL, OFFSET, Array, Columns
from fastr_spark.model.bases import Basis, Multiplied, Tensor
from fastr_spark.train.checks.collinearity import Dependence, UnpenalisedColumns
from fastr_spark.train.feed.batches import CHUNK_ROWS, Feed, length, select, slices
from fastr_spark.train.parallel.design import row_weights
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.routes import Route
from fastr_spark.train.ranges import Ranges


@dataclass(frozen=True)
class Survey:
    weight: float
    held_out_rows: int
    means: dict[Basis, Array]
    """(L,): the mean of each basis function."""
    grams: dict[Basis, Array]
    """(L, L): the mean of their products."""
    columns: Dependence
    observations: float
    """The rows as degrees of freedom count them: with their repeats, but not their trials."""
    rate: float
    """The mean label, under a log link for one unit of exposure."""
    ranges: dict[str, Array]
    """The model's arrays that say where each smooth of `s(x, by=f)` has rows."""

    @property
    def aliased(self) -> tuple[int, ...]:
        return self.columns.aliased


def survey(feed: Feed, state: AdditiveModel, with_held_out: bool) -> Survey:
    """Also fills each table's `counts` and `ranges`."""
    spec = state.spec
    bases = [effect.basis for effect in spec.effects if effect.term.penalised]
    bases += [basis.first for basis in bases if isinstance(basis, Multiplied)]
    if any(effect.term.shape.kind == "ti" for effect in spec.effects):
        tensors = [basis for basis in bases if isinstance(basis, Tensor)]
        bases += [margin for each in tensors for margin in (each.first, each.second)]
    sums = {basis: (np.zeros((basis.size, basis.size)), np.zeros(basis.size)) for basis in bases}
    columns, totals = UnpenalisedColumns(spec), np.zeros(6)
    # Where levels are few, counting them all is cheaper than finding those of each batch.
    whole = {
        n: np.zeros((2, b.levels))
        for n, b in spec.tables.items()
        if b.levels <= feed.batch_rows // 4
    }
    ranges = Ranges(state, list(whole))
    for batch in feed.batches():
        routes = {}
        weights = row_weights(batch, with_held_out)
        # As in mgcv, precision weights do not move a smooth's centre.
        repeats = weights if spec.weight_unit is None else (weights > 0).astype(float)
        logged = OFFSET in batch and spec.response.mean.link == "log"
        exposure = weights @ np.exp(batch[OFFSET], dtype=float) if logged else weights.sum()
        totals[:3] += weights.sum(), repeats.sum(), np.sum(batch.get(HELD_OUT, 0))
        totals[3:] += np.count_nonzero(weights), weights @ batch[LABEL], exposure
        for name, table in state.tables.items():
            levels = table.block.levels
            if name in whole:
                whole[name] += [np.bincount(batch[name], w, levels) for w in (None, weights)]
                continue
            route = routes[name] = Route(batch[name], levels, state.group)
            counts = [route.totals(np.ones(len(weights))), route.totals(weights)]
            route.add(np.stack(counts, axis=1), table.counts)
        ranges.add(batch, weights > 0, routes)
        for rows in slices(length(batch), CHUNK_ROWS):
            part = select(batch, rows)
            columns.add(part, weights[rows])
            for basis, (gram, mean) in sums.items():
                _add_moments(basis, part, weights[rows], repeats[rows], gram, mean)
    for name, counted in whole.items():
        state.tables[name].counts[:] = state.group.sum(counted).T[state.tables[name].codes]
    total, count, held_out, used, labels, exposures = state.group.sum(totals).tolist()
    if not total:
        raise DataError("validationFraction leaves no row to train on. Lower it.")
    means = {basis: state.group.sum(mean) / count for basis, (_, mean) in sums.items()}
    grams = {basis: state.group.sum(gram + gram.T) / total for basis, (gram, _) in sums.items()}
    observations = used if spec.response.family.takes_trials else count
    dependence = columns.dependence(state.group)
    rate = labels / exposures
    return Survey(
        total, int(held_out), means, grams, dependence, observations, rate, ranges.finish()
    )


def _add_moments(
    basis: Basis, columns: Columns, weights: Array, repeats: Array, gram: Array, mean: Array
) -> None:
    index, value = basis.evaluate(columns, len(weights))
    matrix = index.astype(np.uint32), value.astype(np.float32)
    kernels.add_half_gram(*matrix, weights, gram)
    kernels.add_transposed_product(*matrix, repeats, mean)
