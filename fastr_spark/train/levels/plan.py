"""The choice of a method for each key."""

from fastr_spark import switches
from fastr_spark.model.layout import ModelSpec
from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.feed.sizing import lookup_rows
from fastr_spark.train.feed.sorting import sorted_feed
from fastr_spark.train.levels.by_level.block_pass import BlockPass
from fastr_spark.train.levels.by_level.elimination import LevelPrior
from fastr_spark.train.levels.by_level.level_system import LevelSystem
from fastr_spark.train.levels.joint.integration import has_one_number_a_level, integrates_levels
from fastr_spark.train.levels.joint.joint_pass import JointPass
from fastr_spark.train.levels.joint.nesting import Nesting
from fastr_spark.train.levels.passes import Pass
from fastr_spark.train.parallel.design import Design
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.features import described_sides
from fastr_spark.train.solver import Problem


def passes_for(problem: Problem, nesting: Nesting) -> list[Pass]:
    """Those of a sweep. Keys without factors share one, if they must be solved together."""
    state, design = problem.state, problem.state.design
    plain = [name for name in state.sharded if not state.tables[name].block.factor_width]
    together = len(plain) > 1 or integrates_levels(state.spec)
    passes: list[Pass] = [JointPass(problem, plain, nesting)] if together else []
    for name in state.sharded:
        if not (together and name in plain):
            table, prior = state.tables[name], problem.priors[name]
            passes.append(level_pass(design, problem.feed, table, prior, problem.scratch))
    return passes or [BlockPass(design, problem.feed, None)]


def level_pass(
    design: Design, feed: Feed, table: Table, prior: LevelPrior, scratch: str
) -> BlockPass:
    """For one key, over a copy of the rows that is sorted by its levels."""
    levels = LevelSystem(design, table, prior, scratch)
    within = levels.run_of if levels.run_basis else None
    rows = sorted_feed(feed, table, scratch, levels.order, within)
    rows = rows.in_batches_of(min(rows.batch_rows, lookup_rows(design.spec)))
    rows.cut_at(levels.cuts(rows.batch_rows))
    return BlockPass(design, rows, levels)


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
        if block.factor_width or described_sides(block):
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
