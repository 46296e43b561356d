"""Trial fits on parts of the rows, for `auto`, a formula's bands and `backtest`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyspark.sql import Column, DataFrame

from fastr_spark.cluster import preflight
from fastr_spark.cluster.homes import workspace_in
from fastr_spark.frames import files
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.preparation import check_schema
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.holdout.splits import TimeSplit
from fastr_spark.ml.course import fit_by
from fastr_spark.ml.panel import Panel
from fastr_spark.ml.param_sets import Choices
from fastr_spark.ml.requests import columns_in
from fastr_spark.ml.training import Workers
from fastr_spark.storage.fitted import Fitted
from fastr_spark.storage.workspace import release

_COLUMN_PARAMS = ("userCol", "itemCol", "timeCol", "covariateCols")


@dataclass(frozen=True)
class Fold:
    training: DataFrame
    held_out: DataFrame

    @classmethod
    def in_time(cls, rows: DataFrame, time: Column, split: TimeSplit) -> "Fold":
        return cls(rows.where(split.trains_on(time)), rows.where(split.holds_out(time)))


@dataclass
class TrialRows:
    """One copy of the user's rows, so that every trial sees the same."""

    scan: Scan
    request: Request
    choices: Choices
    _fits: list[Fitted] = field(default_factory=list)

    @classmethod
    @contextmanager
    def taken(cls, rows: DataFrame, request: Request, choices: Choices) -> Iterator["TrialRows"]:
        """The copy and the trials' tables are gone when the block ends."""
        check_schema(rows, request)
        names = [*request.columns, *columns_in(rows, choices, *_COLUMN_PARAMS)]
        with workspace_in(rows.sparkSession, choices["workDir"]) as workspace:
            slots = preflight.describe(rows.sparkSession, None).slots
            snapshot = Snapshot.take(rows, names, workspace.staging / "input")
            taken = cls(Scan(snapshot, request.time_zone, slots), request, choices)
            try:
                yield taken
            finally:
                for fitted in taken._fits:
                    release(fitted.folder.parent)

    @cached_property
    def rows(self) -> DataFrame:
        return files.gathered(self.scan.snapshot.frame, self.scan.rows)

    def stored(self, rows: DataFrame, name: str) -> Scan:
        """Some rows that follow from the copy, so that no trial need work them out again."""
        snapshot = Snapshot.take(rows, rows.columns, self.scan.snapshot.folder.parent / name)
        return Scan(snapshot, self.scan.time_zone, self.scan.slots)

    def panel(self, keys: Sequence[str], time: str | None) -> Panel:
        source = SparkColumns(self.rows, self.request.time_zone, self.request.formula.derived)
        return Panel(source, self.scan, self.request.roles.label, list(keys), time)

    def fit(self, rows: DataFrame, request: Request, *, sweeps: int) -> Fitted:
        """A quiet fit of at most so many sweeps, to some of the rows."""
        sweeps = min(request.settings.max_iter, sweeps)
        request = replace(request, settings=replace(request.settings, max_iter=sweeps))
        workers = 1 if self.choices["numWorkers"] == 1 else None
        engine = Workers(workers, retries=self.choices["maxRetries"], is_quiet=True)
        self._fits.append(fit_by(engine, rows, request, work_dir=self.choices["workDir"]))
        return self._fits[-1]
