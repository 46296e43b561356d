"""From staged rows to weights: feed, sharded tables, solvers. No pyspark import."""
