"""The one reader of new rows for `foldIn` and `update`: checked rows, and tables that grow."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from fastr_spark.cluster.homes import workspace_in
from fastr_spark.formula.terms import Formula
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.level_joins import ID_BYTES, LevelJoins
from fastr_spark.frames.levels import LevelIndex, index_levels
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.scan.soundness import log_dropped, soundness_of
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.ml.drift.gate import Gate
from fastr_spark.ml.param_sets import Choices
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.columns.staging import Outcome, Reader, Roles, staged_values
from fastr_spark.model.estimates import CODE, COUNT, id_columns
from fastr_spark.model.families import FamilyChoice
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from fastr_spark.train.settings import Settings

NEW = "fastr_new_"
_NUMBERS_A_TASK = 1 << 23


@dataclass(frozen=True)
class NewRows:
    """They take the first steps of a fit: a snapshot, and the same check."""

    scan: Scan
    request: Request
    count: int
    """Of the usable ones."""
    workspace: Workspace

    @classmethod
    @contextmanager
    def taken(
        cls, fitted: Fitted, rows: DataFrame, choices: Choices, gate: Gate | None = None
    ) -> Iterator["NewRows"]:
        """An update's rows pass its `gate` first."""
        request = _request_for(fitted, rows, refuses_missing=choices["handleInvalid"] == "error")
        use_own_python(rows.sparkSession)
        with workspace_in(rows.sparkSession, choices["workDir"]) as workspace:
            snapshot = Snapshot.take(rows, request.columns, workspace.staging / "input")
            scan, count = Scan(snapshot, request.time_zone, slots=1), 0
            with gate.passed(scan, request, is_update=True) if gate else nullcontext():
                if scan.rows:
                    soundness = soundness_of(scan, request)
                    log_dropped(soundness.enforce(request))
                    count = soundness.usable
                yield cls(scan, request, count, workspace)

    @property
    def roles(self) -> Roles:
        return self.request.roles

    @cached_property
    def frame(self) -> DataFrame:
        """The usable ones."""
        request, rows = self.request, self.scan.snapshot.frame
        if self.count == self.scan.rows:
            return rows
        source = SparkColumns(rows, request.time_zone, request.formula.derived)
        return rows.where(source.is_usable(request.required, request.roles, request.family.family))

    def own_copy(self, fitted: Fitted) -> Fitted:
        """Under a new id, with tables that may be changed."""
        copy = files.with_tables_in(self.frame.sparkSession, fitted, self.workspace.tables)
        return replace(
            copy, info=replace(copy.info, fit_id=self.workspace.id, fitted_at=time.time())
        )

    def outcome(self, spec: ModelSpec) -> Reader:
        """Reads the staged label and weight. The rows may lack attributes."""
        bare, roles = ModelSpec((), (), spec.response, weight_unit=spec.weight_unit), self.roles
        return lambda rows: staged_values(bare, Outcome(rows, roles))

    @cached_property
    def joins(self) -> LevelJoins:
        return LevelJoins(self.frame, self.count)

    def with_counts(self, fitted: Fitted, block: Block, rows: DataFrame, prefix: str) -> DataFrame:
        """Adds the column `prefix + COUNT` to some of the rows. It is null for a new level."""
        table = files.level_table(rows.sparkSession, fitted, block.name)
        counts, ids = (
            table.select(*id_columns(len(block.key)), COUNT),
            pair_ids(fitted, rows, block),
        )
        return self.joins.left(rows, ids, counts, prefix, size=ID_BYTES * block.levels)

    def new_levels(self, fitted: Fitted, block: Block) -> LevelIndex | None:
        new = self.with_counts(fitted, block, self.frame, NEW).where(F.col(NEW + COUNT).isNull())
        folder = self.workspace.staging / block.name
        return None if new.isEmpty() else index_levels(new, pair_ids(fitted, new, block), folder)

    def by_level(
        self,
        table: DataFrame,
        block: Block,
        levels: int,
        solve: Callable[[pd.DataFrame], pd.DataFrame],
        schema: StructType | str,
    ) -> DataFrame:
        """`solve` gets all the rows of some of the `levels`, sorted by their column `code`."""
        tasks = 1 + (self.count * block.width + levels * block.width**2) // _NUMBERS_A_TASK

        def in_order(given: pd.DataFrame) -> pd.DataFrame:
            return solve(given.sort_values(CODE, ignore_index=True))

        return (
            table.withColumn("task", F.col(CODE) % tasks)
            .groupBy("task")
            .applyInPandas(in_order, schema)
        )

    def written(self, rows: DataFrame) -> Location:
        files.write(rows, folder := self.workspace.staging / uuid.uuid4().hex)
        return folder

    def store(self, fitted: Fitted, name: str, rows: DataFrame, *, replaces: bool = False) -> None:
        """Add rows to a table, in its own columns and types, or put them in its place."""
        schema = files.level_table(rows.sparkSession, fitted, name).schema
        folder = self.written(rows.select(*(F.col(e.name).cast(e.dataType) for e in schema)))
        if replaces:
            (fitted.folder / name).remove()
        files.move(folder, fitted.folder / name)


def with_more_levels(fitted: Fitted, block: Block, count: int) -> Fitted:
    indexes = (
        replace(each, levels=each.levels + count) if each is block.index else each
        for each in fitted.spec.indexes
    )
    return replace(fitted, spec=replace(fitted.spec, indexes=tuple(indexes)))


def _request_for(fitted: Fitted, rows: DataFrame, *, refuses_missing: bool) -> Request:
    """It names the model's columns, and has no terms, since those are bound already."""
    spec = fitted.spec
    roles = replace(fitted.roles.for_scoring(rows.columns), validation=None)
    return Request(
        text=fitted.info.formula,
        formula=Formula(roles.label, (), derived=spec.derived),
        family=FamilyChoice(spec.response.family, spec.response.link, {}),
        roles=roles,
        settings=Settings(),
        time_zone=spec.time_zone,
        refuses_missing=refuses_missing,
        needed=tuple(required_columns(fitted, frozenset())),
        optional=tuple(name for name in spec.column_kinds if has_column(name, rows.columns)),
    )
