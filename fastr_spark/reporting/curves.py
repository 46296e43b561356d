"""Estimates and standard errors in the user's units, from standardised weights. No Spark."""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fastr_spark.formula.terms import INTERCEPT, Term
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Linear
from fastr_spark.model.bases.broken_line import BrokenLine
from fastr_spark.model.bases.covariate_line import CovariateLine
from fastr_spark.model.bases.steady_grid import steadied
from fastr_spark.model.batch import Levels
from fastr_spark.model.columns.inputs import TIME_KINDS, Input
from fastr_spark.model.estimates import WEIGHTS, Estimates
from fastr_spark.model.layout import Block, Effect, ModelSpec, Side
from fastr_spark.model.ranges import in_range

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
        self.staged: dict[Input, Array] = {}
        """Each axis's values."""
        if term.smooth:
            points = basis.grid()
            # The filters' lines are shown at their knots.
            for axis in () if isinstance(basis, BrokenLine) else basis.axes:
                if _runs_in_time(axis, spec):
                    points[axis.name] = steadied(points[axis.name], axis)
            self.matrix = basis.dense(points)
            self.staged = {each: points[each.name] for each in basis.axes}
            self.axes = [Axis(each, each.unstage(points[each.name])) for each in basis.axes]

    @property
    def block(self) -> Block:
        """The table of a term with one key."""
        return self.spec.tables[self.sides[0].block]

    def slopes(self) -> list["Grid"]:
        """A covariate's curve is also shown as its typical slope, at one point."""
        if not isinstance(self.effect.basis, CovariateLine):
            return []
        slope = copy(self)
        slope.matrix, slope.axes, slope.staged = self.effect.basis.typical_slope()[None], [], {}
        return [slope]

    def of_global(self, estimates: Estimates) -> tuple[Array, Array]:
        """Estimates and standard errors, each (points,)."""
        columns = self.sides[0].columns
        covariance = (
            estimates.arrays["covariance"][columns, columns] if estimates.has_errors else None
        )
        return combine(self.unit * self.matrix, estimates.arrays[WEIGHTS][columns], covariance)

    def of_levels(self, weights: Array, covariances: Array | None) -> tuple[Array, Array]:
        """Both (levels, points), from rows of the term's table."""
        block, columns = self.block, self.sides[0].columns
        marginal = None if covariances is None else covariances[:, len(block.pairs[0]) :]
        return of_levels(block, columns, self.unit * self.matrix, weights, marginal)

    def in_range_of_global(self, estimates: Estimates) -> Array:
        """(points,): 1 or 0, and NaN where that is not known. A category's smooth has its range."""
        term, axes = self.effect.term, list(self.effect.basis.axes)
        if term.level is None:
            return np.ones(len(self.matrix))
        ranges = estimates.arrays.get(f"ranges/{term.label}", np.full(2 * len(axes), np.nan))
        return in_range(ranges[None], axes, self.staged)[0]

    def in_range_of_levels(self, block: Block, ranges: Array) -> Array:
        """(levels, points), from their cells."""
        return in_range(ranges, block.ranged, self.staged) * np.ones(len(self.matrix))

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


def _runs_in_time(axis: Input, spec: ModelSpec) -> bool:
    is_plain = not (axis.wraps or axis.variable.helper or axis.levels)
    return is_plain and axis.variable.column in spec.times


def of_levels(
    block: Block, columns: slice, matrix: Array, weights: Array, covariances: Array | None
) -> tuple[Array, Array]:
    """Estimates and errors (levels, points) of `matrix` times these columns of each level's
    weights. `covariances` is (levels, pairs)."""
    estimate = weights[:, columns].astype(np.float64) @ matrix.T
    if covariances is None:
        return estimate, np.nan * estimate
    first, second = block.pairs
    own = np.flatnonzero((first >= columns.start) & (second < columns.stop))
    one, other = first[own] - columns.start, second[own] - columns.start
    products = matrix[:, one] * matrix[:, other] * np.where(one == other, 1, 2)
    return estimate, np.sqrt(np.maximum(covariances[:, own] @ products.T, 0))


@dataclass(frozen=True)
class Coefficient:
    parameter: str
    term: str
    name: str
    estimate: float
    se: float | None


@dataclass(frozen=True)
class Coefficients:
    """Intercepts, slopes for one unit of a column, contrasts and an ordinal label's cut points."""

    terms: list[Term]
    names: list[str]
    r_names: list[str]
    estimates: Array
    covariance: Array
    degrees: Array
    """Of each one's t test; infinite for a z test."""

    @property
    def listed(self) -> "Coefficients":
        """Those that the summary shows."""
        kept = [number for number, term in enumerate(self.terms) if not term.unlisted]
        return Coefficients(
            [self.terms[n] for n in kept],
            [self.names[n] for n in kept],
            [self.r_names[n] for n in kept],
            self.estimates[kept],
            self.covariance[np.ix_(kept, kept)],
            self.degrees[kept],
        )


def coefficient_set(spec: ModelSpec, estimates: Estimates) -> Coefficients:
    arrays, width = estimates.arrays, spec.shared.width
    places, sides = (
        list(spec.coefficient_names),
        [s for s in spec.shared.sides for _ in range(s.effect.width)],
    )
    matrix, shifts = np.zeros((len(places), width)), np.zeros(len(places))
    for line, place in enumerate(places):
        side, basis = sides[place], sides[place].effect.basis
        scaling = spec.response[side.term.parameter]
        matrix[line, place] = scaling.unit / basis.divisors[place - side.start]
        if isinstance(basis, CovariateLine):
            matrix[line, side.columns] = scaling.unit * basis.typical_slope()
        shifts[line] = scaling.shift if side.term.name == INTERCEPT else 0
        if isinstance(basis, Linear) and basis.input.shift:
            intercept = places.index(spec.sides[Term(scaling.name, INTERCEPT).label][0].start)
            matrix[intercept, place] = -matrix[line, place] * basis.input.shift
    values = matrix @ arrays[WEIGHTS] + shifts
    terms = [sides[place].term for place in places]
    names, r_names = list(spec.coefficient_names.values()), list(spec.r_names.values())
    own = np.zeros(len(places))
    if levels := spec.response.levels:
        # As in polr, the cut points take the intercept's place, and come last.
        cuts = spec.response.parameters[1:]
        values = np.append(
            values[1:], [c.shift + estimates.constants[c.name] - values[0] for c in cuts]
        )
        matrix = np.vstack(
            [matrix[1:], arrays.get("cuts/slopes", np.zeros((len(cuts), width))) - matrix[0]]
        )
        own = np.append(own[1:], arrays.get("cuts/variances", np.full(len(cuts), np.nan)))
        between = [f"{low:g}|{high:g}" for low, high in pairwise(levels)]
        names, r_names = names[1:] + between, r_names[1:] + between
        terms, places = terms[1:] + terms[:1] * len(cuts), places[1:] + places[:1] * len(cuts)
    covariance = matrix @ arrays.get(
        "covariance", np.full((width, width), np.nan)
    ) @ matrix.T + np.diag(own)
    unknown = np.isin(places, estimates.aliased)
    values[unknown] = covariance[unknown] = covariance[:, unknown] = np.nan
    is_pinned = np.isin(places, spec.pinned)
    covariance[is_pinned] = covariance[:, is_pinned] = np.nan
    degrees = arrays.get("degrees", np.full(width, np.inf))[places]
    return Coefficients(terms, names, r_names, values, covariance, degrees)


def coefficients(spec: ModelSpec, estimates: Estimates) -> list[Coefficient]:
    found = coefficient_set(spec, estimates)
    errors = np.sqrt(np.maximum(np.diag(found.covariance), 0))
    return [
        Coefficient(
            term.parameter, term.name, name, float(value), None if np.isnan(se) else float(se)
        )
        for term, name, value, se in zip(
            found.terms, found.names, found.estimates, errors, strict=True
        )
    ]


def band(estimate: Any, se: Any) -> dict[str, Any]:
    """Its 95% ends by their columns' names, of arrays or of Spark's columns."""
    return {"lower": estimate - Z_95 * se, "upper": estimate + Z_95 * se}


def combine(matrix: Array, weights: Array, covariance: Array | None) -> tuple[Array, Array]:
    estimate = matrix @ weights
    if covariance is None:
        return estimate, np.nan * estimate
    return estimate, np.sqrt(np.maximum(np.sum((matrix @ covariance) * matrix, axis=1), 0))
