"""Neighbour tables for `mrf` terms."""

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import DataError
from fastr_spark.frames.columns import column
from fastr_spark.frames.hadoop import locate

_MOST_EDGES = 200_000


def read_graph(spark: SparkSession, name: str) -> list[tuple[str, str]]:
    """The first two columns of a table, view, Parquet path or CSV file with a header."""
    table = _table(spark, name)
    if len(table.columns) < 2:
        raise DataError(
            f"The graph {name!r} needs two columns: a region, and one of its neighbours."
        )
    ends = [
        column(each).cast("string").alias(f"end{n}") for n, each in enumerate(table.columns[:2])
    ]
    edges = table.select(*ends).distinct().limit(_MOST_EDGES + 1).collect()
    if len(edges) > _MOST_EDGES:
        raise DataError(f"The graph {name!r} has more than the limit of {_MOST_EDGES:,} edges.")
    # A null neighbour marks an island.
    known = ([end for end in edge if end is not None] for edge in edges)
    return [(ends[0], ends[-1]) for ends in known if ends]


def _table(spark: SparkSession, name: str) -> DataFrame:
    try:
        if spark.catalog.tableExists(name):
            return spark.table(name)
    except (AnalysisException, ParseException):
        pass
    if not name or not (place := locate(spark, name)).exists():
        raise DataError(f"The graph {name!r} is neither a table, a view nor a path.")
    path = place.spark_pattern
    return spark.read.csv(path, header=True) if name.endswith(".csv") else spark.read.parquet(path)
