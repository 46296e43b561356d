"""How a model's levels are integrated out."""

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.layout import ModelSpec


def integrates_levels(spec: ModelSpec) -> bool:
    """Whether the level effects' mode is not the whole story, as it is for normal labels."""
    terms = [effect.term for effect in spec.effects if effect.term.parameter == MEAN]
    estimated = any(term.keys and term.estimated for term in terms)
    curved = spec.response.family.has_likelihood and not spec.response.is_normal
    return estimated and curved and not spec.factorized


def has_one_number_a_level(spec: ModelSpec) -> bool:
    """Then quadrature can integrate the levels out."""
    widths = [block.width for block in spec.tables.values()]
    return integrates_levels(spec) and widths == [1] and spec.modelled == [MEAN]
