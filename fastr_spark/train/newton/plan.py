"""Which keys join the replicated weights, and how the levels are integrated out."""

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.priors.features import described_sides

_MOST_REPLICATED = 1200
_ALWAYS_SMALL = 200
_CROSSED_OPERATIONS = 1e7
_SCHUR_OPERATIONS = 5e9
_SCHUR_OPERATIONS_A_ROW = 2000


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


def joined_keys(spec: ModelSpec, rows: int) -> list[str]:
    if has_one_number_a_level(spec):
        return []
    joined = affordable_keys(spec, rows)
    # Beside crossed sharded keys, each replicated weight costs a run of conjugate gradients.
    while joined and sum(not b.factor_width for b in spec.tables.values()) - len(joined) > 1:
        size = sum(spec.tables[name].levels * spec.tables[name].width for name in joined)
        if size <= max(_ALWAYS_SMALL / 4, _CROSSED_OPERATIONS / rows):
            break
        joined.pop()
    return joined


def affordable_keys(spec: ModelSpec, rows: int) -> list[str]:
    """Joined keys are solved exactly together with each sharded one. The price is that every
    sharded weight meets every pair of replicated ones, so they join only while that is cheap."""
    sizes = {name: block.levels * block.width for name, block in spec.tables.items()}
    budget = max(_SCHUR_OPERATIONS, _SCHUR_OPERATIONS_A_ROW * rows)
    joined, replicated, sharded = [], spec.shared.width, sum(sizes.values())
    for name in sorted(sizes, key=sizes.__getitem__):
        block, size = spec.tables[name], sizes[name]
        if block.factor_width or described_sides(block):
            continue
        # The only sharded key is exact as well, and cheaper.
        if size == sharded and size > _ALWAYS_SMALL:
            break
        if (
            replicated + size > _MOST_REPLICATED
            or (sharded - size) * (replicated + size) ** 2 > budget
        ):
            break
        joined.append(name)
        replicated, sharded = replicated + size, sharded - size
    return joined
