"""Which keys have so few levels that they join the replicated weights."""

from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.priors.features import described_sides

_MOST_REPLICATED = 1200
_ALWAYS_SMALL = 200
_SCHUR_OPERATIONS = 5e9
_SCHUR_OPERATIONS_A_ROW = 2000


def joined_keys(spec: ModelSpec, rows: int) -> list[str]:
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
