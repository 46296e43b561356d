"""Which earlier rows of the effects tables an append replaces.

Those are the rows of the same run, whole or left by a killed try, and those of fits that are too
old to keep. A condition is SQL, since Delta and Iceberg delete by SQL.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError, StorageError
from fastr_spark.tables.failures import explained
from fastr_spark.tables.names import FITS
from fastr_spark.tables.target import Change, Target

RUN_ID = "run_id"
_WITHOUT_TYPES = ("csv", "tsv", "json")


class Entry(NamedTuple):
    """One write of one fit."""

    fit_id: str
    run_id: str | None


@dataclass(frozen=True)
class Run:
    """The scheduler's name for a write, and how many fits the tables keep."""

    id: str | None = None
    keep: int | None = None

    def __post_init__(self) -> None:
        if self.id is not None and not (isinstance(self.id, str) and self.id):
            raise FaStRError(f"runId must be some text, such as '2024-06-01'; not {self.id!r}.")
        if self.keep is not None and not (type(self.keep) is int and self.keep >= 1):
            raise FaStRError(f"keep must be a whole number of 1 or more, not {self.keep!r}.")

    def check(self, targets: Mapping[str, Target]) -> None:
        """For an append."""
        if self.keep and FITS not in targets:
            raise FaStRError("keep goes by the table fits, so name that among the tables.")
        for target in targets.values() if self.id or self.keep else ():
            if target.format in _WITHOUT_TYPES:
                raise StorageError(
                    f"runId and keep cannot take rows out of {target.title}, which is in "
                    f"{target.format}. Use Parquet, ORC, Delta or Iceberg."
                )

    def with_removals(
        self, fit_id: str, targets: Mapping[str, Target], changes: Mapping[str, Change]
    ) -> dict[str, Change]:
        """The changes of an append, with the rows that go before it and those that go after."""
        own, found = Entry(fit_id, self.id), dict(changes)
        kept = self._kept(own, targets.get(FITS))
        for name, target in targets.items() if self.id or kept else ():
            if changes[name].overwrites:
                continue
            present = _entries(target, run_id=None if kept else self.id)
            others = [each for each in present if each != own]
            stale = [each for each in others if self._is_repeated(each)]
            stale += [each for each in others if kept and each not in {*kept, *stale}]
            repeated = [own] if self.id and own in present else []
            found[name] = replace(
                changes[name],
                removes_first=_condition(repeated, staying=[own]),
                removes_last=_condition(stale, {own, *present}.difference(stale)),
            )
        return found

    def _is_repeated(self, entry: Entry) -> bool:
        return self.id is not None and entry.run_id == self.id

    def _kept(self, own: Entry, fits: Target | None) -> list[Entry] | None:
        """None while the tables have fewer whole fits than they may keep."""
        if not (self.keep and fits):
            return None
        others = [each for each in _entries(fits) if each != own and not self._is_repeated(each)]
        return [own, *others][: self.keep] if len(others) + 1 >= self.keep else None


def _entries(target: Target, run_id: str | None = None) -> list[Entry]:
    """The latest first. With a `run_id`, only those of that run."""
    if not target.exists:
        return []
    with explained(f"write {target.title}"):
        rows = target.read()
        columns = set(map(str.lower, rows.columns))
        for name in {RUN_ID, "fitted_at"} - columns:
            rows = rows.withColumn(name, F.lit(None).cast("string"))
        rows = rows.where(F.col(RUN_ID) == run_id) if run_id else rows.dropna(subset="fit_id")
        latest = F.max("fitted_at").cast("timestamp").cast("double")
        found = rows.groupBy("fit_id", RUN_ID).agg(latest).collect()
    found.sort(key=lambda row: (row[2] or 0, row[1] or ""), reverse=True)
    return [Entry(row[0], row[1]) for row in found]


def _condition(entries: Collection[Entry], staying: Collection[Entry]) -> str | None:
    """Another run may have written the same fit. A table need not have `run_id` unless one has."""
    shared = {each.fit_id for each in staying}
    parts = []
    for fit_id, run_id in entries:
        run = f"{RUN_ID} IS NULL" if run_id is None else f"{RUN_ID} = {_text(run_id)}"
        fit = f"fit_id = {_text(fit_id)}"
        parts.append(f"({fit} AND {run})" if run_id or fit_id in shared else fit)
    return " OR ".join(parts) or None


def _text(text: str) -> str:
    """As SQL that no setting for quotes or variables can misread."""
    if re.fullmatch(r"[\w .:+-]*", text):
        return f"'{text}'"
    return f"CAST(X'{text.encode().hex()}' AS STRING)"
