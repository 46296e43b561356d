"""A model of clicks learns from more events: those of new levels, or under `update` all."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import warn
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.level_joins import ID_BYTES
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.new_rows import NEW, NewRows, with_more_levels
from fastr_spark.ml.param_sets import Choices
from fastr_spark.model import memory
from fastr_spark.model.arrays import LABEL, WEIGHT, Array
from fastr_spark.model.click_levels import MEAN_STRENGTH, LevelEvents, LevelSolver
from fastr_spark.model.estimates import (
    CODE,
    COUNT,
    COUPLINGS,
    COVARIANCES,
    FACTOR_VARIANCES,
    MEMORY,
    RANGES,
    WEIGHTS,
    id_columns,
)
from fastr_spark.model.layout import Block
from fastr_spark.model.ranges import ranges_of
from fastr_spark.model.recall import clock
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.scorer import Scorer, for_executors
from fastr_spark.storage.cells import pack, unpack
from fastr_spark.storage.fitted import Fitted

_SOLVED = f"{CODE} int, added_n double, added_weights binary, added_memory binary"
_SOLVED += ", added_ranges binary"


def fold_in_events(fitted: Fitted, rows: DataFrame, choices: Choices) -> Fitted:
    with NewRows.taken(fitted, rows, choices) as new:
        own = new.own_copy(fitted)
        _warn_of_known_pairs(own, new)
        return _learn_both_keys(own, new, only_new_levels=True)


def update_events(fitted: Fitted, rows: DataFrame, choices: Choices, gate: Gate) -> Fitted:
    with NewRows.taken(fitted, rows, choices, gate) as new:
        moved = _moved_on(new.own_copy(fitted), new.frame)
        return gate.recorded_in(_learn_both_keys(moved, new, only_new_levels=False))


def _learn_both_keys(fitted: Fitted, new: NewRows, *, only_new_levels: bool) -> Fitted:
    """The items come first, so that a user's past can name the new ones."""
    for name in reversed([each.name for each in fitted.spec.pair]):
        fitted = _learn(fitted, fitted.spec.tables[name], new, only_new_levels=only_new_levels)
    return fitted


def _warn_of_known_pairs(fitted: Fitted, new: NewRows) -> None:
    rows = new.frame
    for block in fitted.spec.pair:
        rows = (
            new.with_counts(fitted, block, rows, NEW).dropna(subset=NEW + COUNT).drop(NEW + COUNT)
        )
    if count := rows.count():
        warn(
            f"foldIn only adds new users and items, so it ignores the {count:,} events whose user "
            "and item it both knows. To learn from those too, use update."
        )


def _moved_on(fitted: Fitted, rows: DataFrame) -> Fitted:
    """The model with these rows counted, and with its end at their last time."""
    arrays, own = fitted.estimates.arrays, fitted.spec.memory
    if own and own.time:
        end, time = clock(fitted.estimates)[1], SparkColumns.of(rows, fitted.spec).staged(own.time)
        is_old = (time < end - memory.SAME_TIME).cast("int")
        count, old, last = rows.agg(F.count(time), F.sum(is_old), F.max(time)).collect()[0]
        if count and old > count / 2:
            warn(
                f"{old:,} of the {count:,} events are older than the last that the model knows. "
                "If it has seen them, they now count twice. Give update only the new events."
            )
        if count and last > end + 1:
            warn(
                "The last of these events comes longer after the model's end than all its training "
                "rows took, so their counts have faded away. Check the times, or fit again."
            )
        arrays = arrays | {memory.END: np.array([max(end, last) if count else end])}
    else:
        count = rows.count()
    info = replace(fitted.info, rows=fitted.info.rows + count)
    return replace(fitted, estimates=replace(fitted.estimates, arrays=arrays), info=info)


def _learn(fitted: Fitted, block: Block, new: NewRows, *, only_new_levels: bool) -> Fitted:
    spark, rows = new.frame.sparkSession, new.frame
    index = new.new_levels(fitted, block)
    if only_new_levels and not index:
        return fitted
    table = files.level_table(spark, fitted, block.name)
    if index:
        blank = {CODE: F.col(CODE) + block.levels, COUNT: F.lit(0.0)}
        blank |= dict.fromkeys(
            {FACTOR_VARIANCES, COVARIANCES, COUPLINGS} & {*table.columns}, F.lit(b"")
        )
        table = table.unionByName(index.frame.withColumns(blank), allowMissingColumns=True)
    own = table.select(*id_columns(1), CODE, COUNT)
    own = own.where(F.col(CODE) >= block.levels) if only_new_levels else own
    size = ID_BYTES * (index.levels if index and only_new_levels else block.levels)
    rows = new.joins.inner(rows, pair_ids(fitted, rows, block), own, NEW, size=size)
    levels = index.levels if index and only_new_levels else new.count
    solved = files.read(spark, new.written(_solved(fitted, block, rows, new, levels)), _SOLVED)
    cells = {COUNT: F.col(COUNT) + F.col("added_n"), WEIGHTS: F.col("added_weights")}
    if fitted.spec.memory:
        merge = _merged_pasts if block is fitted.spec.pair[0] else _merged_counts
        cells[MEMORY] = F.pandas_udf(merge, "binary")(MEMORY, "added_memory")  # type: ignore[call-overload]
    if RANGES in table.columns:
        cells[RANGES] = F.pandas_udf(_merged_ranges, "binary")(RANGES, "added_ranges")  # type: ignore[call-overload]
    changed = table.join(solved, CODE).withColumns(cells).select(*table.columns)
    if not only_new_levels:
        changed = changed.unionByName(table.join(solved, CODE, "anti"))
    new.store(fitted, block.name, changed, replaces=not only_new_levels)
    return with_more_levels(fitted, block, index.levels if index else 0)


def _solved(fitted: Fitted, block: Block, rows: DataFrame, new: NewRows, levels: int) -> DataFrame:
    """For each level of the rows: their number, its weights now, and what it is to remember."""
    spec, small = fitted.spec, for_executors(fitted)
    is_user = block is spec.pair[0]
    other = spec.pair[is_user]
    rows = new.with_counts(fitted, other, rows, f"{NEW}other_")
    # What the tables remember need not travel with each row.
    forgetful = replace(fitted, spec=replace(spec, memory=None))
    scorer = Scorer(forgetful, rows, by_code=False, joins=new.joins)
    extras: dict[str, Any] = {
        "outcome": new.outcome(spec),
        CODE: F.col(NEW + CODE),
        # A new user has no code yet, but must still count once for an item.
        "partner": F.hash(*pair_ids(fitted, rows, other)),
        "before": F.col(NEW + COUNT),
        "other": F.coalesce(F.col(f"{NEW}other_{COUNT}"), F.lit(1.0)),
    }
    if time := spec.memory and spec.memory.time:
        extras["time"] = lambda source: source.staged(time)
    arguments, read = scorer.arguments(extras, with_inputs=True)

    def solve(given: pd.DataFrame) -> pd.DataFrame:
        codes, firsts = np.unique(given[CODE], return_index=True)
        predictor, more = read(given, len(given))
        solver = LevelSolver(spec, small.estimates, small.info.rows, block.name)
        weight = more["outcome"].get(WEIGHT, np.ones(len(given)))
        events = LevelEvents(
            np.append(firsts, len(given)),
            solver.layout.lines(predictor.columns, len(given)),
            more["outcome"][LABEL] * weight / small.estimates.settings[MEAN_STRENGTH],
            predictor.levels[other.name].codes,
            predictor.weights[other.name],
            more["other"],
        )
        weights = solver.solve(
            events, predictor.weights[block.name][firsts], more["before"][firsts]
        )
        times = more.get("time", np.zeros(len(given)))
        remembered: list[bytes] | bytes = b""
        if spec.memory and is_user:
            remembered = _users_events(events, times)
        elif spec.memory:
            remembered = _items_counts(small, events, more["partner"], times)
        slots = np.repeat(np.arange(len(codes)), np.diff(events.ends))
        ranges = ranges_of(len(codes), slots, block.ranged, predictor.columns)
        return pd.DataFrame(
            {
                CODE: codes,
                "added_n": np.add.reduceat(weight, firsts),
                "added_weights": pack(weights).to_pylist(),
                "added_memory": remembered,
                "added_ranges": pack(ranges).to_pylist(),
            }
        )

    table = scorer.joined.select(*(each.alias(name) for name, each in arguments.items()))
    return new.by_level(table, block, levels, solve, _SOLVED)


def _users_events(events: LevelEvents, times: Array) -> list[bytes]:
    records = np.empty(len(times), memory.EVENT)
    records["time"] = times
    records["item"] = events.partners
    records["strength"] = events.strength
    return [each.tobytes() for each in np.split(records, events.ends[1:-1])]


def _items_counts(fitted: Fitted, events: LevelEvents, users: Array, times: Array) -> list[bytes]:
    sizes = np.diff(events.ends)
    slots = np.repeat(np.arange(len(sizes)), sizes)
    half_lives, end = clock(fitted.estimates)
    # Under `foldIn` the end stays, and a count that has not yet begun to fade would be too large.
    times = np.minimum(times, end)
    counts = memory.logged_counts(slots, users, times, events.strength, half_lives, len(sizes))
    return [each.tobytes() for each in counts]


def _merged_ranges(cells: pd.Series, added: pd.Series) -> pd.Series:
    width = len(added.iloc[0]) // 4 if len(added) else 0
    old, new = (unpack(each, width) for each in (cells.where(cells.notna(), added), added))
    is_low = np.arange(width) % 2 == 0
    merged = np.where(is_low, np.minimum(old, new), np.maximum(old, new))
    return pd.Series(pack(merged).to_pylist(), dtype=object)


def _merged_pasts(cells: pd.Series, added: pd.Series) -> pd.Series:
    events = (np.frombuffer(each, memory.EVENT) for each in added)
    return pd.Series(list(map(memory.with_events, cells, events)), dtype=object)


def _merged_counts(cells: pd.Series, added: pd.Series) -> pd.Series:
    records = memory.item_records(cells.tolist()).copy()
    counts = np.frombuffer(b"".join(added)).reshape(records["counts"].shape)
    records["counts"] = np.logaddexp(records["counts"], counts)
    return pd.Series([each.tobytes() for each in records], dtype=object)
