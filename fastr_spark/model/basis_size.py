"""Whether a smooth's residuals still follow its variable, so that its `k` is too small."""

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases import Constant, Multiplied, Spline, Tensor
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import ModelSpec

_BINS_A_FUNCTION = 3
_CHANCE = 1e-3
# Among millions of rows any misfit is significant, so it must also be this share of the noise.
_MATERIAL = 0.02


class BasisSizes:
    """A score test of steps along each global smooth, three for each of its functions."""

    def __init__(self, spec: ModelSpec) -> None:
        self.tested, end = [], 2
        for effect in spec.effects:
            term, basis = effect.term, effect.basis
            if term.keys or term.parameter != MEAN or not term.estimated:
                continue
            multiplier = basis.second if isinstance(basis, Multiplied) else Constant()
            basis = basis.first if isinstance(basis, Multiplied) else basis
            for spline in basis.margins if isinstance(basis, Tensor) else (basis,):
                if isinstance(spline, Spline) and spline.may_be_stiff and len(spline.inputs) == 1:
                    edges = spline.spread(_BINS_A_FUNCTION * spline.size + 1)[1:-1]
                    span = slice(end, end := end + 2 * len(edges) + 2)
                    self.tested.append((term, spline, multiplier, edges, span))
        self.sums = np.zeros(end)
        """Pearson's statistic, the rows, then each smooth's scores and information by bin."""

    def add(self, rows: Columns, distribution: Distribution, label: Array, weights: Array) -> None:
        if not self.tested:
            return
        score, information = (
            np.where(weights > 0, each, 0) for each in distribution.score(MEAN, label)
        )
        count = (
            np.count_nonzero(weights)
            if distribution.response.family.takes_trials
            else weights.sum()
        )
        self.sums[:2] += (score * score / np.maximum(information, 1e-300)) @ weights, count
        for _, spline, multiplier, edges, span in self.tested:
            bins, size = (
                np.searchsorted(edges, rows[spline.input.name]),
                multiplier.evaluate(rows, len(label))[1][0],
            )
            parts = score * weights * size, information * weights * size * size
            self.sums[span] += np.concatenate(
                [np.bincount(bins, each, len(edges) + 1) for each in parts]
            )

    def misfits(self, edf: dict[str, float]) -> list[tuple[str, float, str]]:
        """Each stiff smooth, with the share of the residual variance that it misses, and advice."""
        (pearson, rows), found = self.sums[:2], []
        for term, spline, _, _, span in self.tested:
            scores, information = self.sums[span].reshape(2, -1)
            filled = information > 0
            free = filled.sum() - min(edf.get(term.label, spline.size) + 1, spline.size)
            misfit = np.sum(scores[filled] ** 2 / information[filled]) * rows / max(pearson, 1e-300)
            share = float((misfit - free) / rows)
            if free >= 1 and special.chdtrc(free, misfit) < _CHANCE and share > _MATERIAL:
                advice = (
                    f"{term.name} is too stiff: {share:.0%} of the residual variance still follows "
                    f"{spline.input.variable}. Raise its k from {spline.size}, say to "
                    f"k={2 * spline.size}, until this warning goes."
                )
                found.append((term.name, share, advice))
        return found
