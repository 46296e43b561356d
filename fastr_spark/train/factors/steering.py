"""Two changes of the factors' frame between sweeps. Neither changes a prediction.

On sparse data, factors that start at random shrink to nothing before they find their directions,
and dimensions without signal drag a shared penalty up until it erases those with signal.
"""

from dataclasses import replace

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import slices
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.priors.side import SidePrior
from fastr_spark.train.priors.smoothing import SideMoments


def turn_to_principal_axes(
    state: AdditiveModel, priors: list[SidePrior], moments: dict[str, SideMoments]
) -> None:
    """Gather a two-key term's signal in its first dimensions, so that each dimension's own ridge
    can keep it or shrink it away."""
    dim, size = priors[0].side.term.dim, priors[0].side.effect.basis.size
    gram = np.zeros((dim, dim))
    for prior in priors:
        squares = np.einsum(
            "ldle->de", moments[prior.side.name].squares.reshape(size, dim, size, dim)
        )
        gram += squares / max(np.trace(squares), 1e-300)
    axes = np.linalg.eigh(gram)[1][:, ::-1]
    turn = np.kron(np.eye(size), axes)
    for prior in priors:
        side, table = prior.side, state.tables[prior.side.block]
        _multiply(table.weights[:, side.columns], turn)
        _multiply(table.factor_variances[:, state.spec.variance_columns(side)], turn**2)
        prior.precisions[:dim] = 1 / ((1 / prior.precisions[:dim]) @ axes**2)
        old = moments[side.name]
        turned = {n: turn.T @ getattr(old, n) @ turn for n in ("prior", "posterior", "squares")}
        moments[side.name] = replace(old, **turned)


def keep_alive(
    state: AdditiveModel, priors: list[SidePrior], moments: dict[str, SideMoments]
) -> None:
    """Normalise, as a power iteration does: grow the sides that were solved last to the size
    that their posterior variances imply, at the cost of the side that is solved next."""
    order = list(state.tables)
    first, *others = sorted((prior.side for prior in priors), key=lambda s: order.index(s.block))
    for side in others:
        sums = moments[side.name]
        implied = np.trace(sums.prior - sums.posterior) / max(np.trace(sums.squares), 1e-300)
        growth = np.float32(np.sqrt(np.clip(implied, 1, 1e4)))
        state.tables[side.block].weights[:, side.columns] *= growth
        state.tables[first.block].weights[:, first.columns] /= growth


def _multiply(rows: Array, matrix: Array) -> None:
    matrix = matrix.astype(rows.dtype)
    for part in slices(len(rows), 1 << 12):
        rows[part] = rows[part] @ matrix
