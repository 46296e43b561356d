"""The three steps as Spark stages."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import warn
from fastr_spark.frames.columns import column
from fastr_spark.model.arrays import Array
from fastr_spark.model.averaging import Averaging
from fastr_spark.model.bases import Basis
from fastr_spark.model.columns.source import Source, has_column
from fastr_spark.model.columns.staging import scoring_inputs
from fastr_spark.model.estimates import COUPLINGS
from fastr_spark.model.layout import Block
from fastr_spark.reporting.averages import groups
from fastr_spark.reporting.averages.contrasts import Contrast
from fastr_spark.reporting.averages.gradients import REPEATS, SOURCE, Gradients
from fastr_spark.reporting.averages.levels import by_groups, part_width
from fastr_spark.reporting.averages.question import (
    CELL,
    GROUP,
    NUMBERS_AT_ONCE,
    RECORD,
    Question,
    whole_runs,
)
from fastr_spark.scoring.outputs import keyed_tables
from fastr_spark.scoring.scorer import Scorer, for_executors
from fastr_spark.storage.fitted import Fitted

_Batches = Iterable[pa.RecordBatch]


def group_hash(names: Sequence[str]) -> Column:
    """Spark's hash skips a null, so where it stands is hashed too."""
    return F.xxhash64(F.lit(0), *(c for n in names for c in (column(n), column(n).isNull())))


def question_for(
    fitted: Fitted,
    columns: Sequence[str],
    contrasts: Sequence[Contrast],
    excluded: frozenset[str],
    swept: Mapping[Basis, Array] | None = None,
) -> Question:
    """`columns` are those of the rows."""
    spec = fitted.spec
    keyed = [spec.tables[n] for n in keyed_tables(spec, columns, excluded) if n in spec.tables]
    averaging = Averaging.stored(fitted.estimates.arrays, spec.tables)
    is_a_plain_change = contrasts[0].name and spec.response.additive
    if keyed and fitted.estimates.has_errors and not (averaging or is_a_plain_change):
        warn(
            "This model lacks the covariances of its level effects with its other weights. So the "
            "standard errors take the level effects as given, and may be far off. Fit it again if "
            "an earlier release made it, and otherwise lower the k of its level curves."
        )
    small = for_executors(fitted, with_errors=True)
    small = replace(small, roles=fitted.roles.for_scoring(columns))
    return Question(small, contrasts, averaging, keyed if averaging else [], swept or {})


def averaged(
    fitted: Fitted,
    question: Question,
    frame: DataFrame,
    by: Sequence[str],
    excluded: frozenset[str],
    repeats: Column,
) -> DataFrame:
    """With the columns of `groups.SCHEMA`. Each row counts `repeats` times."""
    keys = question.averaging.keys if question.averaging else {}
    couplings = {n: {COUPLINGS: np.zeros(k.cell_width)} for n, k in keys.items() if k.cell_width}
    scorer = Scorer(
        fitted, frame, bool(question.blocks), excluded=excluded, further_cells=couplings
    )
    extras: dict[str, Any] = {
        GROUP: group_hash(by),
        REPEATS: repeats,
        SOURCE: lambda source: _read(question, excluded, source),
    }
    apart = [block for block in question.blocks if not _has_one_level_a_group(block, by)]
    for block in question.blocks:
        ids = scorer.source.ids(block.key, block.kinds) if block in apart else []
        extras[block.name] = F.xxhash64(group_hash(by), *ids) if ids else group_hash(by)
    arguments, unpack = scorer.arguments(extras, with_inputs=False)
    rows = scorer.joined.select(*(each.alias(name) for name, each in arguments.items()))

    def of_rows(batches: _Batches) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            step = _rows_at_once(question, len(batch[GROUP].unique()))
            for first in range(0, len(batch), step):
                given = batch.slice(first, step).to_pandas(date_as_object=True)
                with np.errstate(all="ignore"):
                    yield from Gradients(question, *unpack(given, len(given))).records()

    cells = rows.mapInArrow(of_rows, RECORD).repartition(CELL).sortWithinPartitions(CELL)
    if not apart:
        return cells.mapInArrow(partial(_of_whole_groups, question), groups.SCHEMA)
    sums = cells.mapInArrow(partial(_of_cells, question), RECORD)
    sums = sums.repartition(GROUP).sortWithinPartitions(GROUP)
    return sums.mapInArrow(partial(_of_groups, question), groups.SCHEMA)


def _has_one_level_a_group(block: Block, by: Sequence[str]) -> bool:
    return all(has_column(variable.column, by) for variable in block.key)


def _read(question: Question, excluded: frozenset[str], source: Source) -> Source:
    """Reads each column that `Gradients` will, which is how the scorer learns to pass it."""
    if not source.count:
        for case in question.contrasts[0].cases(source):
            scoring_inputs(question.fitted.spec, case.source, excluded)
        roles = question.fitted.roles
        for name in filter(None, (roles.offset, roles.weight)):
            source.plain(name)
    return source


def _rows_at_once(question: Question, group_count: int) -> int:
    """So few that their sums stay small."""
    contrasts, most = len(question.contrasts), 4 * NUMBERS_AT_ONCE
    widths = [1, *map(question.level_width, question.blocks)]
    if group_count * contrasts * question.group_width > most:
        widths.append(question.group_width)
    return most // (contrasts * sum(widths)) + 1


def _runs_at_once(question: Question) -> int:
    widths = [
        max(part_width(question, b), b.linear_width**2 // question.lines) for b in question.blocks
    ]
    return NUMBERS_AT_ONCE // (question.lines * max([question.group_width, *widths])) + 1


def _of_cells(question: Question, batches: _Batches) -> Iterator[pa.RecordBatch]:
    for batch in whole_runs(batches, CELL, _runs_at_once(question)):
        yield by_groups(question, batch)


def _of_groups(question: Question, batches: _Batches) -> Iterator[pa.RecordBatch]:
    for batch in whole_runs(batches, GROUP, _runs_at_once(question)):
        yield groups.finished(question, batch)


def _of_whole_groups(question: Question, batches: _Batches) -> Iterator[pa.RecordBatch]:
    """Where each cell is a group, the second step leaves nothing to shuffle."""
    return (groups.finished(question, each) for each in _of_cells(question, batches))
