"""The deviances and log likelihoods of a finished fit, summed in its last pass."""

import numpy as np
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import OFFSET, Array, Columns
from fastr_spark.model.estimates import Statistics
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.base import TRIALS
from fastr_spark.model.families.response import MOST_CHANCE, Distribution
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.solver import Inference, Solver

_NEARLY_CERTAIN = 0.999


class FitStatistics:
    def __init__(self, solver: Solver) -> None:
        self.state, self.survey = solver.state, solver.problem.survey
        self.sums = np.zeros(3)
        """The deviance, the null deviance, and what the log likelihood has beside the loss."""
        self.has_certain_rows = False

    def _null_values(self, rows: Columns, at: Distribution) -> dict[str, Array]:
        """Of the model with an intercept alone, or with nothing if this one has none."""
        response = at.response
        if response.family.has_levels or self.state.spec.held:
            start = response.at(
                {each.name: np.zeros(()) for each in response.parameters}, rows.get(OFFSET)
            )
            return (
                dict(start.values)
                if response.family.has_levels
                else {**at.values, MEAN: start.values[MEAN]}
            )
        exposure = (
            np.exp(rows[OFFSET], dtype=float)
            if OFFSET in rows and response.mean.link == "log"
            else 1.0
        )
        return {
            **at.values,
            MEAN: response.family.saturated_mean(np.asarray(self.survey.rate * exposure)),
        }

    def add(self, rows: Columns, at: Distribution, label: Array, weights: Array) -> None:
        family, used = at.response.family, weights > 0
        if at.response.mean.high == MOST_CHANCE:
            self.has_certain_rows |= bool(np.any(at.values[MEAN] > _NEARLY_CERTAIN))
        deviance = family.deviance(label, at.values)
        null = family.deviance_from(deviance, label, at.values, self._null_values(rows, at))
        self.sums[:2] += np.where(used, deviance, 0) @ weights, np.where(used, null, 0) @ weights
        if family.takes_trials:
            trials = rows.get(TRIALS, weights)[used].astype(float)
            successes = trials * label[used]
            orders = special.betaln(successes + 1, trials - successes + 1) + np.log1p(trials)
            self.sums[2] -= orders @ (weights[used] / trials)
        elif self.state.spec.weight_unit and family.weight_power:
            self.sums[2] += 0.5 * np.log(weights[used]).sum()

    def finish(self, tally: Tally, found: Inference) -> Statistics:
        state, spec = self.state, self.state.spec
        deviance, null, beside = state.group.sum(self.sums).tolist()
        unit, family = spec.weight_unit or 1.0, spec.response.family
        conditional = marginal = None
        beside += found.log_jacobian
        if found.edf and family.has_likelihood:
            own = len(tally.free) - int(family.has_levels) + int(spec.serial)
            conditional = (
                self._maximised(tally, deviance, 0) + beside,
                sum(found.edf.values()) + own,
            )
            if found.level_integral:
                penalty, ratio = found.level_integral
                fixed = sum(
                    found.edf[each.term.label] for each in spec.effects if not each.term.keys
                )
                marginal = (
                    self._maximised(tally, deviance, penalty) + beside + ratio / 2,
                    fixed + own + found.variance_parameters,
                )
        return Statistics(
            self.survey.observations,
            found.residual_df,
            state.dispersion(),
            deviance * unit,
            null * unit,
            conditional,
            marginal,
        )

    def cautions(self) -> list[str]:
        if not self.state.group.max(self.has_certain_rows):
            return []
        return [
            "Under the log link some rows' chances reach 1, so the estimates lie on a boundary and "
            "their errors do not hold. For risk ratios, use family='poisson' with "
            "standardErrors='robust'."
        ]

    def _maximised(self, tally: Tally, deviance: float, penalty: float) -> float:
        """As in R, a normal likelihood has the scale that maximises it, not REML's."""
        state, found = self.state, -tally.total_loss - penalty / 2
        if state.spec.response.family_name == "gaussian" and SCALE in tally.free:
            squares = max(deviance / float(state.typical_values()[SCALE]) ** 2 + penalty, 1e-300)
            found += 0.5 * (squares - tally.weight * (1 + np.log(squares / tally.weight)))
        return float(found)
