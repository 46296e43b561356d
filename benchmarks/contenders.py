"""One measurement each, for `scale.py` to run in a new process."""

import time
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks import peers
from benchmarks.common import OUTPUT, measured, rmse
from fastr_spark import FaStR, FaStRModel, simulate
from fastr_spark.cli.session import local_session
from fastr_spark.train.feed.sizing import level_bytes
from fastr_spark.train.settings import METHODS

SHORTHAND = {"labelCol": "y", "userCol": "user", "itemCol": "item", "timeCol": "ts"}
CURVE_LEVELS = (20, 40, 60, 80, 200, 400)


def _read(spark: SparkSession, name: str) -> DataFrame:
    return spark.read.parquet(str(OUTPUT / name))


def _write(frame: DataFrame, name: str) -> None:
    frame.write.mode("overwrite").parquet(str(OUTPUT / name))


def make_data(name: str) -> None:
    """`movies` also makes the test rows, and the others are variations of it."""
    spark = local_session()
    if name == "movies":
        _write(
            simulate.movies()
            .spark(spark, 10_000_000)
            .select("row", "user", "item", "ts", "y", "mean"),
            "all",
        )
    rows, columns = _read(spark, "all"), ["user", "item", "ts", "y"]
    train = rows.where("row % 10 < 9")
    if name == "movies":
        _write(rows.where("row % 10 = 9").select(columns), "test")
    elif name == "tenfold":
        copies = train.select("*", F.explode(F.sequence(F.lit(1), F.lit(10))))
        train = copies.withColumn("y", F.col("mean") + 0.7 * F.randn(0))
    elif name == "skewed":
        train = train.withColumn("item", F.when(F.col("row") % 3 == 0, 0).otherwise(F.col("item")))
    elif name == "many_users":
        train = train.withColumn("user", (F.col("row") - F.floor(F.col("row") / 10)) % 5_000_000)
    _write(train.select(columns), name)


def ours(
    data: str, scores: bool = False, keeps: str | None = None, **params: Any
) -> dict[str, Any]:
    spark = local_session()
    train = _read(spark, data)
    with measured() as result:
        model = FaStR(**SHORTHAND, **params).fit(train)
    history = model.summary.history
    result |= {"iterations": len(history), "stages": model.summary.seconds}
    # The first iteration includes compiling.
    result["iteration_seconds"] = float(history["seconds"][min(1, len(history) - 1) :].median())
    if scores:
        result["rmse"] = rmse(model.transform(_read(spark, "test")), "y")
    if keeps:
        model.write().overwrite().save(OUTPUT / keeps)
    return result


def spark_als() -> dict[str, Any]:
    spark = local_session()
    train = _read(spark, "movies")
    with measured() as result:
        model = peers.als(train, rank=12, penalty=0.05)
    return {
        "seconds": result["seconds"],
        "rmse": rmse(model.transform(_read(spark, "test")), "y", 3.5),
    }


def myfm() -> dict[str, Any]:
    """It runs on one core, so its processor time is its time on an idle machine."""
    started = time.process_time()
    train, test = (pd.read_parquet(OUTPUT / name) for name in ("movies", "test"))
    found = peers.myfm(train, test, bin_width=4e6, draws=40, implicit=False)
    error = float(np.sqrt(np.mean((found - test["y"]) ** 2)))
    return {"seconds": time.process_time() - started, "rmse": error}


def scoring() -> dict[str, float]:
    spark = local_session()
    model, rows, found = FaStRModel.load(OUTPUT / "model"), _read(spark, "movies"), {}
    with measured() as result:
        model.curves("vc(s(ts), by=user)").write.mode("overwrite").parquet(str(OUTPUT / "curves"))
    found |= {"curves_seconds": result["seconds"], "curves_driver_gb": result["driver_gb"]}
    found["curves_rows"] = _read(spark, "curves").count()
    for name, threshold in (("first", "10m"), ("repeated", "10m"), ("shuffled", "-1")):
        spark.conf.set("spark.sql.autoBroadcastJoinThreshold", threshold)
        started = time.perf_counter()
        count = model.transform(rows).agg(F.count("prediction")).collect()[0][0]
        found[name] = count / (time.perf_counter() - started)
    return found


def level_curves(cases: list[list[int]]) -> list[dict[str, Any]]:
    """For (levels, rows) in turn, in one session that has already fitted a small model."""
    spark, found = local_session(), []
    for levels, count in [[10, 10_000], *cases]:
        process = simulate.level_curves(levels)
        _write(process.spark(spark, count).select("level", "t", "y", "mean"), f"curves-{levels}")
        rows = _read(spark, f"curves-{levels}")
        with measured() as result:
            model = FaStR(formula=process.formula).fit(rows)
        workers = result["worker_gb"] if model.summary.workers > 1 else []
        memory = result["driver_gb"] + sum(workers)
        error = rmse(model.transform(rows), "mean")
        found.append(
            {
                "levels": levels,
                "rows": count,
                "seconds": result["seconds"],
                "gb": memory,
                "error": error,
            }
        )
    return found[1:]


def many_users_on_a_cluster(data: str) -> dict[str, Any]:
    """With executors in JVMs of their own, and a driver whose heap cannot grow past 512 MB."""
    builder = SparkSession.builder.master("local-cluster[2,1,3072]").config(
        "spark.executor.memory", "3g"
    )
    builder = builder.config("spark.driver.memory", "512m").config(
        "spark.sql.shuffle.partitions", 8
    )
    spark = (
        builder.config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    with measured() as result:
        model = FaStR(**SHORTHAND, numWorkers=2, maxIter=2).fit(_read(spark, data))
    tables = sum(
        block.levels * level_bytes(block, METHODS["newton"])
        for block in model._fitted.spec.tables.values()
    )
    result["iteration_seconds"] = float(model.summary.history["seconds"].iloc[-1])
    spark.stop()
    return result | {"users": model.summary.levels["user"], "tables_gb": tables / 1e9}
