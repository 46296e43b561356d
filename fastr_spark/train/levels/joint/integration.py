"""How a model's levels are integrated out."""

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.layout import ModelSpec


def integrated_parameters(spec: ModelSpec) -> list[str]:
    """Those for whose level effects the mode is not the whole story, as it is for normal labels."""
    if spec.factorized or spec.response.is_normal or not spec.response.family.has_likelihood:
        return []
    estimated = {e.term.parameter for e in spec.effects if e.term.keys and e.term.estimated}
    return [name for name in moved_parameters(spec) if name in estimated]


def moved_parameters(spec: ModelSpec) -> list[str]:
    """Those whose gradient allows for the integral."""
    return spec.modelled if spec.response.is_coupled else [MEAN]


def integrates_levels(spec: ModelSpec) -> bool:
    return bool(integrated_parameters(spec))


def has_one_number_a_level(spec: ModelSpec) -> bool:
    """Then quadrature can integrate the levels out."""
    widths = [block.width for block in spec.tables.values()]
    return integrates_levels(spec) and widths == [1] and spec.modelled == moved_parameters(spec)
