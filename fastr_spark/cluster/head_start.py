"""Starting the workers' processes while the driver still reads the rows."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib import import_module

import pyarrow as pa
from pyspark.sql import SparkSession

from fastr_spark.cluster.preflight import Cluster
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.frames.sessions import setting
from fastr_spark.imports import collector_paused

_LONGEST_WAIT_SECONDS = 60


def start_workers(
    spark: SparkSession, cluster: Cluster, request: Request, scan: Scan, wanted: int | None
) -> Callable[[], None]:
    """Returns what waits for them. Spark keeps its Python processes between jobs."""
    workers = cluster.workers(scan.rows, wanted) if cluster.local and scan.is_here else 0
    if workers < 2 or setting(spark, "spark.python.worker.reuse").lower() == "false":
        return lambda: None
    home = request.settings.method.home[0]
    has_factors = any(term.factorized for term in request.formula.terms)
    compiles = request.settings.solver == "newton" and has_factors and not wanted

    def load(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            with collector_paused():
                import_module("fastr_spark.train.worker")
                import_module(home)
                import_module("fastr_spark.train.feed.petastorm_adapter").load_petastorm()
                if compiles:
                    import_module("fastr_spark.kernels.warming").compile_share(
                        batch["id"][0].as_py()
                    )
            yield batch

    def run() -> None:
        with suppress(Exception):  # The real launch says what is wrong.
            spark.range(0, workers, 1, workers).mapInArrow(load, "id long").collect()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return lambda: thread.join(_LONGEST_WAIT_SECONDS)
