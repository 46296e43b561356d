"""The penalties of one side of one term, as a Gaussian prior on its standardised weights."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Linear, Multiplied, Tensor
from fastr_spark.model.layout import GLOBAL, Side
from fastr_spark.model.penalties import (
    FLOOR,
    LINE,
    Penalty,
    free_directions,
    penalties_of,
    weight_for_df,
)
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.survey import Survey

_NORMAL_FLOOR = 1e-12
# Under other labels than normal ones, this also stops the effect of a level with only zeros.
_ABSORBED_FLOORS = {True: 1e-8, False: 1e-6}
_LINE_SHARE, _LEAST_LINE = 1e-5, 1e-3
PRODUCT = "product"
_COUNT_BINS = 400


class SidePrior:
    """The prior of one side of one term. A `fixed` one follows `lam=` or `df=`."""

    def __init__(self, side: Side, survey: Survey, state: AdditiveModel) -> None:
        self.side, self.state = side, state
        effect, term = side.effect, side.term
        smooth = effect.basis.first if isinstance(effect.basis, Multiplied) else effect.basis
        mean = survey.means.get(smooth, np.zeros(0))
        self.penalties = penalties_of(effect, mean)
        # The weights keep `constraints @ weights` at zero, by moving along `directions`.
        self.constraints = self.directions = np.zeros((0, effect.width))
        self.floor = np.full(effect.width, FLOOR)
        if term.shape.kind == "ti" and isinstance(smooth, Tensor):
            first, second = survey.means[smooth.first], survey.means[smooth.second]
            margins = [np.kron(first, np.eye(len(second))), np.kron(np.eye(len(first)), second)]
            self.constraints = self.directions = linalg.orth(np.vstack(margins).T).T
        elif effect.centred:
            self.constraints, self.directions = mean[None], np.ones((1, effect.width))
        elif not term.penalised:
            self.pin(survey.aliased)
            # Normal labels cannot be separated, and aliased columns are left out.
            normal = state.spec.response.is_normal and term.parameter == MEAN
            self.floor = (_NORMAL_FLOOR if normal else FLOOR) / survey.columns.inflation[
                side.columns
            ]
        elif term.absorbed:
            self.floor[:] = _ABSORBED_FLOORS[state.spec.response.is_normal]
        self.free = free_directions(self.constraints)
        width = _start_width(side, survey, state)
        starts = [(width * penalty.prior_sd) ** -2 for penalty in self.penalties]
        self.names = [penalty.name for penalty in self.penalties]
        if term.product_penalty:
            # This one is summed over rows rather than levels, so it is not among `penalties`.
            self.names.append(PRODUCT)
            starts.append(0.1)
        self.precisions = np.array(starts)
        self.fixed = not term.estimated
        self.lam = np.zeros(0)
        if term.df is not None:
            self.lam = self._lam_for_df(term.df, survey)
        elif term.lam is not None:
            if len(term.lam) not in (1, len(starts)):
                raise FaStRError(
                    f"lam= of {term.name} takes one number, or one for each of its penalties: "
                    f"{', '.join(self.names)}."
                )
            self.lam = np.broadcast_to(term.lam, len(starts))
        self.held = self._held_weights(survey) if term.select is False and not self.fixed else {}
        """The precisions that are not estimated, by their place."""
        self.follow_dispersion()

    def pin(self, aliased: Sequence[int]) -> None:
        """Keep these global weights at zero, if they are this term's."""
        side = self.side
        places = np.arange(side.effect.width) + side.start
        pinned = np.isin(places, [*aliased, *self.state.spec.pinned])
        self.constraints = self.directions = np.eye(len(places))[pinned]
        self.free = free_directions(self.constraints)

    def _held_weights(self, survey: Survey) -> dict[int, float]:
        """An unpenalised line keeps a prior that is a trifle beside the rows' information. Without
        one, rounding in the roughness penalty would decide it."""
        information = survey.weight * self.row_information(survey)
        return {
            number: max(_LINE_SHARE * np.sum(information * m) / np.sum(m * m), _LEAST_LINE)
            for number, m in enumerate(each.matrix for each in self.penalties)
            if self.names[number] in LINE
        }

    @property
    def precision_per_lam(self) -> float:
        parameter = self.state.spec.response[self.side.term.parameter]
        dispersion = self.state.dispersion() if parameter.name == MEAN else 1.0
        return (parameter.unit / self.side.effect.basis.divisor) ** 2 / dispersion

    def follow_dispersion(self) -> None:
        if self.fixed:
            self.precisions[:] = self.lam * self.precision_per_lam
        for number, precision in self.held.items():
            self.precisions[number] = precision

    def weighted(self) -> Iterator[tuple[float, Penalty]]:
        return zip(self.precisions, self.penalties, strict=False)

    def matrix(self) -> Array:
        floor = np.diag(self.floor)
        return sum((weight * penalty.matrix for weight, penalty in self.weighted()), floor)

    def covariance(self) -> Array:
        return self.free @ np.linalg.inv(self.free.T @ self.matrix() @ self.free) @ self.free.T

    def row_information(self, survey: Survey, others: float | None = None) -> Array:
        """(width, width): what one typical row tells about a level's weights. `others` is the mean
        square of what multiplies a factor; by default, what the priors start from."""
        term = self.side.term
        response = self.state.spec.response.staged
        etas = {each.name: each.start for each in response.parameters} | self.state.constants
        typical = response.at({name: np.array([eta]) for name, eta in etas.items()})
        information = float(np.mean(typical.score(term.parameter, typical.values[MEAN])[1]))
        if others is None:
            others = (
                self.penalties[0].prior_sd ** (2 * len(term.keys) - 2) if term.factorized else 1
            )
        return (
            information * others * np.kron(survey.grams[self.side.effect.basis], np.eye(term.dim))
        )

    def level_weights(self, survey: Survey) -> tuple[Array, Array]:
        """A histogram of the levels' training weights: its values, and the levels at each."""
        if self.side.block not in self.state.tables:
            return np.array([survey.weight]), np.ones(1)
        weights = self.state.tables[self.side.block].training_weight
        weights = weights[weights > 0]
        bins = np.clip(8 * np.log2(weights) + 80, 0, _COUNT_BINS - 1).astype(np.int64)
        totals, counts = self.state.group.sum_all(
            np.bincount(bins, weights, _COUNT_BINS), np.bincount(bins, minlength=_COUNT_BINS)
        )
        return totals[counts > 0] / counts[counts > 0], counts[counts > 0]

    def _lam_for_df(self, df: float, survey: Survey) -> Array:
        """`df` counts for one average level of a curve or factor, and otherwise for the term."""
        term = self.side.term
        amounts, counts = self.level_weights(survey)
        if term.smooth or term.factorized:
            counts = counts / counts.sum()
        gram = self.free.T @ self.row_information(survey) @ self.free
        penalty = self.free.T @ sum(each.matrix for each in self.penalties) @ self.free
        weight = weight_for_df(term.name, gram, penalty, df, amounts, counts)
        precisions = np.full(len(self.names), weight)
        if term.product_penalty:
            precisions[-1] = weight * counts.sum() / (counts @ amounts)
        return precisions / self.precision_per_lam


def _start_width(side: Side, survey: Survey, state: AdditiveModel) -> float:
    """How much wider than usual a level term's prior starts. A slope on a column far from zero
    needs large level effects to undo it, and from small ones the search finds neither."""
    if side.block == GLOBAL or side.term.smooth or side.term.factorized:
        return 1.0
    bases = [each.effect.basis for each in state.spec.tables[side.block].sides]
    shares = [survey.means[each][0] ** 2 for each in bases if isinstance(each, Linear)]
    return float(max(1 - max(shares, default=0), 1e-3) ** -0.5)
