"""Benjamini and Hochberg's false discovery rate for more tests than one task could hold."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

_BUCKET, _RANK, _BEFORE, _TESTS, _LATER = "bucket", "rank", "before", "tests", "later"
_BUCKETS_A_FACTOR_OF_E = 100


def with_q(tests: DataFrame) -> DataFrame:
    """Adds `q`: the least `p * tests / rank` among the tests with that `p` or a greater one.

    The tests are sorted within narrow buckets of `p`. A small table then says how many come before
    each bucket, and what the least of the later ones is. A null `p` is no test.
    """
    p = F.col("p")
    # Its odds spread the tests out near both ends.
    log_odds = F.log(F.greatest(p, F.lit(1e-300))) - F.log(F.greatest(1 - p, F.lit(1e-17)))
    bucket = F.when(p.isNotNull(), F.floor(_BUCKETS_A_FACTOR_OF_E * log_odds))
    within = Window.partitionBy(_BUCKET).orderBy(p)
    ranked = tests.withColumn(_BUCKET, bucket).withColumn(_RANK, F.count(p).over(within))

    # The buckets are few, so one task takes them. Spark would warn of a window with no partition.
    buckets = Window.partitionBy(F.col(_BUCKET).isNull()).orderBy(_BUCKET)
    sizes = tests.groupBy(bucket.alias(_BUCKET)).agg(F.count(p).alias("size"))
    sizes = sizes.select(
        _BUCKET,
        (F.sum("size").over(buckets) - F.col("size")).alias(_BEFORE),
        F.sum("size")
        .over(buckets.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing))
        .alias(_TESTS),
    )
    rate = F.try_divide(p * F.col(_TESTS), F.col(_BEFORE) + F.col(_RANK))
    rated = ranked.join(sizes, _BUCKET, "left").withColumn("q", rate)

    least = rated.groupBy(_BUCKET).agg(F.min("q").alias("q"))
    later = Window.partitionBy(F.col(_BUCKET).isNull()).orderBy(F.desc(_BUCKET))
    later = later.rowsBetween(Window.unboundedPreceding, -1)
    least = least.select(_BUCKET, F.min("q").over(later).alias(_LATER))
    from_here_on = F.min("q").over(Window.partitionBy(_BUCKET).orderBy(p.desc()))
    q = F.when(p.isNotNull(), F.least(from_here_on, F.col(_LATER), F.lit(1.0)))
    return rated.join(least, _BUCKET, "left").select(*tests.columns, q.alias("q"))
