"""Many simulated monthly series, beside AutoETS on a sample of them."""

import argparse
import os
import time

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from statsforecast.models import AutoETS

from benchmarks.common import verdict
from fastr_spark import FaStR
from fastr_spark.cli.session import local_session
from tests.frames import to_pandas, to_spark

POINTS, STEPS, SAMPLE = 100, 12, 150


def series(count: int) -> np.ndarray:
    """(count, points and steps): a walk, a slope, a shared season and one of its own, and noise."""
    random, shape = np.random.default_rng(0), (count, POINTS + STEPS)
    seasons = np.sin(np.arange(12) * np.pi / 6) + random.normal(0, 0.3, (count, 12))
    steps = random.normal(random.normal(0, 0.01, (count, 1)), 0.08, shape)
    levels = random.normal(20, 2, (count, 1)) + steps.cumsum(axis=1)
    return levels + seasons[:, np.arange(shape[1]) % 12] + random.normal(0, 0.4, shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100_000)
    count, spark = parser.parse_args().series, local_session()
    values, months = series(count), pd.date_range("2010-01-01", periods=POINTS, freq="MS")
    table = {"id": np.arange(count).repeat(POINTS), "y": values[:, :POINTS].ravel()}
    rows = to_spark(spark, table | {"month": np.tile(months.to_numpy("datetime64[D]"), count)})

    started = time.perf_counter()
    model = FaStR(labelCol="y", userCol="id", timeCol="month", horizon="12 months").fit(rows)
    fit = time.perf_counter() - started
    model.forecast().write.format("noop").mode("overwrite").save()
    seconds = time.perf_counter() - started
    own = to_pandas(model.forecast().where(F.col("id") < SAMPLE)).sort_values(["id", "step"])

    AutoETS(season_length=12).forecast(values[0, :POINTS], STEPS)
    started = time.process_time()
    theirs = [
        AutoETS(season_length=12).forecast(each[:POINTS], STEPS)["mean"] for each in values[:SAMPLE]
    ]
    peer = (time.process_time() - started) / SAMPLE * count / len(os.sched_getaffinity(0))
    errors = [
        np.sqrt(np.mean((np.ravel(each) - values[:SAMPLE, POINTS:].ravel()) ** 2))
        for each in (own["prediction"], theirs)
    ]
    verdict(f"AutoETS's {peer:.0f} s over our {seconds:.0f} s", peer / seconds, low=10)
    verdict(f"our error of {errors[0]:.3f} over AutoETS's", errors[0] / errors[1], high=1)

    month = (months[-1] + pd.DateOffset(months=1)).to_datetime64().astype("datetime64[D]")
    newer = {"id": np.arange(count), "y": values[:, POINTS], "month": np.full(count, month)}
    new_rows, started = to_spark(spark, newer), time.perf_counter()
    model.update(new_rows)
    verdict("an update by one month, over the fit", (time.perf_counter() - started) / fit, high=0.2)


if __name__ == "__main__":
    main()
