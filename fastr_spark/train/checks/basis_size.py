"""Whether a smooth's residuals still follow its variable, so that its `k` is too small."""

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases import Spline, Tensor
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.parallel.group import Group

_BINS_A_FUNCTION = 3
_CHANCE = 1e-3
# Among millions of rows any misfit is significant, so it must also be this share of the noise.
_MATERIAL = 0.02


class BasisSizes:
    """A score test of steps along each global smooth, three for each of its functions."""

    def __init__(self, spec: ModelSpec) -> None:
        self.tested = []
        for effect in spec.effects:
            term, basis = effect.term, effect.basis
            if term.keys or term.parameter != MEAN or not term.estimated or term.shape.times:
                continue
            for spline in (basis.first, basis.second) if isinstance(basis, Tensor) else (basis,):
                if isinstance(spline, Spline):
                    edges = spline.spread(_BINS_A_FUNCTION * spline.size + 1)[1:-1]
                    self.tested.append((term, spline, edges, np.zeros((2, len(edges) + 1))))
        self.totals = np.zeros(2)

    def add(self, rows: Columns, distribution: Distribution, label: Array, weights: Array) -> None:
        if not self.tested:
            return
        score, information = distribution.score(MEAN, label)
        self.totals += (score * score / np.maximum(information, 1e-300)) @ weights, weights.sum()
        parts = score * weights, information * weights
        for _, spline, edges, sums in self.tested:
            bins = np.searchsorted(edges, rows[spline.input.name])
            sums += [np.bincount(bins, each, len(edges) + 1) for each in parts]

    def cautions(self, group: Group, edf: dict[str, float]) -> list[str]:
        (pearson, rows), found = group.sum(self.totals), []
        for term, spline, _, local in self.tested:
            scores, information = group.sum(local)
            filled = information > 0
            used = min(edf.get(term.label, spline.size) + 1, spline.size)
            free = filled.sum() - used
            misfit = np.sum(scores[filled] ** 2 / information[filled]) * rows / max(pearson, 1e-300)
            if (
                free >= 1
                and special.chdtrc(free, misfit) < _CHANCE
                and misfit - free > _MATERIAL * rows
            ):
                found.append(
                    f"{term.name} is too stiff: {(misfit - free) / rows:.0%} of the residual "
                    f"variance still follows {spline.input.variable}. Raise its k from "
                    f"{spline.size}, say to k={2 * spline.size}, until this warning goes."
                )
        return found
