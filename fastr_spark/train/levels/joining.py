"""Which keys join the global weights, and which share a pass. Importing this loads no torch."""

from collections.abc import Sequence

from fastr_spark import switches
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.levels.joint.integration import has_one_number_a_level, integrates_levels


def solves_jointly(spec: ModelSpec, plain: Sequence[str]) -> bool:
    """`plain` are the sharded keys without factors."""
    # Only the joint pass sums in float64, and sees what parameters say of each other.
    return (
        len(plain) > 1 or integrates_levels(spec) or bool(spec.absorbed) or spec.response.is_coupled
    )


def joined_keys(spec: ModelSpec, rows: int) -> list[str]:
    if has_one_number_a_level(spec):
        return []
    joined = affordable_keys(spec, rows)
    # Beside crossed sharded keys, each replicated weight costs a run of conjugate gradients.
    while joined and sum(not b.factor_width for b in spec.tables.values()) - len(joined) > 1:
        size = sum(spec.tables[name].levels * spec.tables[name].width for name in joined)
        if size <= max(switches.LONE_KEY_WEIGHTS / 4, switches.CROSSED_OPERATIONS / rows):
            break
        joined.pop()
    return joined


def affordable_keys(spec: ModelSpec, rows: int) -> list[str]:
    """Joined keys are solved exactly together with each sharded one. The price is that every
    sharded weight meets every pair of replicated ones, so they join only while that is cheap."""
    sizes = {name: block.levels * block.width for name, block in spec.tables.items()}
    budget = max(switches.SCHUR_OPERATIONS, switches.SCHUR_OPERATIONS_A_ROW * rows)
    joined, replicated, sharded = [], spec.shared.width, sum(sizes.values())
    for name in sorted(sizes, key=sizes.__getitem__):
        block, size = spec.tables[name], sizes[name]
        # Conjugate gradients do not mind that two fixed effects can trade a constant.
        if block.factor_width or block.described_sides or any(s.term.absorbed for s in block.sides):
            continue
        # The only sharded key is exact as well, and cheaper.
        if size == sharded and size > switches.LONE_KEY_WEIGHTS:
            break
        if (
            replicated + size > switches.REPLICATED_WEIGHTS
            or (sharded - size) * (replicated + size) ** 2 > budget
        ):
            break
        joined.append(name)
        replicated, sharded = replicated + size, sharded - size
    return joined
