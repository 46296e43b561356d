"""Joining rows with level tables, by moving whichever is smaller.

A small table goes to every executor. Few rows do too, so that a large table is only read where it
lies. Otherwise both are shuffled. Each way reads the rows once, so they may differ from one reading
to the next, as those of `limit` do.
"""

import uuid
from collections.abc import Sequence
from functools import cached_property

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.frames import files
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plans import Plan
from fastr_spark.model.estimates import id_columns

ID_BYTES = 64
"""What a level's id takes in a join, roughly."""
_MOST_SENT_BYTES = 1 << 27


class LevelJoins:
    """For one request. The `rows` of its methods are that request, or follow from it."""

    def __init__(self, request: DataFrame, count: int | None = None) -> None:
        """`count` is that of its rows, if it is known."""
        self.request, self.count = request, count

    def inner(
        self, rows: DataFrame, ids: list[Column], table: DataFrame, prefix: str, *, size: float
    ) -> DataFrame:
        """As `join_levels`. `size` is the table's in bytes."""
        if self._sends_rows(size):
            return join_levels(rows.hint("broadcast"), ids, table, prefix, "inner")
        return join_levels(rows, ids, files.joinable(table, size), prefix, "inner")

    def left(
        self, rows: DataFrame, ids: list[Column], table: DataFrame, prefix: str, *, size: float
    ) -> DataFrame:
        """The same, but a row that finds no level stays. The table has a level at most once."""
        if not self._sends_rows(size):
            return join_levels(rows, ids, files.joinable(table, size), prefix, "left")
        matches = _Matches(rows, ids, table, prefix)
        found_first = Window.partitionBy(matches.row).orderBy(F.desc(matches.is_real))
        numbered = matches.frame.withColumn(matches.is_real, F.row_number().over(found_first))
        return numbered.where(F.col(matches.is_real) == 1).drop(matches.row, matches.is_real)

    def with_sets(
        self, rows: DataFrame, ids: list[Column], pairs: DataFrame, name: str
    ) -> DataFrame:
        """Adds the column `name`: the values that `pairs` has for a row's level, if it has any.

        `pairs` has id columns and then one of values.
        """
        *names, value = pairs.columns
        if not self._sends_rows(Plan.of(pairs).known_bytes):
            sets = pairs.groupBy(*names).agg(F.collect_set(value).alias("set"))
            return join_levels(rows, ids, sets, name, "left").withColumnRenamed(f"{name}set", name)
        whole = f"{name}whole"
        matches = _Matches(rows.withColumn(whole, F.struct("*")), ids, pairs, name)
        gathered = matches.frame.groupBy(matches.row).agg(
            F.first(whole).alias(whole), F.collect_set(name + value).alias(name)
        )
        return gathered.select(f"{whole}.*", name)

    def _sends_rows(self, table_bytes: float) -> bool:
        if table_bytes <= switches.BROADCAST_BYTES or self.request.isStreaming:
            return False
        if not files.may_broadcast(self.request.sparkSession):
            return False
        if self.count is not None:
            return self.count <= switches.FEW_ROWS
        # A look at the rows must cost less than the shuffle that it may spare.
        if self._plan.streams or self._plan.known_bytes <= table_bytes:
            return self._is_small
        return self._plan.limit is not None and self._plan.limit <= switches.FEW_ROWS

    @cached_property
    def _plan(self) -> Plan:
        return Plan.of(self.request)

    @cached_property
    def _is_small(self) -> bool:
        """Spark stops reading when it has found too many rows."""
        size = F.octet_length(F.struct("*").cast("string"))
        sizes = [row[0] for row in self.request.select(size).take(switches.FEW_ROWS + 1)]
        return len(sizes) <= switches.FEW_ROWS and sum(sizes) <= _MOST_SENT_BYTES


class _Matches:
    """Each row once with nulls for the table's columns, and once more for each match.

    Spark cannot broadcast the outer side of a join. So each row is sent twice to an inner join,
    and one copy is sure to meet a blank line that the table is given.
    """

    def __init__(
        self, rows: DataFrame, ids: Sequence[Column], table: DataFrame, prefix: str
    ) -> None:
        own = f"fastr_{uuid.uuid4().hex[:12]}_"
        self.row, self.is_real, is_line = f"{own}row", f"{own}is_real", f"{own}is_line"
        numbered = rows.withColumn(self.row, F.monotonically_increasing_id())
        twice = numbered.withColumn(self.is_real, F.explode(F.array(F.lit(True), F.lit(False))))
        lines = table.toDF(*(prefix + name for name in table.columns))
        blank = rows.sparkSession.range(0, 1, 1, 1).select((F.col("id") > 0).alias(is_line))
        lines = lines.withColumn(is_line, F.lit(True)).unionByName(blank, allowMissingColumns=True)
        names = [prefix + name for name in id_columns(len(ids))]
        is_real = F.col(self.is_real)
        meets = [
            F.when(is_real, each).eqNullSafe(F.col(name))
            for each, name in zip(ids, names, strict=True)
        ]
        joined = twice.hint("broadcast").join(lines, [is_real == F.col(is_line), *meets])
        self.frame = joined.drop(is_line, *names)
