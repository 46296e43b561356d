"""Estimates and standard errors in the user's units, from standardised weights. No Spark."""

from dataclasses import dataclass

import numpy as np

from fastr_spark.formula.terms import INTERCEPT, Term
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Contrasts, Linear
from fastr_spark.model.estimates import WEIGHTS, Estimates
from fastr_spark.model.inputs import TIME_KINDS, Input
from fastr_spark.model.layout import Effect, ModelSpec, Side
from fastr_spark.model.predictor import Levels

Z_95 = 1.959963984540054


@dataclass(frozen=True)
class Axis:
    """One coordinate of each grid point."""

    input: Input
    values: Array
    """In the user's units: days or seconds for times, and positions for regions."""

    @property
    def kind(self) -> str:
        if self.input.levels is not None:
            return "region"
        is_time = self.input.kind in TIME_KINDS and not self.input.variable.helper
        return self.input.kind if is_time else "number"


class Grid:
    """Where a term's effect is shown. A `fac` term or a slope has one point and no axes."""

    def __init__(self, spec: ModelSpec, effect: Effect) -> None:
        self.spec, self.effect = spec, effect
        basis, term = effect.basis, effect.term
        self.sides = spec.sides[term.label]
        self.unit = spec.response[term.parameter].unit
        self.axes: list[Axis] = []
        self.matrix = np.full((1, 1), 1 / basis.divisor)
        """(points, L)."""
        if term.smooth:
            points = basis.grid()
            self.matrix = basis.dense(points)
            self.axes = [Axis(each, each.unstage(points[each.name])) for each in basis.axes]

    def of_global(self, estimates: Estimates) -> tuple[Array, Array]:
        """Estimates and standard errors, each (points,)."""
        columns = self.sides[0].columns
        covariance = (
            estimates.arrays["covariance"][columns, columns] if estimates.has_errors else None
        )
        return _combine(self.unit * self.matrix, estimates.arrays[WEIGHTS][columns], covariance)

    def of_levels(self, weights: Array, covariances: Array | None) -> tuple[Array, Array]:
        """Both (levels, points), from rows of the term's table."""
        side = self.sides[0]
        block = self.spec.tables[side.block]
        estimate = self.unit * weights[:, side.columns].astype(np.float64) @ self.matrix.T
        if covariances is None:
            return estimate, np.nan * estimate
        first, second = block.pairs
        own = np.flatnonzero((first >= side.start) & (second < side.columns.stop))
        one, other = first[own] - side.start, second[own] - side.start
        products = self.matrix[:, one] * self.matrix[:, other] * np.where(one == other, 1, 2)
        variance = covariances[:, len(first) + own] @ products.T
        return estimate, self.unit * np.sqrt(np.maximum(variance, 0))

    def latent(self, side: Side, weights: Array, rotation: Array) -> Array:
        """(levels, dim, points), in the reported frame. For `fz`, products give the term."""
        rotation = rotation * self.unit ** (1 / len(self.sides))
        factors = weights[:, side.columns].reshape(len(weights), -1, side.term.dim) @ rotation
        return factors.transpose(0, 2, 1) @ self.matrix.T

    def of_pairs(self, levels: list[Levels], with_errors: bool) -> tuple[Array, Array]:
        """Both (pairs, points), from each pair's rows of the two tables."""
        shape = (-1, self.effect.basis.size, self.effect.term.dim)
        pairs = list(zip(self.sides, levels, strict=True))
        a, b = (each.weights[:, side.columns].reshape(shape) for side, each in pairs)
        estimate = self.unit * (a * b).sum(axis=2) @ self.matrix.T
        if not with_errors:
            return estimate, np.nan * estimate
        v, w = (
            each.factor_variances[:, self.spec.variance_columns(side)].reshape(shape)
            for side, each in pairs
        )
        errors = np.sqrt((a * a * w + b * b * v + v * w).sum(axis=2))
        return estimate, self.unit * errors @ np.abs(self.matrix.T)

    def of_sampled_pairs(self, estimates: Estimates) -> Array:
        """(pairs, points): the curves of the observed pairs that training sampled."""
        return self.unit * estimates.arrays[f"pairs/{self.effect.term.label}"] @ self.matrix.T


@dataclass(frozen=True)
class Coefficient:
    parameter: str
    term: str
    name: str
    estimate: float
    se: float | None


def coefficients(spec: ModelSpec, estimates: Estimates) -> list[Coefficient]:
    """Intercepts, slopes for one unit of a column, and contrasts."""
    names, lines, places = [], [], []
    for side in spec.shared.sides:
        term, basis = side.term, side.effect.basis
        unit = spec.response[term.parameter].unit
        if isinstance(basis, Contrasts):
            for number, level in enumerate(basis.levels[1:]):
                names.append((term, f"{term.name}={level}"))
                lines.append({side.start + number: unit})
                places.append(side.start + number)
        elif not term.smooth:
            names.append((term, term.name))
            lines.append({side.start: unit / basis.divisor})
            places.append(side.start)
            if isinstance(basis, Linear):
                intercept = names.index((Term(term.parameter, INTERCEPT), INTERCEPT))
                lines[intercept][side.start] = -unit * basis.input.shift / basis.divisor
    matrix = np.zeros((len(lines), spec.shared.width))
    for row, line in zip(matrix, lines, strict=True):
        row[list(line)] = list(line.values())
    values, errors = _combine(matrix, estimates.arrays[WEIGHTS], estimates.arrays.get("covariance"))
    unknown = np.isin(places, estimates.aliased)
    values, errors = np.where(unknown, np.nan, [values, errors])
    return [
        Coefficient(
            term.parameter,
            term.name,
            name,
            float(value + (term.name == INTERCEPT) * spec.response[term.parameter].shift),
            None if np.isnan(error) else float(error),
        )
        for (term, name), value, error in zip(names, values, errors, strict=True)
    ]


def _combine(matrix: Array, weights: Array, covariance: Array | None) -> tuple[Array, Array]:
    estimate = matrix @ weights
    if covariance is None:
        return estimate, np.nan * estimate
    return estimate, np.sqrt(np.maximum(np.sum((matrix @ covariance) * matrix, axis=1), 0))
