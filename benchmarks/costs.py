"""The parts of `scale.py` that check that a cost follows the request, and not the model's size."""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from benchmarks.common import OUTPUT, in_new_process, in_turns, measured, seconds, verdict
from benchmarks.contenders import SHORTHAND, data, read
from fastr_spark import FaStR, FaStRModel, simulate
from fastr_spark.cli.session import local_session
from fastr_spark.errors import DataError
from tests.frames import shuffled

CROSSED = "y ~ s(ts) + fac(user) + fac(item) + vc(s(ts), by=user)"
_FEW_MEGABYTES = 5


def fit_and_write(name: str) -> dict[str, float]:
    """It keeps the model, for `small_requests`."""
    spark, models = local_session(), []
    estimator = FaStR(**SHORTHAND, maxIter=3)
    found = {"fit": seconds(lambda: models.append(estimator.fit(read(spark, name))))}
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        write = partial(models[0].writeEffects, folder)
        found["all tables"] = seconds(write)
        found["without curves"] = seconds(partial(write, tables=["levels", "curve_summary"]))
    models[0].write().overwrite().save(OUTPUT / f"model-{name}")
    return found


def effects(sizes: Sequence[int] = (1_000_000, 3_000_000)) -> None:
    for users in sizes:
        run = partial(in_new_process, fit_and_write, name=data(f"users-{users}"))
        runs = in_turns(f"Seconds for {users:,} users", {"ours": run})["ours"]
        ratio = (runs["all tables"] / runs["fit"]).median()
        verdict(f"{users:,} users, writeEffects over a fit of three sweeps", ratio, high=1)


def small_requests(name: str) -> dict[str, float]:
    spark, model, found = local_session(), FaStRModel.load(OUTPUT / f"model-{name}"), {}
    read(spark, name).limit(1000).write.mode("overwrite").parquet(str(OUTPUT / "request"))
    rows = read(spark, "request")
    requests = {
        "transform": lambda: model.transform(rows).collect(),
        "recommend": lambda: model.recommend(rows.select("user"), k=10).collect(),
        "foldIn": lambda: model.foldIn(rows.withColumn("user", -1 - F.col("user"))),
    }
    for method, request in requests.items():
        with measured() as result:
            found[f"{method} MB"] = shuffled(spark, request)[0] / 1e6
        found[f"{method} seconds"] = result["seconds"]
    return found


def requests() -> None:
    name = data("users-3000000")
    if not (OUTPUT / f"model-{name}").exists():
        in_new_process(fit_and_write, name=name)
    run = partial(in_new_process, small_requests, name=name)
    runs = in_turns("1,000 rows, for a model of 3 M users", {"ours": run})["ours"]
    for method in ("transform", "recommend", "foldIn"):
        verdict(f"{method}, MB shuffled", runs[f"{method} MB"].median(), high=_FEW_MEGABYTES)


def sweeps(workers: int, formula: str | None) -> dict[str, float]:
    """Of the formula, or else of the shorthand. The first includes loading the kernels."""
    spark, path = local_session(workers), OUTPUT / "crossed"
    if not path.exists():
        rows = simulate.movies(users=40_000, items=8000).spark(spark, 4_000_000)
        rows.select("user", "item", "ts", "y").write.parquet(str(path))
    terms = {"formula": formula} if formula else SHORTHAND
    summary = FaStR(**terms, numWorkers=workers).fit(read(spark, "crossed")).summary
    return {
        "sweep": float(summary.history["seconds"][1:].mean()),
        "sweeps": summary.iterations,
        "training": summary.seconds["train"],
    }


def crossed() -> None:
    run = partial(in_new_process, sweeps, workers=2)
    ways = {"crossed": partial(run, formula=CROSSED), "shorthand": partial(run, formula=None)}
    runs = in_turns("4 M rows of 40,000 users and 8,000 items", ways)
    ratio = (runs["crossed", "sweep"] / runs["shorthand", "sweep"]).median()
    verdict("a sweep of crossed keys over one of the shorthand", ratio, high=2)


def eight_workers() -> None:
    """On two cores, a sweep's time stands for the work of all workers together."""
    ways = {str(n): partial(in_new_process, sweeps, workers=n, formula=CROSSED) for n in (8, 2)}
    runs = in_turns("Crossed keys, by the number of workers", ways)
    ratio = (runs["8", "sweep"] / runs["2", "sweep"]).median()
    verdict("a sweep of crossed keys on 8 workers over one on 2", ratio, high=1.5)


def refusing_an_id() -> dict[str, float]:
    spark, path = local_session(), OUTPUT / "ids"
    if not path.exists():
        ids = pd.DataFrame({"id": np.arange(9_000_000).astype(str), "y": 1.0})
        ids.to_parquet(path)
    with measured() as result, suppress(DataError):
        FaStR(formula="y ~ id").fit(read(spark, "ids"))
        raise RuntimeError("The id was taken as a covariate.")
    return result


def refusal() -> None:
    runs = in_turns("An id of 9 M values", {"ours": partial(in_new_process, refusing_an_id)})
    verdict("an id as a covariate, seconds to refuse it", runs["ours", "seconds"].median(), high=10)
