"""What the filters' models have beside their terms, for code that reads them without a fit."""

from dataclasses import dataclass

from fastr_spark.formula.terms import SEASON, TREND
from fastr_spark.model.bases import Contrasts, Multiplied
from fastr_spark.model.bases.covariate_line import CovariateLine
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.layout import Effect, ModelSpec

READINGS, LIMITS, PEAK = "readings", "limits", "peak"
"""Columns of the table of series, since model format 4. See `docs/model-format.md`."""
WAVE = "wave"
"""An array of (2, past times): the sums of the labels, and of their series's sizes."""
ELASTICITY, UPLIFT, DIFFERENCE = "elasticity", "uplift", "difference"


@dataclass(frozen=True)
class Reading:
    """A series has the rows, the estimate and the error of each, on the link's scale."""

    term: str
    category: str | None
    measure: str
    divisor: float


def covariate_effects(spec: ModelSpec) -> list[Effect]:
    """The shared one of each covariate. The holidays come last."""
    effects = [each.effect for each in spec.shared.sides[1:]]
    others = [each for each in effects if not isinstance(each.basis, Multiplied)]
    return [e for e in others if e.term.shape.margins[0].spline not in (TREND, SEASON)]


def covariate_inputs(spec: ModelSpec) -> list[Input]:
    return [each.basis.inputs[0] for each in covariate_effects(spec)]


def readings_of(spec: ModelSpec) -> list[Reading]:
    multiplies, found = spec.response.link == "log", []
    for effect in covariate_effects(spec):
        basis, measure = effect.basis, UPLIFT if multiplies else DIFFERENCE
        if multiplies and isinstance(basis, CovariateLine) and basis.is_logged:
            measure = ELASTICITY
        categories = basis.levels[1:] if isinstance(basis, Contrasts) else ()
        for category in categories or [None]:
            found.append(Reading(effect.term.name, category, measure, basis.divisor))
    return found
