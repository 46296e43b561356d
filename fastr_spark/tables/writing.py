"""A write changes a table's rows and nothing else.

All targets are checked before any is written. If one fails all the same, those before it are put
back as they were.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.frames.hadoop import locate
from fastr_spark.log import logger
from fastr_spark.storage.folders import remove_strays
from fastr_spark.storage.locations import Location
from fastr_spark.tables.comments import commented
from fastr_spark.tables.failures import explained
from fastr_spark.tables.finding import folder_target, table_target
from fastr_spark.tables.matching import change_of_effects, change_of_rows
from fastr_spark.tables.names import EFFECTS_TABLES, FITS, quoted_table, shown
from fastr_spark.tables.runs import Run
from fastr_spark.tables.steps import Write
from fastr_spark.tables.target import Change, Content, Target, VersionedTable

MODES = ("overwrite", "append", "error")
_Check = Callable[[Target], None]


@dataclass(frozen=True)
class Destination:
    """Where a user wants rows: in the folder `path`, or else in the catalog's `table`."""

    spark: SparkSession
    path: str | None
    table: str | None
    mode: str
    format: str | None
    run: Run = field(default_factory=Run)
    """For effects."""

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise FaStRError(f"mode must be one of {', '.join(MODES)}; not {self.mode!r}.")

    @property
    def folder(self) -> Location:
        return locate(self.spark, self.path or "")

    def target(self, check: _Check | None = None) -> Target:
        """The table or folder itself, checked as far as it can be without the rows.

        `check` is the caller's own, and comes first.
        """
        if self.table is None:
            self._finish_killed_write(self.folder.parent, [self.folder.name])
        target = self._look_at(None, self.format)
        self._check(target, check)
        return target

    def effects_targets(
        self, names: Sequence[str], check: _Check | None = None
    ) -> dict[str, Target]:
        """The tables that have it as their prefix, checked as far as they can be without rows."""
        if self.table is None:
            self._finish_killed_write(self.folder, EFFECTS_TABLES)
        targets = {name: self._look_at(name, self.format) for name in names}
        kept = {target.format for target in targets.values() if target.exists}
        if self.format is None and not kept:
            others = (self._look_at(name, None) for name in EFFECTS_TABLES if name not in names)
            kept = {target.format for target in others if isinstance(target, VersionedTable)}
        if self.format is None and len(kept) == 1:  # A new table joins the others.
            format = kept.pop()
            new = [name for name, target in targets.items() if not target.exists]
            targets |= {name: self._look_at(name, format) for name in new}
        for target in targets.values():
            self._check(target, check)
            with explained(f"write {target.title}"):
                _check_is_effects(target)
        if self.mode == "append":
            self.run.check(targets)
        return targets

    def rows(self, target: Target, rows: DataFrame) -> Write:
        """The write of a user's rows, with their columns checked."""
        with explained(f"write {target.title}"):
            change = change_of_rows(target, rows, overwrites=self._overwrites)
        self._tell_of_other_formats({target: change})
        return Write({target: change}, among=(), fits=None)

    def effects(
        self, fit_id: str, targets: Mapping[str, Target], tables: Mapping[str, Content]
    ) -> Write:
        """The write of one fit's effects tables, with the columns of all checked."""
        changes = {}
        for name, target in targets.items():
            rows = commented(tables[name].rows) if self.table else tables[name].rows
            with explained(f"write {target.title}"):
                changes[name] = change_of_effects(target, rows, overwrites=self._overwrites)
            if changes[name].rows.dtypes == rows.dtypes:
                changes[name] = replace(changes[name], write_parquet=tables[name].write_parquet)
        if self.mode == "append":
            changes = self.run.with_removals(fit_id, targets, changes)
        by_target = {targets[name]: change for name, change in changes.items()}
        self._tell_of_other_formats(by_target)
        return Write(by_target, EFFECTS_TABLES, targets.get(FITS))

    def _tell_of_other_formats(self, changes: Mapping[Target, Change]) -> None:
        wanted = "csv" if self.format == "tsv" and self.table else self.format
        others = [target for target in changes if wanted not in (None, target.format)]
        if kept := [target for target in others if target.exists]:
            logger.warning(
                "%s stays a table in %s. The format counts only for a new one.",
                kept[0].title,
                kept[0].format,
            )

    @property
    def _overwrites(self) -> bool:
        return self.mode == "overwrite"

    def _finish_killed_write(self, root: Location, names: Sequence[str]) -> None:
        """Its files would be taken for the folders' own."""
        with explained(f"write {self.folder}"):
            if root.is_folder():
                remove_strays(root, names)

    def _look_at(self, name: str | None, format: str | None) -> Target:
        if self.table is not None:
            table = quoted_table(self.table, f"_{name}" if name else "")
            with explained(f"write {shown(table)}"):
                return table_target(self.spark, table, format)
        folder = self.folder / name if name else self.folder
        with explained(f"write {folder}"):
            return folder_target(self.spark, folder, format, appends=self.mode == "append")

    def _check(self, target: Target, callers: _Check | None) -> None:
        if callers:
            callers(target)
        if self.mode == "error" and target.exists:
            raise StorageError(
                f"{target.title} already exists. Choose the mode overwrite or append."
            )


def _check_is_effects(target: Target) -> None:
    """A prefix such as `sales` may well meet the user's own `sales_history`."""
    if target.exists and not target.has_column("fit_id"):
        raise StorageError(
            f"{target.title} has no column fit_id, so it is not an effects table and is left "
            "alone. Choose another place for the effects."
        )
