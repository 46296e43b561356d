"""The warnings that a finished fit calls for."""

import numpy as np

from fastr_spark.formula.terms import key_text
from fastr_spark.model.arrays import HELD_OUT, Array
from fastr_spark.model.families import SCALE
from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.solver import Solver

_MOST_NAMES = 8
_ROUNDING = 2e-7
_FEW_INNER_LEVELS = 20


def _listed(solver: Solver, places: tuple[int, ...]) -> str:
    known = solver.state.spec.coefficient_names
    names = [known[each] for each in places]
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def cautions(solver: Solver, covariance: Array | None) -> list[str]:
    """`covariance` is that of the global weights, where the solver has one."""
    state, survey, found = solver.state, solver.problem.survey, []
    if HELD_OUT in solver.problem.feed.dtypes and not survey.held_out_rows:
        found.append("validationFraction is so small that no row was held out. Raise it.")
    if survey.aliased:
        found.append(
            f"No coefficient can be estimated for {_listed(solver, survey.aliased)}: on these rows "
            "it is constant, or aliased with earlier terms. It is left out of predictions; drop it."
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
        if loose:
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
    return found + solver.cautions()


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
