"""Spark's Python daemon for the shared test session, without its costs for each tiny task."""

import sys
from importlib import import_module

if __name__ == "__main__":
    # Each task would read the index of these archives again. The venv has the same packages.
    sys.path[:] = [each for each in sys.path if not each.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()
    for name in ("pyspark.worker", "fastr_spark.scoring.transform"):  # Once, for all forks.
        import_module(name)
    import_module("pyspark.daemon").manager()
