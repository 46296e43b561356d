"""Taking rows out of plain files. A file holds one write's rows, so it usually goes whole."""

from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.frames.hadoop import locate
from fastr_spark.storage.locations import Location

_FILE = "fastr_file"


@dataclass(frozen=True)
class Removal:
    files: list[Location]
    rest: DataFrame | None
    """The other rows of those files, if somebody has merged several writes into one."""

    @classmethod
    def of(cls, rows: DataFrame, condition: str) -> "Removal":
        """`rows` is a plain scan of the files."""
        goes = F.expr(condition).eqNullSafe(True)
        named = rows.withColumn(_FILE, F.input_file_name())
        by_file = named.groupBy(_FILE).agg(F.max(goes), F.min(goes)).collect()
        touched = {uri: is_whole for uri, has_any, is_whole in by_file if has_any}
        mixed = [uri for uri, is_whole in touched.items() if not is_whole]
        rest = named.where(F.col(_FILE).isin(mixed) & ~goes).drop(_FILE) if mixed else None
        return cls([locate(rows.sparkSession, unquote(uri), strict=True) for uri in touched], rest)

    @property
    def with_checksums(self) -> list[Location]:
        return self.files + [file.parent / f".{file.name}.crc" for file in self.files]
