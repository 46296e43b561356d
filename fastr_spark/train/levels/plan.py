"""The choice of a method for each key."""

from fastr_spark.train.feed.batches import Feed
from fastr_spark.train.feed.placement import Placement
from fastr_spark.train.feed.sizing import lookup_rows
from fastr_spark.train.feed.sorting import sorted_feed
from fastr_spark.train.levels.by_level.block_pass import BlockPass
from fastr_spark.train.levels.by_level.elimination import LevelPrior
from fastr_spark.train.levels.by_level.level_system import LevelSystem
from fastr_spark.train.levels.joining import solves_jointly
from fastr_spark.train.levels.joint.joint_pass import JointPass
from fastr_spark.train.levels.joint.nesting import Nesting
from fastr_spark.train.levels.passes import Pass
from fastr_spark.train.parallel.design import Design
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.solver import Problem


def passes_for(problem: Problem, nesting: Nesting) -> list[Pass]:
    """Those of a sweep. Keys without factors share one, if they must be solved together."""
    state, design = problem.state, problem.state.design
    plain = [name for name in state.sharded if not state.tables[name].block.factor_width]
    together = solves_jointly(state.spec, plain)
    passes: list[Pass] = [JointPass(problem, plain, nesting)] if together else []
    for name in state.sharded:
        if not (together and name in plain):
            table, prior = state.tables[name], problem.priors[name]
            passes.append(level_pass(design, problem.feed, table, prior, problem.scratch))
    if together and any(inner in plain and outer not in plain for inner, outer in nesting):
        # What an outer level and its inner ones could both fit stays with the earlier pass.
        passes.append(passes.pop(0))
    return passes or [BlockPass(design, problem.feed, None)]


def level_pass(
    design: Design, feed: Feed, table: Table, prior: LevelPrior, scratch: str
) -> BlockPass:
    """For one key, over a copy of the rows that is sorted by its levels."""
    placement = Placement.balanced(table, feed.group)
    levels = LevelSystem(design, table, prior, placement, scratch)
    rows = sorted_feed(feed, table.block.name, placement, scratch, levels.order, levels.run_basis)
    rows = rows.in_batches_of(min(rows.batch_rows, lookup_rows(design.spec)))
    rows.cut_at(levels.cuts(rows.batch_rows))
    return BlockPass(design, rows, levels)
