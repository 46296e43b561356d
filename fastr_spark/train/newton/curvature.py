"""The marginal likelihood's own curvature, by differences of its gradient.

With little information a level, the joint mode's curvature understates the coefficients' errors:
the term for the integral bends too, and the coefficients move with the estimated variances.
glmer's errors allow for both in this way. Coefficients move with an ordinal label's cuts likewise.
"""

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.storage.checkpoints import copy_into
from fastr_spark.train.levels.global_system import GlobalPrior
from fastr_spark.train.newton.posterior import Fit

_PENALTY_STEP, _ERRORS_A_STEP = 0.02, 0.05
# Each coefficient costs two passes, so on many rows only the first few get their own.
_ROW_PASSES, _MOST_COEFFICIENTS = 2_000_000, 30
_MOST_WIDENING = 4.0


class Curvature:
    """`extra` is what to add to the replicated weights' information. No weight moves."""

    def __init__(self, fit: Fit, with_levels: bool) -> None:
        self.fit, state = fit, fit.problem.state
        (self.only,), self.shared = fit.passes, state.spec.shared.width
        covariance = fit.posterior.covariance[: self.shared, : self.shared]
        smooths = [side.name for side in state.spec.shared.sides]
        tuners = [each for each in fit.tuners if with_levels and each.name not in smooths]
        self.probes = [
            probe for each in tuners for probe in each.probes(fit.posterior.moments[each.name])
        ]
        self.moved = state.arrays()
        for block in fit.problem.priors.values():
            self.moved |= {f"precisions/{each.side.name}": each.precisions for each in block.sides}
            self.moved |= {each.name: each.covariance for each in block.correlated}
        self.saved = {name: each.copy() for name, each in self.moved.items()}
        self.constants = dict(state.constants)
        self.cuts = list(state.constants) if state.spec.response.family.has_levels else []
        # Coupled parameters are so nearly collinear that the error of longer steps would show.
        self.reach = 0.1 if state.spec.response.is_coupled else 1.0
        self.start = self._gradient()
        change = self._by_weights() if with_levels else 0.0
        columns = self._by_parameters()
        own = columns[self.shared :]
        lengths = np.sqrt(np.maximum(np.diag(own), 0.01))
        values, axes = np.linalg.eigh((own + own.T) / 2 / np.outer(lengths, lengths))
        axes = axes[:, values > 0.01] / lengths[:, None]
        inverse = (axes / values[values > 0.01]) @ axes.T
        extra = change - columns[: self.shared] @ inverse @ columns[: self.shared].T
        # Where the likelihood is far from quadratic, as with separated labels, differences mislead.
        widening = np.linalg.eigvals(covariance @ np.nan_to_num(extra)).real
        self.extra, self.arrays = np.zeros(fit.posterior.covariance.shape), {}
        if (
            np.isfinite(extra).all()
            and _MOST_WIDENING**-2 - 1 < widening.min() <= widening.max() < 3
        ):
            self.extra[: self.shared, : self.shared] = extra
            if self.cuts:
                self.arrays["cuts/slopes"] = -(inverse @ columns[: self.shared].T)[
                    len(self.probes) :
                ]
                self.arrays["cuts/variances"] = np.diag(inverse)[len(self.probes) :]

    def _gradient(self) -> Array:
        """By the global weights, the penalties and the cuts, at the levels' mode for their present
        values. Then all are restored."""
        fit, state, only = self.fit, self.fit.problem.state, self.only
        constants = dict(state.constants)
        for _ in range(2 if state.tables else 1):
            tally, prior = (
                only.gather(fit.with_held_out, fit.corrections),
                GlobalPrior.of(state, fit.problem.priors),
            )
            prior_gradient = prior.matrix @ state.replicated
            step = only.step(tally, prior.holding(slice(self.shared)), may_overshoot=False)
            state.constants.update(constants)
        moments = fit.posterior_now(fit.posterior.prior).moments
        by_weights = (
            only.gradient + only.marginal_gradient - prior_gradient - only.reduced @ step.replicated
        )
        by_penalties = [each.slope(moments[each.name]) for each in self.probes]
        by_cuts, self.cut_information = tally.scores[: len(self.cuts), :2].T
        copy_into(self.moved, self.saved)
        state.constants.update(self.constants)
        return np.concatenate([by_weights[: self.shared], by_penalties, by_cuts])

    def _by_weights(self) -> Array:
        """How far the information about the coefficients exceeds the joint mode's."""
        state, reduced, shared = self.fit.problem.state, self.only.reduced, self.shared
        count = int(np.clip(_ROW_PASSES // self.only.feed.total_rows, 1, _MOST_COEFFICIENTS))
        aliased = *self.fit.problem.survey.aliased, *state.spec.pinned
        places = [n for n in state.spec.coefficient_names if n not in aliased][:count]
        prior = GlobalPrior.of(state, self.fit.problem.priors)
        given = prior.holding(slice(shared)).posterior(reduced)
        usual = (reduced + prior.matrix - reduced @ given @ reduced)[:shared, :shared]
        change = np.zeros((shared, shared))
        for place in places:
            move = self.reach * _ERRORS_A_STEP / np.sqrt(usual[place, place])
            state.replicated[place] += move
            change[:, place] = (self.start - self._gradient())[:shared] / move - usual[:, place]
        change += change.T
        change[np.ix_(places, places)] /= 2
        return change

    def _by_parameters(self) -> Array:
        """(gradient, penalties and cuts): their columns of the information."""
        columns = np.zeros((len(self.start), len(self.probes) + len(self.cuts)))
        for column, probe in zip(columns.T, self.probes, strict=False):
            probe.move(self.reach * _PENALTY_STEP)
            column[:] = (self.start - self._gradient()) / (self.reach * _PENALTY_STEP)
        # The intercept stands for one cut.
        information = self.cut_information
        for number in np.argsort(-information)[1:]:
            move = _ERRORS_A_STEP / np.sqrt(information[number])
            self.fit.problem.state.constants[self.cuts[number]] += move
            columns[:, len(self.probes) + number] = (self.start - self._gradient()) / move
        for number in np.argsort(-information)[:1]:
            columns[self.shared + len(self.probes) + number] = 0
        return columns
