"""`foldIn`: new levels join a fitted model's tables, one key after another."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.columns import column
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plain import spark_schema
from fastr_spark.ml.new_rows import NEW, NewRows, with_more_levels
from fastr_spark.ml.param_sets import Choices
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import WEIGHT
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.layout import Block
from fastr_spark.model.series import SERIES, Series
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.scoring.series_states import series_states
from fastr_spark.storage.cells import pack
from fastr_spark.storage.fitted import Fitted


def add_new_levels(fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
    spec = fitted.spec
    if any(each.term.product_penalty for each in spec.effects):
        raise FaStRError('foldIn cannot solve for a level under penalty="product". Refit instead.')
    with NewRows.taken(fitted, rows, choices) as new:
        grown = replace(new.own_copy(fitted), roles=new.roles)
        # Keys with few levels first, so that a pair's effect is what its parts leave.
        for block in sorted(spec.tables.values(), key=lambda each: (len(each.key), each.levels)):
            grown = _add_levels(grown, grown.spec.tables[block.name], new)
        if spec.series and spec.series.key:
            _add_series(grown, spec.series, new)
    return replace(grown, roles=fitted.roles)


def _add_series(fitted: Fitted, series: Series, new: NewRows) -> None:
    known = files.level_table(new.frame.sparkSession, fitted, SERIES)
    states = series_states(fitted, series, new.frame)
    added = states.join(known, id_columns(len(series.key)), "anti")
    new.store(fitted, SERIES, added.withColumn(stored.CODE, F.lit(1)))


def _add_levels(fitted: Fitted, block: Block, new: NewRows) -> Fitted:
    if not (index := new.new_levels(fitted, block)):
        return fitted
    spec = fitted.spec
    rows = join_levels(new.frame, pair_ids(fitted, new.frame, block), index.frame, NEW, "inner")
    scorer = Scorer(
        fitted,
        rows,
        fitted.estimates.has_errors,
        tables=spec.tables,
        by_code=False,
        joins=new.joins,
    )
    extras: dict[str, Any] = {"outcome": new.outcome(spec), stored.CODE: column(NEW + stored.CODE)}
    arguments, unpack = scorer.arguments(extras, with_inputs=True)

    def solve(given: pd.DataFrame) -> pd.DataFrame:
        # Imported here, since the driver has no use for torch or numba.
        from fastr_spark.train.levels.new_levels import solve_levels

        codes, firsts = np.unique(given[stored.CODE], return_index=True)
        with np.errstate(all="ignore"):
            predictor, more = unpack(given, len(given))
            staged = predictor.columns | more["outcome"]
            cells = solve_levels(predictor, block.name, np.append(firsts, len(given)), staged)
        weight = staged.get(WEIGHT, np.ones(len(given)))
        found = {stored.CODE: codes, stored.COUNT: np.add.reduceat(weight, firsts)}
        return pd.DataFrame(found | {name: pack(each).to_pylist() for name, each in cells.items()})

    table = scorer.joined.select(*(each.alias(name) for name, each in arguments.items()))
    solved = new.by_level(table, block, index.levels, solve, spark_schema(stored.shard_schema()))
    solved = solved.join(index.frame, stored.CODE)
    new.store(fitted, block.name, solved.withColumn(stored.CODE, F.col(stored.CODE) + block.levels))
    return with_more_levels(fitted, block, index.levels)
