"""Fits of every kind on two workers, capped at the memory that the preflight check predicts."""

import argparse
import resource
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import pandas as pd
import psutil
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks.common import in_new_process, show
from fastr_spark import FaStR
from fastr_spark.cli.session import local_session
from fastr_spark.cluster.launch import run_on_workers
from fastr_spark.frames.tasks import write_in_tasks
from fastr_spark.ml import retries
from fastr_spark.ml.forecasting.filters import rows as series_rows
from fastr_spark.ml.forecasting.filters.rows import bucket_count, bucket_needs
from fastr_spark.train.feed.sizing import worker_needs
from fastr_spark.train.task import Task

SIZES = (500_000, 5_000_000)
SHORTHAND = {"userCol": "a", "itemCol": "b", "timeCol": "t"}
CURVES = "trend(month) + season(month, k=12) + fac(series) + vc(trend(month), by=series)"
_PEAKS = "peaks"
KINDS: dict[str, dict[str, Any]] = {
    "crossed": {"formula": "y ~ s(t) + kind + fac(a) + fac(b)"},
    "nested": {"formula": "y ~ s(t) + kind + fac(a) + fac(school) + fac(district)"},
    "counts": {"formula": "n ~ s(t) + kind + fac(a)", "family": "poisson"},
    "clicks": {"family": "clicks", **SHORTHAND},
    "forecasts": {"labelCol": "y", "keyCols": ["series"], "timeCol": "month", "horizon": "6 steps"},
    "ar1": {"formula": f"y ~ {CURVES} + ar1(month, by=series)", "horizon": "6 steps"},
    "adam": {"labelCol": "y", "solver": "adam", **SHORTHAND},
}


def simulated(spark: SparkSession, count: int) -> DataFrame:
    """A level of `a` has 5 rows, one of `b` has 50, and a series has 100."""
    row, a = F.col("id"), F.col("id") % (count // 5)
    signal = F.sin(a) + F.sin(row % 100 / 2)
    return spark.range(count).select(
        a.alias("a"),
        F.pmod(F.xxhash64(row), F.lit(count // 50)).alias("b"),
        F.floor(a / 4).alias("school"),
        F.floor(a / 20).alias("district"),
        F.floor(row / 100).alias("series"),
        F.add_months(F.lit("2010-01-01"), (row % 100).cast("int")).alias("month"),
        F.pmod(F.xxhash64(row, F.lit(1)), F.lit(40)).cast("string").alias("kind"),
        F.rand(0).alias("t"),
        (signal + F.randn(1)).alias("y"),
        F.floor(F.exp(signal) * 2 * F.rand(2)).alias("n"),
    )


@contextmanager
def _limited(cap: float) -> Iterator[list[int]]:
    """Yields the sizes of this process so far."""
    sizes, process, is_done = [0], psutil.Process(), threading.Event()

    def watch() -> None:
        while not is_done.wait(0.05):
            sizes.append(process.memory_info().data)

    threading.Thread(target=watch, daemon=True).start()
    resource.setrlimit(resource.RLIMIT_DATA, (int(cap), -1))
    try:
        yield sizes
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (-1, -1))
        is_done.set()


def _capped(task: Task, group: Any) -> tuple[Any, dict[str, float]]:
    from fastr_spark.train.worker import train

    cap = worker_needs(task.spec, task.settings.method, group.size, task.rows).memory
    with _limited(cap) as sizes:
        estimates = train(task, group)
    return estimates, {"peak GB": float(group.max(max(sizes))) / 1e9, "cap GB": cap / 1e9}


def _capped_bucket(work: Callable[..., Any], cap: float, *given: Any) -> Iterator[Any]:
    """Its tables, and one more with its peak."""
    with _limited(cap) as sizes:
        yield from work(*given)
    yield _PEAKS, pa.table({"bytes": [max(sizes)]})


def fit(kind: str, rows: int) -> dict[str, float]:
    """The figures of the last fit, where there are trials."""
    spark, found = local_session(), {}

    def launch(spark: SparkSession, cluster: Any, task: Task, *unused: Any) -> Any:
        work = partial(_capped, task)
        estimates, figures = run_on_workers(spark, len(task.files), task.output, work)
        found.update(figures)
        return estimates

    def in_tasks(frame: Any, work: Any, folder: Any) -> Any:
        """The filters' tasks."""
        cap = bucket_needs(rows // bucket_count(rows, wanted=2), 0).memory
        written = write_in_tasks(frame, partial(_capped_bucket, work, cap), folder)
        peak = max(each["bytes"][0].as_py() for each in written.fetch(spark, _PEAKS))
        found.update({"peak GB": peak / 1e9, "cap GB": cap / 1e9})
        del written.schemas[_PEAKS]
        return written

    # A fit of clicks must get past its first trial, and each of the others to its last sweep.
    sweeps, started = 10 if kind == "clicks" else 3, time.perf_counter()
    with (
        mock.patch.object(retries, "launch", launch),
        mock.patch.object(series_rows, "write_in_tasks", in_tasks),
    ):
        FaStR(**KINDS[kind], numWorkers=2, maxIter=sweeps, maxRetries=0).fit(simulated(spark, rows))
    return found | {"seconds": time.perf_counter() - started}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"any of {', '.join(KINDS)}; all by default")
    # Arrow's own allocator reserves a gigabyte of addresses, which the cap would count as used.
    run = partial(in_new_process, fit, {"ARROW_DEFAULT_MEMORY_POOL": "system"})
    kinds = parser.parse_args().kinds or KINDS
    found = {(kind, rows): run(kind=kind, rows=rows) for kind in kinds for rows in SIZES}
    show("Capped fits", pd.DataFrame(found).T)


if __name__ == "__main__":
    main()
