"""`foldIn`: new levels join a fitted model's tables, one key after another."""

import time
import uuid
from dataclasses import replace

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkSource, column
from fastr_spark.frames.levels import index_levels, join_levels
from fastr_spark.frames.rules import rules_of
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import LABEL, WEIGHT
from fastr_spark.model.click_layout import ClickLayout
from fastr_spark.model.columns.staging import Outcome, has_column
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.families import CLICKS
from fastr_spark.model.layout import Block
from fastr_spark.model.series import SERIES
from fastr_spark.scoring.forecast import series_states
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.scorer import Scorer, floats, offset_in
from fastr_spark.storage.cells import pack
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.workspace import Workspace

_NUMBERS_A_TASK = 1 << 23
_NEW, _PARTNER = "fastr_new_", "partner"


def fold_in(fitted: Fitted, rows: DataFrame, work_dir: str | None) -> Fitted:
    if any(each.term.product_penalty for each in fitted.spec.effects):
        raise FaStRError('foldIn cannot solve for a level under penalty="product". Refit instead.')
    spec, roles = fitted.spec, fitted.roles
    if roles.weight and not has_column(roles.weight, rows.columns):
        roles = replace(roles, weight=None)
    source = SparkSource(rows, spec.time_zone, spec.derived)
    names = [each.variable.column for effect in spec.effects for each in effect.basis.inputs]
    names += [each.column for block in spec.tables.values() for each in block.key]
    names = columns_of(
        [*names, roles.label, roles.weight, roles.offset, roles.trials], spec.derived
    )
    complete = source.is_complete(names)
    with Workspace(work_dir) as workspace:
        # Under plain names, since Parquet and a user's may not agree.
        usable = rows.where(complete & (Outcome(source, roles).weight > 0))
        plain = usable.toDF(*(f"column{n}" for n in range(len(rows.columns))))
        usable = files.write(plain, workspace.staging / "input").toDF(*rows.columns)
        source = SparkSource(usable, spec.time_zone, spec.derived)
        computed = [
            n for n, e in spec.derived.items() if e.columns and set(e.columns) <= set(names)
        ]
        outcome, family = Outcome(source, roles), spec.response.family
        rules = rules_of(source, outcome, family, [*names, *computed], F.lit(True))
        count, *broken = usable.agg(
            F.count(F.lit(1)), *(each.aggregates() for each in rules)
        ).collect()[0]
        for rule, found in zip(rules, broken, strict=True):
            rule.enforce(*found)
        for name in spec.stored_tables:
            (fitted.folder / name).copy_to(workspace.tables / name)
        info = replace(fitted.info, fit_id=workspace.id, fitted_at=time.time())
        grown = replace(fitted, roles=roles, info=info, folder=workspace.tables)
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
    outcome, is_clicks = Outcome(scorer.source, fitted.roles), spec.response.family_name == CLICKS
    extras = scorer.offset() | {
        LABEL: outcome.label,
        WEIGHT: outcome.weight / (spec.weight_unit or 1),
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
    arguments, predictor_of = scorer.arguments(extras, with_inputs=True)
    events = fitted.info.rows

    def solve(given: pd.DataFrame) -> pd.DataFrame:
        from fastr_spark.train import new_levels

        given = given.sort_values(stored.CODE, ignore_index=True)
        codes, firsts = np.unique(given[stored.CODE], return_index=True)
        predictor, ends = predictor_of(given, len(given)), np.append(firsts, len(given))
        label, weight = floats(given, LABEL), floats(given, WEIGHT)
        with np.errstate(all="ignore"):
            if is_clicks:
                partners = floats(given, _PARTNER)
                cells = new_levels.solve_click_levels(
                    predictor, block, ends, label * weight, partners, events
                )
            else:
                cells = new_levels.solve_levels(
                    predictor, block, ends, label, weight, offset_in(given)
                )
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
        compression="none",
    )
    folder.copy_to(fitted.folder / name)
