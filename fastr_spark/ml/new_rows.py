"""What `foldIn` and `update` share: checked rows, and a copy of the model that can grow."""

import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, or_

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.levels import LevelIndex, index_levels, join_levels
from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.model.columns.rules import Breach, rules_of
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.columns.staging import Outcome, Reader, Roles, staged_values
from fastr_spark.model.estimates import CODE, id_columns
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.scoring.outputs import required_columns
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace

NEW = "fastr_new_"
_NUMBERS_A_TASK = 1 << 23


@dataclass(frozen=True)
class NewRows:
    frame: DataFrame
    """Those that are usable."""
    count: int
    roles: Roles
    workspace: Workspace

    @classmethod
    def take(cls, fitted: Fitted, rows: DataFrame, workspace: Workspace) -> "NewRows":
        spec, roles = fitted.spec, fitted.roles.for_scoring(rows.columns)
        amounts = [roles.label, roles.weight, roles.trials]
        names = columns_of([*required_columns(fitted, frozenset()), *amounts], spec.derived)
        optional = [name for name in spec.column_kinds if has_column(name, rows.columns)]
        use_own_python(rows.sparkSession)
        snapshot = Snapshot.take(rows, [*names, *optional], workspace.staging / "input")
        scan = Scan(snapshot, spec.time_zone, slots=1)
        _check(scan, spec, roles, names)
        source = SparkColumns.of(snapshot.frame, spec)
        is_usable = source.is_complete(names)
        for name in filter(None, [roles.weight, roles.trials]):
            is_usable &= source.number(Variable(name)) > 0
        return cls(snapshot.frame.where(is_usable), scan.rows, roles, workspace)

    def own_copy(self, fitted: Fitted) -> Fitted:
        """Under a new id, with tables that may be changed."""
        copy = files.with_tables_in(self.frame.sparkSession, fitted, self.workspace.tables)
        return replace(
            copy, info=replace(copy.info, fit_id=self.workspace.id, fitted_at=time.time())
        )

    def outcome(self, spec: ModelSpec) -> Reader:
        """Reads the staged label and weight. The rows may lack attributes."""
        bare, roles = replace(spec, effects=(), indexes=(), series=None, memory=None), self.roles
        return lambda rows: staged_values(bare, Outcome(rows, roles))

    def new_levels(self, fitted: Fitted, block: Block) -> LevelIndex | None:
        rows, names = self.frame, id_columns(len(block.key))
        known = files.level_table(rows.sparkSession, fitted, block.name).select(*names)
        new = join_levels(rows, pair_ids(fitted, rows, block), known, NEW, "anti")
        folder = self.workspace.staging / block.name
        return None if new.isEmpty() else index_levels(new, pair_ids(fitted, new, block), folder)

    def by_level(
        self,
        table: DataFrame,
        block: Block,
        levels: int,
        solve: Callable[[pd.DataFrame], pd.DataFrame],
        schema: str,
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

    def store(self, fitted: Fitted, name: str, rows: DataFrame, replaces: bool = False) -> None:
        """Add rows to a table, in its own columns and types, or put them in its place."""
        schema = files.level_table(rows.sparkSession, fitted, name).schema
        folder = self.written(rows.select(*(F.col(e.name).cast(e.dataType) for e in schema)))
        if replaces:
            (fitted.folder / name).remove()
        folder.copy_to(fitted.folder / name)


def with_more_levels(fitted: Fitted, block: Block, count: int) -> Fitted:
    indexes = (
        replace(each, levels=each.levels + count) if each is block.index else each
        for each in fitted.spec.indexes
    )
    return replace(fitted, spec=replace(fitted.spec, indexes=tuple(indexes)))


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
