"""A series's parameters are those of all series, plus its groups', plus its own.

Each of the three is normal with a mean of 0. MacKay's updates learn their variances, so an effect
that may be noise is shrunk away, and series that differ are left to differ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fastr_spark.model.arrays import Array
from fastr_spark.train.series.covariates.equations import Equations
from fastr_spark.train.series.pool import group_sums

_UPDATES, _SWEEPS = 3, 2
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-8, 4.0
_SCEPTICISM = 2.0
"""A shared effect is shrunk away unless its squared z is above 1 and this. At 0, a third of all
useless ones would stay."""
_USUAL_SHARE = 0.3**2
"""Of the shared variance: that of groups and of series, until the data say otherwise."""


@dataclass(frozen=True)
class Prior:
    means: Array
    """(1 + all groups' levels, parameters), as `group_sums` takes them."""
    variances: Array
    """(2 + groups, parameters): of a series's own part, of the shared one, and of each group's."""
    doubt: Array
    """(parameters, parameters): the covariance of a typical series's mean."""

    @classmethod
    def first(cls, parameters: int, sizes: Sequence[int]) -> "Prior":
        variances = np.array([0.02, 0.25, *[0.02] * len(sizes)])[:, None].repeat(parameters, axis=1)
        return cls(np.zeros((1 + sum(sizes), parameters)), variances, np.zeros((parameters,) * 2))

    def packed(self) -> Array:
        return np.vstack([self.means, self.variances, self.doubt])

    @classmethod
    def unpacked(cls, lines: Array, sizes: Sequence[int]) -> "Prior":
        return cls(*np.split(lines, np.cumsum([1 + sum(sizes), 2 + len(sizes)])))

    def _precisions(self, equations: Equations) -> Array:
        return np.asarray(equations.information + np.diag(1 / self.variances[0]))

    def covariances(self, equations: Equations) -> Array:
        """(series, parameters, parameters), given the means."""
        return np.linalg.inv(self._precisions(equations))

    def estimates(self, equations: Equations, groups: Array, sizes: Sequence[int]) -> Array:
        """(series, parameters)."""
        pulls = equations.scores + group_sums(self.means, groups, sizes) / self.variances[0]
        return np.linalg.solve(self._precisions(equations), pulls[:, :, None])[:, :, 0]

    def whole_covariances(self, equations: Equations) -> Array:
        """With the doubt about the means."""
        covariances = self.covariances(equations)
        shares = covariances / self.variances[0]
        return np.asarray(covariances + shares @ self.doubt @ shares.transpose(0, 2, 1))

    def learnt(
        self, equations: Equations, kinds: Array, groups: Array, sizes: Sequence[int]
    ) -> "Prior":
        prior = self
        for _ in range(_UPDATES):
            prior = prior._updated(equations, kinds, groups, sizes)
        return prior

    def _updated(
        self, equations: Equations, kinds: Array, groups: Array, sizes: Sequence[int]
    ) -> "Prior":
        own = self.variances[0]
        shares = self.covariances(equations) / own[:, None]
        # What each series says of its mean, once its own part is integrated out.
        precisions = shares @ equations.information
        scores = np.einsum("sij,sj->si", shares, equations.scores)
        layers = [
            _Layer(codes, size, precisions, variance)
            for codes, size, variance in zip(
                [np.zeros(len(scores), int), *groups], [1, *sizes], self.variances[1:], strict=True
            )
        ]
        for layer in layers * (_SWEEPS if sizes else 1):
            scores = layer.refit(scores, precisions)

        shared, *of_groups = layers
        doubt = sum(layer.covariances.mean(axis=0) for layer in layers)
        demanded = shared.degrees[0] * (1 + _SCEPTICISM * (1 - shared.degrees[0]))
        spread = _by_kind(shared.means[0] ** 2, demanded, kinds)
        usual = _USUAL_SHARE * spread
        degrees = own * np.einsum("sii->si", precisions)
        variances = [_of_members(own * scores, degrees, kinds, usual), spread]
        variances += [_of_members(each.means, each.degrees, kinds, usual) for each in of_groups]
        return Prior(
            np.vstack([layer.means for layer in layers]),
            np.clip(variances, _LEAST_VARIANCE, _MOST_VARIANCE),
            np.asarray(doubt),
        )


class _Layer:
    """What the levels of one group add. All series together are a group of one level."""

    def __init__(self, codes: Array, size: int, precisions: Array, variance: Array) -> None:
        self.codes, self.variance = codes, variance
        self.members = sparse.csr_matrix(
            (1.0 * (codes >= 0), (np.maximum(codes, 0), np.arange(len(codes)))), (size, len(codes))
        )
        totals = (self.members @ precisions.reshape(len(codes), -1)).reshape(
            size, len(variance), -1
        )
        self.covariances = np.linalg.inv(totals + np.diag(1 / variance))
        self.degrees = np.maximum(1 - np.einsum("lii->li", self.covariances) / variance, 0)
        self.means = np.zeros((size, len(variance)))

    def refit(self, scores: Array, precisions: Array) -> Array:
        """Returns what is then left of the series's `scores`."""
        pulls = self.members @ scores - self.means / self.variance
        steps = np.einsum("lij,lj->li", self.covariances, pulls)
        self.means += steps
        return np.asarray(scores - np.einsum("sij,sj->si", precisions, self.members.T @ steps))


def _of_members(deviations: Array, degrees: Array, kinds: Array, usual: Array) -> Array:
    """The variance of `deviations` (members, parameters). Their mean has used up one member."""
    total = degrees.sum(axis=0)
    free = np.maximum(total - (degrees**2).sum(axis=0) / np.maximum(total, 1e-300), 0)
    return _by_kind((deviations**2).sum(axis=0) + 0.5 * usual, free + 0.5, kinds)


def _by_kind(squares: Array, degrees: Array, kinds: Array) -> Array:
    """Each parameter's variance, with one degree of freedom from the others of its kind."""
    of_kinds = np.bincount(kinds, squares) / np.maximum(np.bincount(kinds, degrees), 1e-12)
    return np.asarray((squares + of_kinds[kinds]) / (degrees + 1))
