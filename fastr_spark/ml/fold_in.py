"""`foldIn`: new levels join a fitted model's tables, one key after another."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, warn
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import join_levels
from fastr_spark.ml.new_events import learn_events
from fastr_spark.ml.new_rows import NEW, NewRows, with_more_levels
from fastr_spark.ml.update import update
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import WEIGHT
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.families import CLICKS
from fastr_spark.model.layout import Block
from fastr_spark.model.series import SERIES
from fastr_spark.scoring.forecast import series_of, series_states
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.cells import pack
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.workspace import Workspace


def fold_in(fitted: Fitted, rows: DataFrame, work_dir: str | None) -> Fitted:
    if any(each.term.product_penalty for each in fitted.spec.effects):
        raise FaStRError('foldIn cannot solve for a level under penalty="product". Refit instead.')
    if fitted.spec.response.family_name == CLICKS:
        return learn_events(fitted, rows, work_dir, only_new_levels=True)
    if fitted.spec.series and fitted.spec.series.horizon:
        rows = _of_new_series(fitted, rows)
        if fitted.spec.series.bands:
            return fitted if rows.isEmpty() else update(fitted, rows, work_dir)
    spec = fitted.spec
    with Workspace(work_dir) as workspace:
        new = NewRows.take(fitted, rows, workspace)
        grown = replace(new.own_copy(fitted), roles=new.roles)
        # Keys with few levels first, so that a pair's effect is what its parts leave.
        for block in sorted(spec.tables.values(), key=lambda each: (len(each.key), each.levels)):
            grown = _add_levels(grown, grown.spec.tables[block.name], new)
        if spec.series and spec.series.key:
            known = files.level_table(rows.sparkSession, grown, SERIES)
            states = series_states(grown, new.frame).join(
                known, id_columns(len(spec.series.key)), "anti"
            )
            new.store(grown, SERIES, states.withColumn(stored.CODE, F.lit(1)))
    return replace(grown, roles=fitted.roles)


def _of_new_series(fitted: Fitted, rows: DataFrame) -> DataFrame:
    """Warns of rows that `foldIn` cannot learn from. The filters must not be given those."""
    series, source = series_of(fitted), SparkColumns.of(rows, fitted.spec)
    known = files.level_table(rows.sparkSession, fitted, SERIES)
    known = known.select(*id_columns(len(series.key)), stored.CODE)
    marked = join_levels(rows, source.ids(series.key, series.kinds), known, NEW, "left")
    is_ignored = F.col(NEW + stored.CODE).isNotNull()
    if series.bands:
        is_ignored |= source.staged(series.time) > 1 + 1e-9
    if not marked.where(is_ignored).isEmpty():
        warn(
            "foldIn only adds new series, and leaves the forecast's origin where it is. Some of "
            "these rows belong to known series or lie past that origin, and change nothing. To "
            f"learn from them, {'use update' if series.bands else 'fit again'}."
        )
    return marked.where(~is_ignored).drop(NEW + stored.CODE) if series.bands else rows


def _add_levels(fitted: Fitted, block: Block, new: NewRows) -> Fitted:
    if not (index := new.new_levels(fitted, block)):
        return fitted
    spec = fitted.spec
    rows = join_levels(new.frame, pair_ids(fitted, new.frame, block), index.frame, NEW, "inner")
    scorer = Scorer(fitted, rows, fitted.estimates.has_errors, tables=spec.tables, by_code=False)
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
    solved = new.by_level(table, block, index.levels, solve, stored.shard_schema(remembers=False))
    solved = solved.join(index.frame, stored.CODE)
    new.store(fitted, block.name, solved.withColumn(stored.CODE, F.col(stored.CODE) + block.levels))
    return with_more_levels(fitted, block, index.levels)
