"""What the catalog says about a table."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import dropwhile

from pyspark.sql import Row, SparkSession

from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.sessions import with_settings
from fastr_spark.storage.locations import Location

_DETAILS = "# Detailed Table Information"


@dataclass(frozen=True)
class Description:
    full_name: str
    """With its catalog and database, in lower case. It is empty for a temporary view."""
    provider: str
    is_view: bool
    location: Location | None
    partitions: list[str]
    """Columns, or transforms such as `days(ts)`."""


def taken_literally(spark: SparkSession, text: str) -> AbstractContextManager[None]:
    """Keeps Spark's parser from filling in a `${name}` of the text, as in a path or a comment."""
    return with_settings(spark, {"spark.sql.variable.substitute": "false"} if "${" in text else {})


def run_sql(spark: SparkSession, statement: str) -> list[Row]:
    with taken_literally(spark, statement):
        return spark.sql(statement).collect()


def describe(spark: SparkSession, name: str) -> Description:
    """`name` is the quoted name of a table or view that exists."""
    lines = [(row[0], row[1]) for row in run_sql(spark, f"DESCRIBE TABLE EXTENDED {name}")]
    # A column may be called Location too, so only the last section counts.
    details = dict(dropwhile(lambda line: line[0] != _DETAILS, lines))
    parts = [details[each] for each in ("Catalog", "Database", "Table") if each in details]
    location = details.get("Location")
    return Description(
        full_name=details.get("Name", ".".join(parts)).lower(),
        provider=details.get("Provider", "").lower(),
        is_view=not details or details.get("Type") == "VIEW",
        location=locate(spark, location, strict=True) if location else None,
        partitions=_partitions(lines),
    )


def properties(spark: SparkSession, name: str) -> dict[str, str]:
    """The table's TBLPROPERTIES."""
    return {row[0]: row[1] for row in run_sql(spark, f"SHOW TBLPROPERTIES {name}")}


def _partitions(lines: list[tuple[str, str]]) -> list[str]:
    partitions, section = [], ""
    for name, value in lines:
        if name == "# col_name":
            continue
        if not name or name.startswith("# "):
            section = name
        elif section == "# Partition Information":
            partitions.append(name)
        elif section == "# Partitioning":
            partitions.append(value)
    return partitions
