"""The parts of `scale.py` that time what a user waits for, beside Spark ML and the release."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import contenders
from benchmarks.common import HERE, OUTPUT, in_new_process, in_turns, release, show, verdict
from fastr_spark import simulate

_NIGHTLY = OUTPUT / "nightly.parquet"


def ours(name: str, **params: Any) -> dict[str, Any]:
    return in_new_process(contenders.ours, data=contenders.data(name), **params)


def _with_no_kept_kernels(function: Any, **arguments: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process(function, {"NUMBA_CACHE_DIR": cache}, **arguments)


def rivals() -> None:
    ours("movies", maxIter=2)  # Which leaves the kernels on disk.
    runs = in_turns(
        "9 M rows, each in a new process",
        {
            "default": partial(ours, "movies", scores=True, keeps="model"),
            "Spark ALS": partial(in_new_process, contenders.spark_als, keeps="als"),
            "maxIter=7": partial(ours, "movies", scores=True, maxIter=7),
            "compiling": partial(_with_no_kept_kernels, contenders.ours, data="movies"),
        },
    )
    for name in ("default", "maxIter=7", "compiling"):
        ratios = runs[name, "seconds"] / runs["Spark ALS", "seconds"]
        verdict(f"{name}, time over ALS's", ratios.median(), high=0.5)
    for name, most in (("default", 0.769), ("maxIter=7", 0.774)):
        verdict(f"{name}, RMSE", runs[name, "rmse"].median(), high=most)


def scoring() -> None:
    """Of the models that `rivals` keeps."""
    if not (OUTPUT / "als").exists():
        rivals()
    score = partial(in_new_process, contenders.scoring)
    runs = in_turns(
        "Seconds to transform 9 M rows",
        {
            "ours": partial(score, of_als=False),
            "ALS": partial(score, of_als=True),
            "large tables": partial(in_new_process, contenders.scoring_by_joins),
        },
    )
    for call, ratio in (runs["ours"] / runs["ALS"]).median().items():
        verdict(f"transform, {call}, time over ALS's", ratio, high=1)
    curves = in_new_process(contenders.writing_curves)
    show("Writing the users' curves", pd.Series(curves).to_frame("value"))


def small() -> None:
    fits = partial(in_new_process, contenders.small_fits, of_mllib=False)
    fits(), fits(release())  # Which leave their kernels on disk.
    runs = in_turns(
        "Seconds for 2,000 rows",
        {
            "ours": fits,
            "MLlib": partial(fits, of_mllib=True),
            "release": partial(fits, release()),
            "compiling": partial(_with_no_kept_kernels, contenders.small_fits, of_mllib=False),
        },
    )
    for fit, peer, most in (("repeated", "MLlib", 2), ("first", "release", 0.5)):
        ratios = runs["ours", fit] / runs[peer, fit]
        verdict(f"a {fit} fit, time over {peer}'s", ratios.median(), high=most)


def _submitted(jobs: dict[Path, list[str]], environment: dict[str, str]) -> dict[str, float]:
    program, found = Path(sys.executable).with_name("spark-submit"), {}
    path = f"{program.parent}{os.pathsep}{os.environ['PATH']}"
    variables = os.environ | {"PYSPARK_PYTHON": sys.executable, "PATH": path} | environment
    with tempfile.TemporaryDirectory() as folder:
        for job, flags in jobs.items():
            command = [program, "--master", "local[2]", job, "--input", _NIGHTLY, *flags]
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
            found[job.stem] = time.perf_counter() - started
    return found | {"all": sum(found.values())}


def submit() -> None:
    """Beside the release, and beside a job that only copies the rows."""
    rows = simulate.movies(users=600, items=1000).pandas(73_000)
    rows[["user", "item", "ts", "y"]].to_parquet(_NIGHTLY)
    fit = "--label-col y --user-col user --item-col item --time-col ts --effects effects"
    jobs = {
        HERE.parent / "jobs" / f"{job}.py": ["--model", "model", *flags.split()]
        for job, flags in (("fit", fit), ("predict", "--output scored"))
    }
    versions = {
        "ours": partial(_submitted, jobs, {}),
        "release": partial(_submitted, jobs, release()),
    }
    for run in versions.values():  # Which leave their kernels on disk.
        run()
    versions["Spark alone"] = partial(_submitted, {HERE / "copy_rows.py": []}, {})
    runs = in_turns("Seconds for spark-submit with 73,000 rows", versions)
    ratios = runs["ours", "all"] / runs["release", "all"]
    verdict("spark-submit, time over the release's", ratios.median(), high=0.5)
