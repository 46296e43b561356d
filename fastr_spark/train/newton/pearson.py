"""Standard errors by Pearson's dispersion, as glm and gam give them for amounts.

The likelihood's own estimate follows the logs of the labels. Where their tail is longer than the
family's, it is far below the variance that the coefficients feel.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.families import SCALE
from fastr_spark.train.newton.posterior import Fit
from fastr_spark.train.parallel.design import pass_chunks, row_weights

# About twice the spread of the ratio, times the root of the rows, where the family is right.
_SURE = 4.0


def dispersion_ratio(fit: Fit, residual_df: float | None) -> float:
    """Pearson's over the likelihood's. A mixed model keeps the likelihood's, as in glmmTMB, unless
    the rows show that it is too small."""
    spec, design = fit.problem.state.spec, fit.problem.state.design
    if not (spec.response.family.takes_pearson and residual_df) or SCALE in spec.modelled:
        return 1.0
    squares = 0.0
    for chunk in pass_chunks(design, fit.passes[-1].feed):
        score, information = design.distribution(chunk).score(MEAN, chunk.label)
        weights = row_weights(chunk.columns, fit.with_held_out)
        squares += score**2 / np.maximum(information, 1e-300) @ weights
    ratio = float(fit.problem.state.group.sum(squares)) / residual_df
    is_mixed = any(each.term.keys and each.term.estimated for each in spec.effects)
    is_unsure = is_mixed and ratio < 1 + _SURE / residual_df**0.5
    return 1.0 if is_unsure or not 1e-6 < ratio < np.inf else ratio


@contextmanager
def tighter_levels(fit: Fit, ratio: float) -> Iterator[None]:
    """Stretching all variances would also stretch the level effects' own. So for that while, their
    priors are this much tighter."""
    priors = [fit.problem.priors[name] for name in fit.problem.state.tables]
    precisions = [side.precisions for each in priors for side in each.sides]
    covariances = [group.covariance for each in priors for group in each.correlated]
    saved = [each.copy() for each in (*precisions, *covariances)]
    for each in precisions:
        each *= ratio
    for each in covariances:
        each /= ratio
    yield
    for each, before in zip((*precisions, *covariances), saved, strict=True):
        each[...] = before
