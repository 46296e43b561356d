"""`foldIn`: new levels join a fitted model's tables, one key after another."""

import time
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add, or_
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, FitWarning
from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns, column
from fastr_spark.frames.levels import index_levels, join_levels
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.ml.update import update
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import LABEL, WEIGHT
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.model.columns.rules import Breach, rules_of
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.columns.staging import Outcome, Roles, staged_values
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.families import CLICKS
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.model.series import SERIES
from fastr_spark.scoring.forecast import series_of, series_states
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.cells import pack
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.workspace import Workspace

_STAGED = "staged"
_NUMBERS_A_TASK = 1 << 23
_NEW, _PARTNER = "fastr_new_", "partner"


def fold_in(fitted: Fitted, rows: DataFrame, work_dir: str | None) -> Fitted:
    if any(each.term.product_penalty for each in fitted.spec.effects):
        raise FaStRError('foldIn cannot solve for a level under penalty="product". Refit instead.')
    if fitted.spec.series and fitted.spec.series.horizon:
        rows = _of_new_series(fitted, rows)
        if fitted.spec.series.bands:
            return fitted if rows.isEmpty() else update(fitted, rows, work_dir)
    spark, spec, roles = rows.sparkSession, fitted.spec, fitted.roles.for_scoring(rows.columns)
    amounts = [roles.label, roles.weight, roles.trials]
    names = columns_of([*required_columns(fitted, frozenset()), *amounts], spec.derived)
    optional = [name for name in spec.column_kinds if has_column(name, rows.columns)]
    use_own_python(spark)
    with Workspace(work_dir) as workspace:
        snapshot = Snapshot.take(rows, [*names, *optional], workspace.staging / "input")
        scan = Scan(snapshot, spec.time_zone, slots=1)
        _check(scan, spec, roles, names)
        source = SparkColumns.of(snapshot.frame, spec)
        is_usable = source.is_complete(names)
        for name in filter(None, [roles.weight, roles.trials]):
            is_usable &= source.number(Variable(name)) > 0
        usable, count = snapshot.frame.where(is_usable), scan.rows
        grown = files.with_tables_in(spark, fitted, workspace.tables)
        info = replace(grown.info, fit_id=workspace.id, fitted_at=time.time())
        grown = replace(grown, roles=roles, info=info)
        # Keys with few levels first, so that a pair's effect is what its parts leave.
        for name in sorted(
            spec.tables, key=lambda name: (len(spec.tables[name].key), spec.tables[name].levels)
        ):
            grown = _add_levels(grown, grown.spec.tables[name], usable, count, workspace)
        if spec.series and spec.series.key:
            known = files.level_table(rows.sparkSession, grown, SERIES)
            states = series_states(grown, usable).join(
                known, id_columns(len(spec.series.key)), "anti"
            )
            _append(grown, SERIES, states.withColumn(stored.CODE, F.lit(1)), workspace)
    return replace(grown, roles=fitted.roles)


def _of_new_series(fitted: Fitted, rows: DataFrame) -> DataFrame:
    """Warns of rows that `foldIn` cannot learn from. The filters must not be given those."""
    series, source = series_of(fitted), SparkColumns.of(rows, fitted.spec)
    known = files.level_table(rows.sparkSession, fitted, SERIES)
    known = known.select(*id_columns(len(series.key)), stored.CODE)
    marked = join_levels(rows, source.ids(series.key, series.kinds), known, _NEW, "left")
    is_ignored = F.col(_NEW + stored.CODE).isNotNull()
    if series.bands:
        is_ignored |= source.staged(series.time) > 1 + 1e-9
    if not marked.where(is_ignored).isEmpty():
        warnings.warn(
            "foldIn only adds new series, and leaves the forecast's origin where it is. Some of "
            "these rows belong to known series or lie past that origin, and change nothing. To "
            f"learn from them, {'use update' if series.bands else 'fit again'}.",
            FitWarning,
            stacklevel=4,
        )
    return marked.where(~is_ignored).drop(_NEW + stored.CODE) if series.bands else rows


def _check(scan: Scan, spec: ModelSpec, roles: Roles, names: Sequence[str]) -> None:
    """The rules of a fit, for the rows that have the columns `names`."""
    computed = [n for n, each in spec.derived.items() if set(each.columns) <= set(names)]

    def breaches(part: Part) -> list[list[Breach]]:
        found = []
        for source in part.sources(spec.derived):
            outcome = Outcome(source, roles)
            usable = ~reduce(or_, (source.plain(n).missing for n in names)) & (outcome.weight > 0)
            rules = rules_of(outcome, spec.response.family, [*names, *computed], usable)
            found.append([replace(each, broken=each.broken & usable).breach() for each in rules])
        return found

    for of_rule in zip(*(batch for part in scan.map(breaches) for batch in part), strict=True):
        reduce(add, of_rule).enforce()


def _add_levels(
    fitted: Fitted, block: Block, rows: DataFrame, count: int, workspace: Workspace
) -> Fitted:
    spark, spec, names = rows.sparkSession, fitted.spec, id_columns(len(block.key))
    known = files.level_table(spark, fitted, block.name).select(*names)
    new = join_levels(rows, pair_ids(fitted, rows, block), known, _NEW, "anti")
    if new.isEmpty():
        return fitted
    index = index_levels(new, pair_ids(fitted, new, block), workspace.staging / block.name)
    new = join_levels(new, pair_ids(fitted, new, block), index.frame, _NEW, "inner")
    scorer = Scorer(fitted, new, fitted.estimates.has_errors, tables=spec.tables, by_code=False)
    roles, is_clicks = fitted.roles, spec.response.family_name == CLICKS
    # The rows may lack attributes, and the predictor has its inputs anyway.
    outcome_only = replace(spec, effects=(), indexes=(), series=None)
    extras: dict[str, Any] = {
        _STAGED: lambda rows: staged_values(outcome_only, Outcome(rows, roles))
    }
    extras[stored.CODE] = column(_NEW + stored.CODE)
    if is_clicks:
        partner = spec.tables[ClickLayout(spec).partner(block.name)]
        counts = files.level_table(spark, fitted, partner.name).select(
            *id_columns(len(partner.key)), stored.COUNT
        )
        scorer.joined = join_levels(
            scorer.joined, pair_ids(fitted, new, partner), counts, _NEW, "left"
        )
        extras[_PARTNER] = F.coalesce(column(_NEW + stored.COUNT), F.lit(1.0))
    arguments, unpack = scorer.arguments(extras, with_inputs=True)
    events = fitted.info.rows

    def solve(given: pd.DataFrame) -> pd.DataFrame:
        given = given.sort_values(stored.CODE, ignore_index=True)
        codes, firsts = np.unique(given[stored.CODE], return_index=True)
        ends = np.append(firsts, len(given))
        with np.errstate(all="ignore"):
            predictor, more = unpack(given, len(given))
            staged = predictor.columns | more[_STAGED]
            weight = staged.get(WEIGHT, np.ones(len(given)))
            # Imported here, since the driver has no use for torch or numba.
            if is_clicks:
                from fastr_spark.train.clicks.new_levels import solve_click_levels

                strength = staged[LABEL] * weight
                cells = solve_click_levels(predictor, block, ends, strength, more[_PARTNER], events)
            else:
                from fastr_spark.train.levels.new_levels import solve_levels

                cells = solve_levels(predictor, block.name, ends, staged)
        found = {stored.CODE: codes, stored.COUNT: np.add.reduceat(weight, firsts)}
        return pd.DataFrame(found | {name: pack(each).to_pylist() for name, each in cells.items()})

    tasks = 1 + (count * block.width + index.levels * block.width**2) // _NUMBERS_A_TASK
    table = scorer.joined.select(*(each.alias(name) for name, each in arguments.items()))
    table = table.withColumn("task", F.col(stored.CODE) % tasks)
    solved = (
        table.groupBy("task")
        .applyInPandas(solve, stored.SHARD_SCHEMA)
        .join(index.frame, stored.CODE)
    )
    _append(
        fitted,
        block.name,
        solved.withColumn(stored.CODE, F.col(stored.CODE) + block.levels),
        workspace,
    )
    indexes = (
        replace(e, levels=e.levels + index.levels) if e is block.index else e for e in spec.indexes
    )
    return replace(fitted, spec=replace(spec, indexes=tuple(indexes)))


def _append(fitted: Fitted, name: str, rows: DataFrame, workspace: Workspace) -> None:
    """In the table's own columns and types."""
    schema, folder = (
        files.level_table(rows.sparkSession, fitted, name).schema,
        workspace.staging / uuid.uuid4().hex,
    )
    files.write(
        rows.select(*(F.col(each.name).cast(each.dataType) for each in schema)),
        folder,
    )
    folder.copy_to(fitted.folder / name)
