"""The warnings that a finished fit calls for."""

from collections import Counter
from dataclasses import replace

import numpy as np

from fastr_spark.formula.syntax import quote
from fastr_spark.formula.terms import MEAN, key_text
from fastr_spark.model.arrays import HELD_OUT, Array
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.base import ZERO
from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.checks.linkage import about_unlinked_levels
from fastr_spark.train.solver import Inference, Solver

_MOST_NAMES = 8
_ROUNDING = 2e-7
_FEW_INNER_LEVELS = 20
_FEW_CLUSTERS, _FEW_ROWS_A_LEVEL = 30, 20
_OPEN_LINE, _LOOSE_CURVE = 0.3, 20


def _listed(solver: Solver, places: tuple[int, ...]) -> str:
    spec = solver.state.spec
    terms = [side.term for side in spec.shared.sides for _ in range(side.effect.width)]
    names = [replace(terms[n], name=spec.coefficient_names[n]).label for n in places]
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def cautions(solver: Solver, inference: Inference) -> list[str]:
    covariance = inference.model_covariance
    state, survey, found = solver.state, solver.problem.survey, []
    if HELD_OUT in solver.problem.feed.dtypes and not survey.held_out_rows:
        found.append("validationFraction is so small that no row was held out. Raise it.")
    if aliased := tuple(n for n in survey.aliased if n not in survey.columns.absorbed):
        found.append(
            f"No coefficient can be estimated for {_listed(solver, aliased)}: on these rows "
            "it is constant, or aliased with earlier terms. It is left out of predictions, and "
            "those that would need it have no band. Drop it, or merge sparse categories."
        )
    if survey.columns.absorbed:
        found.append(
            f"No coefficient can be estimated for {_listed(solver, survey.columns.absorbed)}: the "
            "fixed effects determine it, as when it is constant within each level. Drop it, or "
            "take that key as a random effect, (1 | g)."
        )
    if survey.columns.collinear:
        found.append(
            f"These columns are nearly collinear: {_listed(solver, survey.columns.collinear)}. "
            "Their single coefficients are poorly determined. Centre them, or drop one."
        )
    if covariance is not None:
        held = np.diag(covariance) * np.diag(solver.priors[GLOBAL].matrix()) > 0.02
        loose = [
            n for n in state.spec.coefficient_names if held[n] and n not in survey.columns.collinear
        ]
        found += _vanished_parameters(solver, loose) + _open_lines(solver, covariance)
        if loose := [n for n in loose if n not in _lone_intercepts(solver)]:
            found.append(
                f"The data does not bound {_listed(solver, tuple(loose))}, as when a column "
                "separates the labels or a category has only zeros. Its estimate and error come "
                "from a wide prior. Merge such categories, or use fac()."
            )
    response = state.spec.response
    estimated = response.family.shifts and not response[SCALE].fixed
    if estimated and state.constants.get(SCALE, 0) < np.log(_ROUNDING):
        found.append(
            "The residuals are as small as the rounding of single precision, so the scale and "
            "the standard errors are upper bounds. Check that no column repeats the label."
        )
    return found + _inference_cautions(solver, inference) + solver.cautions()


def _lone_intercepts(solver: Solver) -> dict[int, str]:
    """Of the parameters of a coupled family that are the same in every row, by their place."""
    spec = solver.state.spec
    counts = Counter(each.term.parameter for each in spec.effects)
    return {
        side.start: side.term.parameter
        for side in spec.shared.sides
        if spec.response.is_coupled and side.term.parameter != MEAN
        if counts[side.term.parameter] == 1
    }


def _vanished_parameters(solver: Solver, loose: list[int]) -> list[str]:
    advice = {
        ZERO: "The labels have no more zeros than the counts explain. Drop the formula for zero.",
        SCALE: "The labels show no overdispersion. Use family 'poisson', or 'binomial' for shares.",
    }
    return [advice[name] for place, name in _lone_intercepts(solver).items() if place in loose]


def _open_lines(solver: Solver, covariance: Array) -> list[str]:
    found = []
    for prior in solver.priors[GLOBAL].sides:
        own = covariance[prior.side.columns, prior.side.columns]
        held = [w * np.sum(own * prior.penalties[n].matrix) for n, w in prior.held.items()]
        if sum(held) < _OPEN_LINE:
            continue
        # Weights can also be loose where no row lies, which leaves the curve at the rows alone.
        survey = solver.problem.survey
        if survey.weight * np.sum(own * prior.row_information(survey)) > _LOOSE_CURVE * len(own):
            found.append(
                f"The data does not bound the straight line in {prior.side.term.label}, since "
                "other terms fit it as well or it separates the labels. Its bends are sound, but "
                "not its slope. Drop such a term, or set select=True to shrink the line away."
            )
    return found


def _inference_cautions(solver: Solver, inference: Inference) -> list[str]:
    spec, errors, found = solver.state.spec, inference.errors, []
    if 0 < errors.clusters < _FEW_CLUSTERS:
        is_all = errors.clusters == solver.settings.errors.clusters
        which = "" if is_all else ", beside those that the fixed effects fit exactly"
        found.append(
            f"{errors.cluster!r} has only {errors.clusters} clusters{which}. With fewer than about "
            f"{_FEW_CLUSTERS}, clustered errors tend to be too small. Treat a p near 0.05 as "
            f"unsure, or model the groups as (1 | {quote(errors.cluster or '')})."
        )
    if inference.lonely:
        found.append(
            f"Only a few clusters of {errors.cluster!r} tell about "
            f"{_listed(solver, inference.lonely)}, as when a category lies in one of them. A "
            "clustered error is then far too small. Do not trust its band or its p, or model the "
            f"groups as (1 | {quote(errors.cluster or '')})."
        )
    found += about_unlinked_levels(solver.state, solver.feed)
    # These families' coefficients do not suffer from the noise in the level effects.
    is_safe = spec.is_quadratic or spec.response.family_name.endswith(("poisson", "gamma"))
    for side in () if is_safe and not spec.response.is_coupled else spec.absorbed:
        rows = solver.problem.survey.weight / spec.tables[side.block].levels
        if rows < _FEW_ROWS_A_LEVEL:
            found.append(
                f"{side.term.label} has {rows:.3g} rows a level. In this family so few bias the "
                "other estimates, by about one part in that number. Use family 'poisson' or "
                "'gaussian' with robust errors, or take the key as a random effect, (1 | g)."
            )
    return found


def nesting_cautions(solver: Solver, nested: list[tuple[str, str]]) -> list[str]:
    """A key with factors is solved apart from the other keys."""
    tables, found = solver.state.spec.tables, []
    for inner, outer in ((tables[one], tables[other]) for one, other in nested):
        apart = inner.factor_width or outer.factor_width
        if (
            apart
            and inner.linear_width
            and outer.linear_width
            and inner.levels < _FEW_INNER_LEVELS * outer.levels
        ):
            found.append(
                f"{key_text(inner.key)} is nested in {key_text(outer.key)}, and one of them has "
                "factors. Predictions are sound, but the split of variance between the two and "
                "their standard errors are not. For those, fit the model without fz and vf."
            )
    return found
