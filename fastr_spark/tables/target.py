"""What every place that takes rows has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from fastr_spark.errors import StorageError
from fastr_spark.storage.locations import Location
from fastr_spark.tables.catalog import run_sql

Undo = Callable[[], None]
ParquetWriter = Callable[[Location], bool]
"""A quicker way to put some rows into a new folder. It returns False if it declines."""


@dataclass(frozen=True)
class Content:
    """An effects table's rows."""

    rows: DataFrame
    write_parquet: ParquetWriter | None = None


@dataclass(frozen=True)
class Change:
    """Rows that have been checked against a target, and what to do with them."""

    rows: DataFrame
    overwrites: bool
    added: Sequence[T.StructField] = ()
    """Columns that the table gains."""
    reshapes: bool = False
    """Whether an overwrite gives the table the columns of `rows`, in place of its own."""
    write_parquet: ParquetWriter | None = None
    removes_first: str | None = None
    """In SQL: the earlier rows that no reader could tell from the new ones."""
    removes_last: str | None = None
    """Those that go once all tables have their new rows."""


class Target(ABC):
    """A table or folder, which may not be there yet."""

    def __init__(
        self,
        spark: SparkSession,
        title: str,
        format: str | None,
        *,
        exists: bool,
        location: Location | None = None,
        full_name: str = "",
    ) -> None:
        self.spark = spark
        self.title = title
        """Its name in messages."""
        self.format = format
        self.exists = exists
        self.location = location
        self.full_name = full_name
        """Its name in the catalog, if it has one."""

    @abstractmethod
    def read(self) -> DataFrame:
        """Its rows as they are now."""

    def has_column(self, name: str) -> bool:
        return name in map(str.lower, self.read().columns)

    def columns_to_fit(self, rows: DataFrame, *, overwrites: bool) -> T.StructType | None:
        """The columns that these rows must fit, or None if any will do."""
        return self.read().schema if self.exists else None

    def storable(self, rows: DataFrame) -> DataFrame:
        """The rows in types that the format has."""
        return rows

    @property
    def fills_gaps(self) -> bool:
        """Whether the format itself fills in a column that the rows lack."""
        return False

    def takes_fewer_columns(self, *, overwrites: bool) -> bool:
        """Whether a user's table may have columns that the rows lack."""
        return False


class Table(Target):
    """A target that is written on its own. Plain folders are replaced together instead."""

    @abstractmethod
    def write(self, change: Change) -> None:
        """Creates the table, or changes its rows."""

    def remove(self, condition: str) -> None:
        """Takes out the rows for which the SQL holds."""
        raise StorageError(f"Cannot take rows out of {self.title}, which is in {self.format}.")

    def undoably(self, step: Callable[[], None]) -> Undo | None:
        """Takes a step that changes the table, and returns what would undo it, if anything can."""
        step()
        return None


class VersionedTable(Table):
    """Delta or Iceberg. A write is one commit, so a reader finds all of it or none."""

    name: str
    """As SQL names it."""
    _own_version: int | None = None

    @abstractmethod
    def read(self, version: int | None = None) -> DataFrame:
        """Its rows at that version, or now."""

    @abstractmethod
    def version(self) -> int | None:
        """The current version. An Iceberg table that never had rows has none."""

    @abstractmethod
    def restore(self, version: int | None, columns: T.StructType) -> None:
        """Gives the table the rows and the columns that it had at that version."""

    def remove(self, condition: str) -> None:
        run_sql(self.spark, f"DELETE FROM {self.name} WHERE {condition}")

    def undoably(self, step: Callable[[], None]) -> Undo:
        if not self.exists:
            assert self.location, "A table that is new to the catalog is a `NewTable`."
            step()
            return self.location.remove
        before, columns = self.version(), self.read().schema
        step()
        self._own_version = self.version()

        def undo() -> None:
            if self.version() != self._own_version:
                raise StorageError(f"Somebody else has written to {self.title} since.")
            self.restore(before, columns)
            self._own_version = self.version()

        return undo
