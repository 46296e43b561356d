"""New levels' weights with all others held still, by the pass that training takes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fastr_spark.disks import scratch_folder
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import OFFSET, WEIGHT, Array, Columns
from fastr_spark.model.averaging import Averaging
from fastr_spark.model.bases import Multiplied
from fastr_spark.model.common_trend import Move
from fastr_spark.model.estimates import (
    COUPLINGS,
    COVARIANCES,
    FACTOR_VARIANCES,
    RANGES,
    WEIGHTS,
    Estimates,
)
from fastr_spark.model.layout import Block
from fastr_spark.model.penalties import FLOOR, free_directions, penalties_of, with_constraints
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.ranges import ranges_of
from fastr_spark.train.feed.batches import Batch, Feed
from fastr_spark.train.levels import plan
from fastr_spark.train.levels.global_system import GlobalPrior
from fastr_spark.train.likelihood import NO_CORRECTIONS
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.module import AdditiveModel

_MOST_STEPS, _SETTLED = 30, 1e-4
_NO_WEIGHT = 1e-20


@dataclass(frozen=True)
class _StoredPrior:
    """A level's prior, from a fitted model's penalty weights."""

    precision: Array
    constraints: Array
    sides = ()

    @classmethod
    def of(cls, estimates: Estimates, block: Block) -> "_StoredPrior":
        matrices, constraints = [], []
        for side in block.sides:
            effect = side.effect
            smooth = effect.basis.first if isinstance(effect.basis, Multiplied) else effect.basis
            mean = estimates.arrays.get(f"means/{side.term.label}", np.zeros(0))
            if side.term.smooth and not len(mean):  # Format 1 did not keep the rows' own.
                mean = smooth.dense(smooth.grid()).mean(axis=0)
            weighted = zip(
                estimates.precisions[side.name], penalties_of(effect, mean), strict=False
            )
            matrices.append(
                sum((w * each.matrix for w, each in weighted), FLOOR * np.eye(effect.width))
            )
            constraints.append(mean[None] if effect.centred else np.zeros((0, effect.width)))
        matrix = linalg.block_diag(*matrices)
        for bar in {side.term.bar for side in block.sides if side.term.correlated}:
            tied = [side.start for side in block.sides if side.term.bar == bar]
            own, covariances = (
                np.ix_(tied, tied),
                estimates.arrays[f"{block.name}/prior_covariances"],
            )
            matrix[own] = np.linalg.inv(covariances[block.pair_positions[own]])
        prior = cls(matrix, linalg.block_diag(*constraints))
        return prior._widened(Move.stored(estimates.arrays, block), block.linear_width)

    def _widened(self, move: Move, width: int) -> "_StoredPrior":
        """The first `width` weights have taken over what factors gave beside an average partner."""
        if not move.mixing.size:
            return self
        linear, precision = slice(width), self.precision.copy()
        free = free_directions(self.constraints[self.constraints[:, linear].any(axis=1), linear])
        covariance = free.T @ move.covariance(self.covariance())[linear, linear] @ free
        precision[linear, linear] = free @ np.linalg.inv(covariance) @ free.T
        return replace(self, precision=precision)

    def matrix(self) -> Array:
        return self.precision

    def covariance(self) -> Array:
        free = free_directions(self.constraints)
        return free @ np.linalg.inv(free.T @ self.precision @ free) @ free.T

    def bordered(self) -> Array:
        return with_constraints(self.precision, self.constraints)


def solve_levels(predictor: Predictor, name: str, ends: Array, staged: Columns) -> dict[str, Array]:
    """The cells of their rows in the table `name`.

    `staged` has the rows as training reads them. They come sorted: level i has those from `ends[i]`
    to `ends[i + 1]`.
    """
    state, estimates = _held_model(predictor, name, ends), predictor.estimates
    table, rows = state.tables[name], np.arange(predictor.rows, dtype=np.int32)
    columns: Batch = {column: values.astype(np.float32) for column, values in staged.items()}
    # Such as a row with a category that the model does not know.
    own = replace(predictor.levels[name], unseen=np.zeros(predictor.rows, bool))
    predictor.levels = {**predictor.levels, name: own}  # A new fixed effect has no prediction yet.
    known = np.isfinite(predictor.distribution(staged.get(OFFSET)).predictors[MEAN])
    columns[WEIGHT] = np.where(known, staged.get(WEIGHT, 1), _NO_WEIGHT).astype(np.float32)
    columns |= dict.fromkeys(state.tables, rows)
    columns[name] = np.repeat(rows[: len(ends) - 1], np.diff(ends))
    dtypes = {column: values.dtype.name for column, values in columns.items()}
    feed = Feed([], dtypes, state.group, predictor.rows, columns)
    with scratch_folder() as scratch:
        only = plan.level_pass(
            state.design, feed, table, _StoredPrior.of(estimates, table.block), scratch
        )
        assert only.levels is not None
        only.levels.spread_share[:] = 1  # No new level can turn the other side's frame.
        for _ in range(1 if state.spec.is_quadratic else _MOST_STEPS):
            before, tally = table.weights.copy(), only.gather(True, NO_CORRECTIONS)
            only.step(tally, GlobalPrior.known(len(state.replicated)), may_overshoot=False)
            state.constants.update(estimates.constants)
            if np.abs(table.weights - before).max() < _SETTLED:
                break
        only.close()
    cells = {FACTOR_VARIANCES: table.factor_variances, COVARIANCES: table.covariances}
    if not estimates.has_errors:
        cells = {column: values[:, :0] for column, values in cells.items()}
    ranges = ranges_of(len(ends) - 1, columns[name], table.block.ranged, columns)
    averaging = Averaging.stored(estimates.arrays, state.spec.tables)
    coupled = averaging.keys[name].cell_width if averaging and name in averaging.keys else 0
    return {
        WEIGHTS: table.weights,
        **cells,
        RANGES: ranges,
        COUPLINGS: np.zeros((len(ranges), coupled)),
    }


def _held_model(predictor: Predictor, name: str, ends: Array) -> AdditiveModel:
    """The fitted weights that these rows meet. In every other key, each row is its own level."""
    spec, estimates = predictor.spec, predictor.estimates
    indexes = tuple(
        replace(index, levels=len(ends) - 1 if table == name else predictor.rows)
        for table, index in zip(spec.tables, spec.indexes, strict=True)
    )
    state = AdditiveModel(replace(spec, indexes=indexes, series=None), Group(), with_variances=True)
    state.replicated[:] = estimates.arrays[WEIGHTS]
    state.constants.update(estimates.constants)
    for key, table in state.tables.items():
        if key != name:
            table.weights[:] = predictor.weights[key]
            if estimates.has_errors:
                table.factor_variances[:] = predictor.levels[key].factor_variances
    table = state.tables[name]
    table.counts[:] = np.diff(ends)[:, None]
    table.weights[:] = prior_means = predictor.weights[name][ends[:-1]]
    table.features, table.feature_weights = prior_means, np.eye(table.block.width)
    return state
