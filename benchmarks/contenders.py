"""One measurement each, to run in a new process. The released package can run them too."""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyspark
from pyspark.ml.feature import OneHotEncoder, VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks import peers
from benchmarks.common import OUTPUT, in_new_process, measured, rmse, seconds
from fastr_spark import FaStR, simulate
from fastr_spark.cli.session import local_session

SHORTHAND = {"labelCol": "y", "userCol": "user", "itemCol": "item", "timeCol": "ts"}
_ANY_SCHEME = "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme"
CURVE_LEVELS = (20, 40, 60, 80, 200, 400)


def read(spark: SparkSession, name: str) -> DataFrame:
    return spark.read.parquet(str(OUTPUT / name))


def cluster_session(further: dict[str, str] | None = None) -> SparkSession:
    """Executors in processes of their own, with Spark's default settings."""
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ["SPARK_HOME"] = str(Path(pyspark.__file__).parent)
    settings = {
        "spark.executor.memory": "6g",
        "spark.ui.enabled": "false",
        "spark.log.level": "OFF",
    }
    settings["spark.ui.showConsoleProgress"] = "false"
    spark = (
        SparkSession.builder.master("local-cluster[2,1,6144]")
        .config(map=settings | (further or {}))
        .getOrCreate()
    )
    while spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() < 3:
        time.sleep(0.2)
    return spark


def filtered(spark: SparkSession, name: str) -> list[DataFrame]:
    """The training rows and the test rows, each a filter on one table."""
    rows = read(spark, name)
    return [
        rows.where(each).select("user", "item", "ts", "y")
        for each in ("row % 10 < 9", "row % 10 = 9")
    ]


def on_a_cluster(data: str, of_als: bool) -> dict[str, Any]:
    """A session's first fit, and then `transform` of the training rows twice."""
    spark = cluster_session()
    train, test = filtered(spark, data)
    with measured() as result:
        model = peers.als(train, rank=12, penalty=0.05) if of_als else FaStR(**SHORTHAND).fit(train)
    found = {"seconds": result["seconds"]} | ({} if of_als else model.summary.seconds)
    for name in ("first transform", "repeated transform"):
        found[name] = seconds(lambda: model.transform(train).agg(F.sum("prediction")).collect())
    found["rmse"] = rmse(model.transform(test), "y", train.agg(F.avg("y")).collect()[0][0])
    spark.stop()
    return found


def on_a_store(data: str, is_mounted: bool) -> dict[str, Any]:
    """The default fit and `transform`, with `workDir` on one disk. If that is not to count as a
    mount, it has a scheme that only Spark's JVM knows, so that Spark carries the files."""
    with tempfile.TemporaryDirectory() as folder:
        spark = cluster_session(
            {
                "spark.hadoop.fs.far.impl": _ANY_SCHEME,
                "spark.hadoop.fs.viewfs.mounttable.store.link./lake": f"file://{folder}",
            }
        )
        train, test = filtered(spark, data)
        estimator = FaStR(**SHORTHAND, workDir=folder if is_mounted else "far://store/lake")
        with measured() as result:
            model = estimator.fit(train)
        found = {"seconds": result["seconds"]} | model.summary.seconds
        found["transform"] = seconds(
            lambda: model.transform(train).agg(F.sum("prediction")).collect()
        )
        found["rmse"] = rmse(model.transform(test), "y", 3.5)
        spark.stop()
    return found


def _write(frame: DataFrame, name: str) -> None:
    frame.write.mode("overwrite").parquet(str(OUTPUT / name))


def data(name: str) -> str:
    """The name, once its rows are on disk."""
    for each in dict.fromkeys(["movies", name]):
        if not (OUTPUT / each / "_SUCCESS").exists():
            in_new_process(make_data, name=each)
    return name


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
    rows, columns = read(spark, "all"), ["user", "item", "ts", "y"]
    train = rows.where("row % 10 < 9")
    if name == "movies":
        _write(rows.where("row % 10 = 9").select(columns), "test")
    elif name == "tenfold":
        copies = train.select("*", F.explode(F.sequence(F.lit(1), F.lit(10))))
        train = copies.withColumn("y", F.col("mean") + 0.7 * F.randn(0))
    elif name == "few":
        train = train.where("user < 500")
    elif name == "skewed":
        train = train.withColumn("item", F.when(F.col("row") % 3 == 0, 0).otherwise(F.col("item")))
    elif name.startswith("users-"):
        users = int(name.removeprefix("users-"))
        train = train.withColumn("user", (F.col("row") - F.floor(F.col("row") / 10)) % users)
    elif name.startswith("kinds-"):
        kind = F.pmod(F.xxhash64("row"), F.lit(int(name.removeprefix("kinds-"))))
        train, columns = train.withColumn("kind", kind.cast("string")), [*columns, "kind"]
    _write(train.select(columns), name)


def ours(data: str, scores: bool = False, **params: Any) -> dict[str, Any]:
    spark = local_session()
    train = read(spark, data)
    with measured() as result:
        model = FaStR(**SHORTHAND, **params).fit(train)
    history = model.summary.history
    result |= {"iterations": len(history), "stages": model.summary.seconds}
    # The first iteration includes compiling.
    result["iteration_seconds"] = float(history["seconds"][min(1, len(history) - 1) :].median())
    if scores:
        result["rmse"] = rmse(model.transform(read(spark, "test")), "y")
    return result


def myfm() -> dict[str, Any]:
    """It runs on one core, so its processor time is its time on an idle machine."""
    started = time.process_time()
    train, test = (pd.read_parquet(OUTPUT / name) for name in ("movies", "test"))
    found = peers.myfm(train, test, bin_width=4e6, draws=40, implicit=False)
    error = float(np.sqrt(np.mean((found - test["y"]) ** 2)))
    return {"seconds": time.process_time() - started, "rmse": error}


def small_fits(of_mllib: bool) -> dict[str, float]:
    """The first of a session, and the median of the next seven. MLlib's features are ready."""
    spark, random = local_session(), np.random.default_rng(0)
    t, g = random.random(2000), random.integers(20, size=2000)
    y = random.normal(np.sin(6 * t) + random.normal(size=20)[g], 0.5)
    pd.DataFrame({"t": t, "g": g, "y": y}).to_parquet(OUTPUT / "small")
    rows, estimator = read(spark, "small"), FaStR(formula="y ~ s(t) + fac(g)")
    if of_mllib:
        rows = OneHotEncoder(inputCol="g", outputCol="hot").fit(rows).transform(rows)
        rows = VectorAssembler(inputCols=["t", "hot"], outputCol="features").transform(rows)
        estimator = LinearRegression(labelCol="y")
    first, *others = (seconds(lambda: estimator.fit(rows)) for _ in range(8))
    return {"first": first, "repeated": float(np.median(others))}


def level_curves(cases: list[list[int]]) -> list[dict[str, Any]]:
    """For (levels, rows) in turn, in one session that has already fitted the first of them."""
    spark, found = local_session(), []
    for levels, count in [cases[0], *cases]:
        process = simulate.level_curves(levels)
        _write(process.spark(spark, count).select("level", "t", "y", "mean"), f"curves-{levels}")
        rows = read(spark, f"curves-{levels}")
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
        model = FaStR(**SHORTHAND, numWorkers=2, maxIter=2).fit(read(spark, data))
    spark.stop()
    return result | {"users": model.summary.levels["user"]}
