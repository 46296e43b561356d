"""Scoring on the executors: join each row with its levels, and hand the numbers to a predictor."""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.errors import DataError
from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkSource
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.sessions import use_own_python
from fastr_spark.model.arrays import OFFSET, Array
from fastr_spark.model.columns.staging import has_column, scoring_inputs
from fastr_spark.model.estimates import CODE, WEIGHTS, id_columns
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import NEW_SERIES, SERIES
from fastr_spark.scoring.lookup import UNSEEN, TableLookup
from fastr_spark.storage.fitted import Fitted

_Compute = Callable[[Predictor, Mapping[str, Any]], Mapping[str, Any]]
_WHOLE_TABLE_BYTES = 1 << 26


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
    ) -> None:
        """`excluded` has the labels of terms to leave out. The rows may lack their columns.
        Without `by_code` the workers keep no table, which suits one that is still to grow."""
        use_own_python(frame.sparkSession)
        self.fitted, self.with_errors, self.given = fitted, with_errors, frame.columns
        self.source = SparkSource(frame, fitted.spec.time_zone, fitted.spec.derived)
        self.prefix = f"fastr_{uuid.uuid4().hex[:12]}_"
        self.joined, self.single = frame, False
        self.lookups: dict[str, TableLookup] = {}
        self.excluded, self.by_code = excluded, by_code
        # The largest comes last, so that no later shuffle has to carry its numbers.
        sizes = {name: block.levels * block.width for name, block in fitted.spec.tables.items()}
        names = fitted.spec.stored_tables if tables is None else tables
        for name in sorted(names, key=lambda name: sizes.get(name, 0)):
            if name == SERIES:
                self._join_series()
            elif any(side.term.label not in excluded for side in fitted.spec.tables[name].sides):
                self._join(name)

    def _join(self, name: str) -> None:
        fitted, spark = self.fitted, self.joined.sparkSession
        block, row = fitted.spec.tables[name], fitted.estimates.unseen_row(name)
        row = row if self.with_errors else {WEIGHTS: row[WEIGHTS]}
        size = block.levels * (64 + sum(4 * len(numbers) for numbers in row.values()))
        by_code = self.by_code and size <= _WHOLE_TABLE_BYTES and fitted.folder.is_direct
        lookup = TableLookup(fitted.folder / name, block.levels, row, by_code)
        ids = [self.source.key(*each) for each in zip(block.key, block.kinds, strict=True)]
        table = files.level_table(spark, fitted, name).select(
            *id_columns(len(ids)), *lookup.joined_columns
        )
        self.lookups[name] = lookup
        self.joined = join_levels(
            self.joined,
            ids,
            files.joinable(table, 64 * block.levels if by_code else size),
            self.prefix + name,
            "left",
        )

    def _join_series(self) -> None:
        """Without a series's key the rows are those of a new one, as for the population."""
        fitted, series = self.fitted, self.fitted.spec.series
        assert series is not None
        table = files.level_table(self.joined.sparkSession, fitted, SERIES)
        table = table.select(*id_columns(len(series.key)), CODE, WEIGHTS)
        needed = columns_of([each.column for each in series.key], fitted.spec.derived)
        if series.term in self.excluded or not all(has_column(n, self.given) for n in needed):
            ids, table = [], table.select(CODE, WEIGHTS).limit(0)
        else:
            ids = [self.source.key(*each) for each in zip(series.key, series.kinds, strict=True)]
        self.lookups[SERIES] = TableLookup(fitted.folder / SERIES, 0, {WEIGHTS: NEW_SERIES}, False)
        self.joined = join_levels(self.joined, ids, table, self.prefix + SERIES, "left")

    def cell(self, table: str, name: str) -> Column:
        return F.col(self.prefix + table + name)

    def offset(self) -> dict[str, Column]:
        name = self.fitted.roles.offset
        return {OFFSET: self.source.amount(name, "offset")} if name else {}

    def arguments(
        self, extras: Mapping[str, Column], with_inputs: bool
    ) -> tuple[dict[str, Column], Callable[[Mapping[str, pd.Series], int], Predictor]]:
        """The columns to pass to Python, and what makes a predictor of them there."""
        spec, lookups, estimates = self.fitted.spec, self.lookups, self.fitted.estimates
        unused = ("pairs/", "rotation/", "history") + ("covariance", "conditional") * (
            not self.with_errors
        )
        arrays = {
            name: each for name, each in estimates.arrays.items() if not name.startswith(unused)
        }
        estimates, excluded = replace(estimates, arrays=arrays), self.excluded
        inputs = scoring_inputs(spec, self.source, self.given, excluded) if with_inputs else {}
        cells = {t + c: self.cell(t, c) for t, each in lookups.items() for c in each.joined_columns}
        cells |= {t + CODE: F.coalesce(cells[t + CODE], F.lit(UNSEEN)) for t in lookups}
        input_names = list(inputs)

        def predictor(given: Mapping[str, pd.Series], rows: int) -> Predictor:
            levels = {
                table: lookup.levels_of({n: given[table + n] for n in lookup.joined_columns})
                for table, lookup in lookups.items()
            }
            columns = {n: floats(given, n) for n in input_names}
            return Predictor(spec, estimates, columns, levels, rows, excluded)

        return inputs | cells | dict(extras), predictor

    def summed(
        self, compute: Callable[[Predictor, Mapping[str, Any]], Array], extras: Mapping[str, Column]
    ) -> Array:
        """The sum over all batches of what `compute` gives. It is empty if there are no rows."""
        arguments, predictor = self.arguments(extras, with_inputs=True)

        def add_up(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            with np.errstate(all="ignore"):
                parts = [compute(predictor(given, len(given)), given) for given in batches]
            if parts:
                yield pd.DataFrame({"total": [pickle.dumps(np.sum(parts, axis=0))]})

        rows = self.joined.select(*(each.alias(name) for name, each in arguments.items()))
        totals = [
            pickle.loads(row[0]) for row in rows.mapInPandas(add_up, "total binary").collect()
        ]
        return np.sum(totals, axis=0) if totals else np.zeros(0)

    def apply(
        self,
        compute: _Compute,
        fields: Mapping[str, str],
        extras: Mapping[str, Column],
        with_inputs: bool = True,
    ) -> DataFrame:
        """Add `fields`, given by name and type, for `result` to read. `compute` gets a predictor,
        and `extras` as pandas columns."""
        arguments, predictor = self.arguments(extras, with_inputs)
        names = list(arguments)
        # A struct is slower to pass to Spark, so a single field goes without one.
        self.single = single = len(fields) == 1
        schema = ", ".join(kind if single else f"{name} {kind}" for name, kind in fields.items())

        def score(*series: pd.Series) -> pd.Series | pd.DataFrame:
            given = dict(zip(names, series, strict=False))
            with np.errstate(all="ignore"):
                found = compute(predictor(given, len(series[0])), given)
            return pd.Series(*found.values()) if single else pd.DataFrame(found)

        # Spark reads the kind of function from its annotations.
        score.__annotations__["return"] = pd.Series if single else pd.DataFrame
        function = F.pandas_udf(score, schema)  # type: ignore[call-overload]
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


def floats(given: Mapping[str, Any], name: str) -> Array:
    """A pandas column, with NaN for its nulls."""
    return np.asarray(given[name].to_numpy(np.float64, na_value=np.nan))


def offset_in(given: Mapping[str, Any]) -> Array | None:
    return floats(given, OFFSET) if OFFSET in given else None
