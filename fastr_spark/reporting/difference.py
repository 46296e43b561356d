"""How far one group's curve lies above another's, with the groups' own effects."""

from collections.abc import Sequence

import numpy as np
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import Term, key_text
from fastr_spark.frames import files
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Indicators
from fastr_spark.model.columns.coding import key_name
from fastr_spark.model.estimates import COVARIANCES, RANGES, WEIGHTS
from fastr_spark.model.layout import Block, Effect
from fastr_spark.reporting.curves import Grid, combine, of_levels
from fastr_spark.reporting.level_names import id_text
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.fitted import Fitted


def difference(
    spark: SparkSession, fitted: Fitted, effects: Sequence[Effect], levels: Sequence[str]
) -> tuple[Array, Array, Array]:
    """The first of two levels less the second, its error, and whether both have rows there. Each
    is (points,)."""
    spec, term, grid = fitted.spec, effects[0].term, Grid(fitted.spec, effects[0])
    by = term.shape.by
    group = key_name(by, spec.derived) if by and not term.keys else key_text(term.keys[0])
    first, second = (_global_matrix(fitted, effects, group, each) for each in levels)
    arrays = fitted.estimates.arrays
    estimate, se = combine(grid.unit * (first - second), arrays[WEIGHTS], arrays.get("covariance"))
    own_smooths = [each for each in effects if str(each.term.level) in levels]
    ranges = [Grid(spec, each).in_range_of_global(fitted.estimates) for each in own_smooths]
    for block in spec.tables.values():
        if key_text(block.key) == group and levels[0] != levels[1]:
            own, errors, inside = _level_parts(spark, fitted, block, grid, levels)
            ranges += list(inside) if term.keys else []
            # What both levels owe to the global weights cancels, so their own variances add.
            estimate, se = estimate + own[0] - own[1], np.hypot(se, np.hypot(*errors))
    return estimate, se, np.prod([np.ones(len(se)), *ranges], axis=0)


def _global_matrix(fitted: Fitted, effects: Sequence[Effect], group: str, level: str) -> Array:
    """(points, global weights): the level's own smooth and its contrast."""
    spec, term = fitted.spec, effects[0].term
    matrix = np.zeros((len(Grid(spec, effects[0]).matrix), spec.shared.width))
    if not term.keys:
        own = {str(each.term.level): each for each in effects}
        grid = Grid(spec, own[_known(level, list(own), term)])
        matrix[:, grid.sides[0].columns] = grid.matrix
    for side in spec.shared.sides:
        basis = side.effect.basis
        is_contrast = isinstance(basis, Indicators) and not side.term.penalised
        if is_contrast and side.term.parameter == term.parameter:
            (axis,) = basis.inputs
            if key_name(axis.variable, spec.derived) == group:
                names = list(axis.levels or ())
                place = names.index(_known(level, names, term))
                matrix[:, side.columns] = basis.dense({axis.name: np.array([place])})
    return matrix


def _known(level: str, names: Sequence[str], term: Term) -> str:
    if level not in names:
        hint = suggestion(level, names)
        raise FaStRError(f"{term.origin or term.name} has no level {level!r}. {hint}")
    return level


def _level_parts(
    spark: SparkSession, fitted: Fitted, block: Block, grid: Grid, levels: Sequence[str]
) -> tuple[Array, Array, Array]:
    """All (2, points): each level's effect with its curve, if the term has a key, the error of
    that, and whether the level has rows there."""
    matrix, term = np.zeros((len(grid.matrix), block.linear_width)), grid.effect.term
    for side in block.sides:
        if side.term == term:
            matrix[:, side.columns] = grid.matrix
        elif (side.term.parameter, side.term.shape.kind) == (term.parameter, "constant"):
            matrix[:, side.columns] = 1  # A factor's columns lie past the matrix.
    table = files.level_table(spark, fitted, block.name)
    named = table.select(id_text(block).alias("level"), "*")
    found = {row[0]: row for row in named.where(F.col("level").isin(*levels)).collect()}
    for text in set(levels) - found.keys():
        raise FaStRError(f"{key_text(block.key)} has no level {text!r} in this model.")
    weights, covariances = ([found[n][name] for n in levels] for name in (WEIGHTS, COVARIANCES))
    pairs = len(block.pairs[0])
    given = unpack(covariances, 2 * pairs)[:, :pairs] if fitted.estimates.has_errors else None
    columns = slice(0, block.linear_width)
    ranges = np.full((2, 2 * len(block.ranged)), np.nan)
    if RANGES in table.columns:
        ranges = unpack([found[name][RANGES] for name in levels], ranges.shape[1])
    own = of_levels(block, columns, grid.unit * matrix, unpack(weights, block.width), given)
    return *own, grid.in_range_of_levels(block, ranges)
