"""A job for YARN: each kind of model is fitted, saved, loaded and scored. It prints the figures."""

import json
import sys
import time

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from fastr_spark import FaStR, FaStRForecaster, FaStRModel, FaStRRecommender
from fastr_spark.cluster import homes, launch
from tests.truth import EQUATION_4, ratings

HDFS, S3 = "/models", "s3a://lake/models"


def say(name, **figures):
    print(f"RESULT {json.dumps({name: figures})}", file=sys.stderr, flush=True)


def stored(spark, table, name):
    spark.createDataFrame(table).coalesce(2).write.parquet(f"/data/{name}")
    return spark.read.parquet(f"/data/{name}")


def reloaded(model, path):
    model.save(path)
    return FaStRModel.load(path)


def error(scored):
    return scored.selectExpr("sqrt(avg(pow(prediction - mean, 2)))").first()[0]


def regression(name, rows, path, **params):
    model = FaStR(numWorkers=2, **params).fit(rows)
    summary, home = model.summary, model._fitted.folder.scheme
    found = error(reloaded(model, path).transform(rows))
    say(name, error=found, home=home, workers=summary.workers, resumed=summary.resumedFrom)


def forecasts(spark):
    table = pd.DataFrame({"g": np.arange(256) // 32, "t": np.arange(256) % 32})
    table["mean"] = table["g"] + 0.2 * table["t"]
    table["y"] = table["mean"] + np.random.default_rng(0).normal(0, 0.1, 256)
    rows = stored(spark, table, "panel")
    estimator = FaStRForecaster(labelCol="y", keyCols="g", timeCol="t", horizon=2, numWorkers=2)
    model = reloaded(estimator.fit(rows.where("t < 29")), f"{S3}/forecast")
    ahead = model.update(rows.where("t = 29")).forecast().join(rows, ["g", "t"])
    say("forecast", error=error(ahead), rows=ahead.count())


def clicks(spark):
    """Odd users click odd items alone."""
    random = np.random.default_rng(0)
    users = random.integers(100, size=1200)
    table = pd.DataFrame({"user": users, "item": 2 * random.integers(30, size=1200) + users % 2})
    rows = stored(spark, table, "clicks")
    model = FaStRRecommender(userCol="user", itemCol="item", numWorkers=2).fit(rows)
    lists = reloaded(model, f"{HDFS}/clicks").recommend(rows.select("user").distinct(), k=3)
    say("clicks", alike=lists.selectExpr("avg(int((user - item) % 2 = 0))").first()[0])


def train_slowly(task, group):
    """So that a stage lasts until the test has killed its executor, however fast the machine."""
    from fastr_spark.train.worker import train

    report = group.report

    def report_and_wait(progress):
        report(progress)
        time.sleep(0.4)

    group.report = report and report_and_wait
    return train(task, group)


def main():
    spark = SparkSession.builder.getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    rows = stored(spark, ratings(), "ratings")
    regression("adam", rows, f"{S3}/adam", formula=EQUATION_4, solver="adam", workDir=f"{S3}.work")
    forecasts(spark)
    clicks(spark)

    # The test kills an executor in each of these, after a checkpoint.
    spark.conf.set("spark.fastr.checkpointSeconds", "4")
    long = {"formula": EQUATION_4, "maxIter": 25, "tol": 0.0}
    launch._train = train_slowly
    print("READY for a loss", file=sys.stderr, flush=True)
    regression("newton", rows, f"{HDFS}/newton", **long)
    homes._usual_homes = lambda spark: []
    print("READY for a loss", file=sys.stderr, flush=True)
    regression("held", rows, f"{S3}/held", **long)


if __name__ == "__main__":
    main()
