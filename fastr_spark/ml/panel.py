"""A label with its keys and its time, and the few aggregates from which terms are chosen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import Serial, Variable
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.scan.ordering import in_series
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.series import Spacing, spacing
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import Roles
from fastr_spark.model.periods import Period, choose_periods

_MOST_STEPS = 20_000


@dataclass
class Panel:
    source: SparkColumns
    scan: Scan
    """Of the same rows."""
    label: str
    keys: list[str]
    time: str | None

    @cached_property
    def ids(self) -> list[Column]:
        return [self.source.key(Variable(each)) for each in self.keys]

    @property
    def when(self) -> Column:
        """The time as a number."""
        return self.source.number(Variable(str(self.time)))

    @property
    def time_kind(self) -> str:
        return self.source.kind(str(self.time))

    @property
    def _columns(self) -> list[str]:
        return list(filter(None, [self.label, *self.keys, self.time]))

    @cached_property
    def rows(self) -> DataFrame:
        """Those that have all three."""
        return self.source.frame.where(self.source.is_complete(self._columns))

    @cached_property
    def span(self) -> tuple[float, float]:
        first, last = self.rows.agg(F.min(self.when), F.max(self.when)).collect()[0]
        return first or 0.0, last or 0.0

    @cached_property
    def spacing(self) -> Spacing:
        if not self.scan.rows:
            return Spacing(step=1.0, months=0, ties=0, changing=())
        along = Serial(Variable(str(self.time)), tuple(map(Variable, self.keys)))
        names, derived = self._columns, self.source.derived

        def is_complete(rows: Source) -> Array:
            return ~np.any([rows.plain(name).missing for name in names], axis=0)

        ordered = in_series(self.scan, along, derived, self.scan.snapshot.folder.parent / "series")
        return spacing(ordered, along, derived, is_complete)

    def count_distinct(self, *groups: list[Column]) -> list[int]:
        """The rows, and then each group of columns' values, roughly."""
        counts = (F.hll_sketch_estimate(F.hll_sketch_agg(F.xxhash64(*each))) for each in groups)
        return list(self.rows.agg(F.count(F.lit(1)), *counts).collect()[0])

    @cached_property
    def periods(self) -> list[Period]:
        """Those of the seasons that a smooth curve can follow, the shortest first."""
        first, last = self.span
        periods = choose_periods(
            self.time_kind, step=self.spacing.step, span=last - first, profile=self._profile
        )
        return [each for each in periods if each.is_smooth]

    def _profile(self) -> Array:
        """The mean label at each step, the latest first, or NaN."""
        age = F.round((self.span[1] - self.when) / self.spacing.step).cast("long").alias("age")
        by_age = self.rows.groupBy(age).agg(F.avg(self.source.label(Roles(self.label))))
        recent = by_age.where(F.col("age") < _MOST_STEPS).collect()
        table: Array = np.array(recent).reshape(-1, 2)
        ages, means = table.T
        profile = np.full(int(ages.max(initial=0)) + 1, np.nan)
        profile[ages.astype(int)] = means
        return profile
