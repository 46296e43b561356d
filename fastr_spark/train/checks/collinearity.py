"""Slopes and contrasts that the other ones determine, wholly or nearly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fastr_spark import kernels
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.parallel.group import Group

# The share of a column's square that the others leave. Staging rounds to about 1e-14 of it.
_ALIASED, _COLLINEAR = 1e-11, 5e-4
# Conjugate gradients leave more than rounding does.
_ABSORBED = 1e-7


@dataclass
class Dependence:
    aliased: tuple[int, ...]
    """The global weights whose columns earlier ones determine. As in R, they stay at zero."""
    inflation: Array
    """(global weights,): how many times the other columns multiply each one's variance."""
    ones: Array
    """Without an intercept: the weights that come nearest to one."""
    aliases: Array
    """(aliased, global weights): for each, a move that changes no training row's predictor."""
    absorbed: tuple[int, ...] = ()
    """Those of `aliased` that fixed effects determine. The first sweep finds them."""

    @property
    def collinear(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.inflation > 1 / _COLLINEAR).tolist())


class UnpenalisedColumns:
    def __init__(self, spec: ModelSpec) -> None:
        self.groups, self.width = [], spec.shared.width
        for parameter in spec.modelled:
            own = [s for s in spec.shared.sides if s.term.parameter == parameter]
            sides = [side for side in own if not side.term.penalised]
            places = [side.start + n for side in sides for n in range(side.effect.width)]
            if len(sides) > 1:
                self.groups.append((sides, np.array(places), np.zeros((len(places),) * 2)))

    def add(self, rows: Columns, weights: Array) -> None:
        for sides, places, gram in self.groups:
            found = [side.effect.basis.evaluate(rows, len(weights)) for side in sides]
            starts = np.searchsorted(places, [side.start for side in sides])
            index = np.concatenate(
                [at + start for (at, _), start in zip(found, starts, strict=True)]
            )
            matrix = (
                index.astype(np.uint32),
                np.concatenate([v for _, v in found], dtype=np.float32),
            )
            kernels.add_half_gram(*matrix, weights, gram)

    def dependence(self, group: Group) -> Dependence:
        aliased, inflation, ones = [], np.ones(self.width), np.zeros(self.width)
        aliases = []
        for sides, places, local in self.groups:
            gram = group.sum(local + local.T)
            lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
            gram, held = gram / np.outer(lengths, lengths), sides[0].term.held
            root = _root(gram, int(held), _ALIASED)
            kept = np.diag(root) > 0
            aliased += places[~kept].tolist()[held:]
            for n in np.flatnonzero(~kept)[int(held) :]:
                fitted = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, n])
                aliases.append(np.zeros(self.width))
                aliases[-1][places[kept]] = -fitted * lengths[n] / lengths[kept]
                aliases[-1][places[n]] = 1
            if kept.any():
                inverse = linalg.solve_triangular(
                    root[kept][:, kept], np.eye(kept.sum()), lower=True
                )
                inflation[places[kept]] = (inverse**2).sum(axis=0)
                ones[places[kept]] = (
                    held * inverse.T @ inverse @ gram[kept, 0] * lengths[0] / lengths[kept]
                )
        return Dependence(tuple(aliased), inflation, ones, np.reshape(aliases, (-1, self.width)))


def _root(gram: Array, first: int, least: float) -> Array:
    """Cholesky's, from a `first` column on. It skips each of which the others leave too little."""
    root = np.zeros(gram.shape)
    for n in range(first, len(gram)):
        left = gram[n:, n] - root[n:, :n] @ root[n, :n]
        if left[0] > least:
            root[n:, n] = left / np.sqrt(left[0])
    return root


def absorbed_columns(places: Sequence[int], given: Array, reduced: Array, leak: float) -> list[int]:
    """Those of these global weights about which the fixed effects leave no information.

    `given` and `reduced` are the information before and after allowing for the levels. A share
    `leak` of it comes back through the levels' wide prior.
    """
    lengths = np.sqrt(np.maximum(np.diag(given)[places], 1e-300))
    shares = reduced[np.ix_(places, places)] / np.outer(lengths, lengths)
    kept = np.diag(_root(shares, 0, _ABSORBED + 20 * leak)) > 0
    return [place for place, is_kept in zip(places, kept, strict=True) if not is_kept]
