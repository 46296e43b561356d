"""What fixed effects ask of a fit, beyond being level effects without a penalty."""

from fastr_spark.model.layout import GLOBAL
from fastr_spark.train.checks.collinearity import absorbed_columns
from fastr_spark.train.levels.passes import Pass
from fastr_spark.train.solver import Problem


def drop_absorbed(problem: Problem, only: Pass) -> None:
    """Leave out the columns that the fixed effects determine, as a person's birth year is. The
    pass has gathered its sums."""
    spec, found, prior = problem.state.spec, problem.survey.columns, problem.priors[GLOBAL]
    only.eliminate_levels()
    places = [n for n in spec.coefficient_names if n not in (*found.aliased, *spec.pinned)]
    floors = sum(
        spec.tables[side.block].levels * problem.priors[side.block].matrix()[side.start, side.start]
        for side in spec.absorbed
    )
    found.absorbed = tuple(
        absorbed_columns(places, only.conditional, only.reduced, floors / only.curvature)
    )
    found.aliased = tuple(sorted(found.aliased + found.absorbed))
    for each in prior.sides:
        if not each.side.term.penalised:
            each.pin(found.aliased)
    prior.gather_constraints()
