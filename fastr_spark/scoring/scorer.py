"""Scoring on the executors: join each row with its levels, and hand the numbers to a predictor."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from types import FunctionType
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.errors import DataError
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.level_joins import ID_BYTES, LevelJoins
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plans import Plan
from fastr_spark.frames.tasks import Batches, reduce_in_tasks
from fastr_spark.model import averaging
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.census import TIMELINE
from fastr_spark.model.columns.source import Source, has_column
from fastr_spark.model.columns.staging import Reader, scoring_inputs
from fastr_spark.model.estimates import CODE, WEIGHTS, id_columns
from fastr_spark.model.filtered import WAVE
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import POOL, SERIES, TIMETABLE, new_series
from fastr_spark.scoring.lookup import UNSEEN, TableLookup
from fastr_spark.scoring.outputs import keyed_tables
from fastr_spark.scoring.supply import supply
from fastr_spark.storage.fitted import Fitted

Extras: TypeAlias = Mapping[str, Column | Reader]
"""What a computation needs beside its predictor: Spark's columns, or numbers from the rows."""
_Compute = Callable[[Predictor, Mapping[str, Any]], Mapping[str, Any]]
_Unpack = Callable[[Mapping[str, pd.Series], int], tuple[Predictor, dict[str, Any]]]
_Result = TypeVar("_Result")
_BYTES_A_TASK = 1 << 27
"""Of files, by Spark's default."""


def for_executors(fitted: Fitted, with_errors: bool = False) -> Fitted:
    """Without the arrays that scoring does not read, since each task gets a copy."""
    unused = ["pairs/", "rotation/", "history", POOL, TIMETABLE, TIMELINE, WAVE]
    unused += [averaging.PREFIX, "moved/"]
    if not with_errors:
        unused += ["covariance", "conditional"]
    arrays = {n: a for n, a in fitted.estimates.arrays.items() if not n.startswith(tuple(unused))}
    return replace(fitted, estimates=replace(fitted.estimates, arrays=arrays))


def _added(one: Mapping[int, Array], other: Mapping[int, Array]) -> Mapping[int, Array]:
    return {**one, **{group: one.get(group, 0) + each for group, each in other.items()}}


class Scorer:
    """A DataFrame joined with the level tables. Only what the model needs goes to Python, so the
    user's other columns may be of any type."""

    def __init__(
        self,
        fitted: Fitted,
        frame: DataFrame,
        with_errors: bool = False,
        tables: Iterable[str] | None = None,
        excluded: frozenset[str] = frozenset(),
        by_code: bool = True,
        joins: LevelJoins | None = None,
        further_cells: Mapping[str, Mapping[str, Array]] | None = None,
    ) -> None:
        """`excluded` has the labels of terms to leave out. The rows may lack their columns.

        Without `by_code` the workers keep no table, which suits one that is still to grow.
        `joins` are those of the request that the rows follow from, if it is not they themselves.
        `further_cells` has, by table, more cells to look up, each with an unseen level's numbers.
        """
        spec = fitted.spec
        self.fitted, self.with_errors, self.given = fitted, with_errors, frame.columns
        self.source = SparkColumns.of(frame, spec)
        self.prefix = f"fastr_{uuid.uuid4().hex[:12]}_"
        self.joined, self.single = frame, False
        self.joins = joins or LevelJoins(frame)
        self.lookups: dict[str, TableLookup] = {}
        self.excluded, self.by_code = excluded, by_code
        self.further_cells = further_cells or {}
        # The largest comes last, so that no later shuffle has to carry its numbers.
        sizes = {name: block.levels * block.width for name, block in spec.tables.items()}
        keyed = keyed_tables(spec, self.given, excluded)
        for name in sorted(
            spec.stored_tables if tables is None else tables, key=lambda n: sizes.get(n, 0)
        ):
            if name == SERIES:
                self._join_series(SERIES in keyed)
            elif name in keyed:
                self._join(name)

    def _join(self, name: str) -> None:
        fitted, spark = self.fitted, self.joined.sparkSession
        block, row = fitted.spec.tables[name], fitted.estimates.unseen_row(name)
        row = row if self.with_errors else {WEIGHTS: row[WEIGHTS]}
        row |= self.further_cells.get(name, {})
        size = block.levels * (ID_BYTES + sum(4 * len(numbers) for numbers in row.values()))
        recollection = recollection_of(fitted.spec)
        size += recollection.cell_bytes(block, fitted.info.rows)
        by_code = self.by_code and size <= switches.WHOLE_TABLE_BYTES
        whole = supply(spark, fitted, name, [*row, *recollection.cells]) if by_code else None
        lookup = TableLookup(whole, block.levels, row, recollection.cells)
        ids = self.source.ids(block.key, block.kinds)
        table = files.level_table(spark, fitted, name).select(
            *id_columns(len(ids)), *lookup.joined_columns
        )
        self.lookups[name] = lookup
        size = ID_BYTES * block.levels if by_code else size
        self.joined = self.joins.left(self.joined, ids, table, self.prefix + name, size=size)

    def _join_series(self, has_key: bool) -> None:
        fitted, series = self.fitted, self.fitted.spec.series
        assert series is not None
        ids = self.source.ids(series.key, series.kinds) if has_key else []
        table = files.level_table(self.joined.sparkSession, fitted, SERIES)
        table = table.select(*id_columns(len(ids)), CODE, WEIGHTS)
        row = {WEIGHTS: new_series(fitted.estimates.arrays)}
        self.lookups[SERIES] = TableLookup(whole=None, levels=0, unseen_row=row)
        if ids:
            size = Plan.of(table).known_bytes
            self.joined = self.joins.left(self.joined, ids, table, self.prefix + SERIES, size=size)
        else:
            table = table if has_key else table.limit(0)
            self.joined = join_levels(self.joined, ids, table, self.prefix + SERIES, "left")

    def cell(self, table: str, name: str) -> Column:
        return F.col(self.prefix + table + name)

    def offset(self) -> dict[str, Reader]:
        name = self.fitted.roles.offset
        return {OFFSET: lambda rows: rows.amount(name, "offset")} if name else {}

    def arguments(self, extras: Extras, with_inputs: bool) -> tuple[dict[str, Column], _Unpack]:
        """The columns to pass to Python, and what turns them into a predictor and extras."""
        spec, lookups, excluded = self.fitted.spec, self.lookups, self.excluded
        estimates = for_executors(self.fitted, self.with_errors).estimates

        readers = {n: each for n, each in extras.items() if isinstance(each, FunctionType)}
        columns: dict[str, Any] = {n: each for n, each in extras.items() if n not in readers}
        passed_on = list(columns)

        def read(source: Source) -> tuple[dict[str, Array], dict[str, Any]]:
            inputs = scoring_inputs(spec, source, excluded) if with_inputs else {}
            return inputs, {name: each(source) for name, each in readers.items()}

        values, passed = self.source.passing(read)
        cells = {t + c: self.cell(t, c) for t, each in lookups.items() for c in each.joined_columns}
        cells |= {t + CODE: F.coalesce(cells[t + CODE], F.lit(UNSEEN)) for t in lookups}

        def unpack(given: Mapping[str, pd.Series], rows: int) -> tuple[Predictor, dict[str, Any]]:
            levels = {
                table: lookup.levels_of({n: given[table + n] for n in lookup.joined_columns})
                for table, lookup in lookups.items()
            }
            inputs, found = read(passed.source(given, rows))
            found |= {name: given[name].to_numpy() for name in passed_on}
            return Predictor(spec, estimates, inputs, levels, rows, excluded), found

        return values | cells | columns, unpack

    def summed(
        self,
        compute: Callable[[Predictor, Mapping[str, Any]], Array],
        extras: Extras,
        with_inputs: bool = True,
    ) -> Array:
        """The sum over all batches of what `compute` gives. It is empty if there are no rows."""
        return self.summed_by(lambda *rows: {0: compute(*rows)}, extras, with_inputs).get(
            0, np.zeros(0)
        )

    def summed_by(
        self,
        compute: Callable[[Predictor, Mapping[str, Any]], Mapping[int, Array]],
        extras: Extras,
        with_inputs: bool = True,
    ) -> dict[int, Array]:
        """The same, for each of some groups."""
        return dict(self.reduced(compute, _added, extras, with_inputs=with_inputs) or {})

    def reduced(
        self,
        compute: Callable[[Predictor, Mapping[str, Any]], _Result],
        merge: Callable[[_Result, _Result], _Result],
        extras: Extras,
        *,
        with_inputs: bool = True,
    ) -> _Result | None:
        """What `compute` gives for all batches, merged into one. It is None without rows."""
        arguments, unpack = self.arguments(extras, with_inputs)

        def results(task: int, batches: Batches) -> Iterator[_Result]:
            for batch in filter(len, batches):
                given = batch.to_pandas(date_as_object=True)
                yield compute(*unpack(given, len(given)))

        rows = self.joined.select(*(each.alias(name) for name, each in arguments.items()))
        tasks = Plan.of(self.joins.request).known_bytes / _BYTES_A_TASK
        return reduce_in_tasks(rows, results, merge, tasks=tasks)

    def apply(
        self,
        compute: _Compute,
        fields: Mapping[str, str],
        extras: Extras,
        with_inputs: bool = True,
        is_filtered: bool = False,
    ) -> DataFrame:
        """Add `fields`, given by name and type, for `result` to read. `compute` gets a predictor,
        and `extras` as arrays. `is_filtered` says that rows will be chosen by the result."""
        arguments, unpack = self.arguments(extras, with_inputs)
        names = list(arguments)
        # A struct is slower to pass to Spark, so a single field goes without one.
        self.single = single = len(fields) == 1
        schema = ", ".join(kind if single else f"{name} {kind}" for name, kind in fields.items())

        def score(*series: pd.Series) -> pd.Series | pd.DataFrame:
            with np.errstate(all="ignore"):
                found = compute(*unpack(dict(zip(names, series, strict=False)), len(series[0])))
            return pd.Series(*found.values()) if single else pd.DataFrame(found)

        # Spark reads the kind of function from its annotations.
        score.__annotations__["return"] = pd.Series if single else pd.DataFrame
        function = F.pandas_udf(score, schema)  # type: ignore[call-overload]
        if is_filtered:  # Else Spark would call it once for the filter, and again for the result.
            function = function.asNondeterministic()
        return self.joined.withColumn(self.prefix, function(*(arguments.values() or [F.lit(0)])))

    def result(self, field: str) -> Column:
        return F.col(self.prefix) if self.single else F.col(self.prefix)[field]

    def finish(self, scored: DataFrame, added: Mapping[str, Column]) -> DataFrame:
        """The user's columns, followed by `added`."""
        taken = [name for name in added if has_column(name, self.given)]
        if taken:
            raise DataError(
                f"The data already has a column {taken[0]!r}. Drop it, or rename the output."
            )
        own = [name for name in scored.columns if name.startswith(self.prefix)]
        return scored.select("*", *(value.alias(name) for name, value in added.items())).drop(*own)
