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
from benchmarks.common import HERE, OUTPUT, in_new_process, in_turns, release, verdict
from benchmarks.real_data import with_every_tenth_for_testing
from fastr_spark import simulate

_NIGHTLY = OUTPUT / "nightly.parquet"
_OVER_ALS = {"seconds": 0.45, "rmse": 0.915, "first transform": 1, "repeated transform": 1}


def ours(name: str, **params: Any) -> dict[str, Any]:
    return in_new_process(contenders.ours, data=contenders.data(name), **params)


def _with_no_kept_kernels(function: Any, **arguments: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process(function, {"NUMBA_CACHE_DIR": cache}, **arguments)


def rivals(ratings: Path | None = None, cricket: Path | None = None) -> None:
    """`ratings` is a CSV file of real ones, with the columns user, item, ts and y. `cricket` is a
    Parquet file of balls, with the columns u, i, t and y for the batter, bowler, date and runs."""
    ours("movies", maxIter=2)  # Which leaves the rows and the kernels on disk.
    sets = {"9 M simulated ratings": "all"}
    if ratings:
        sets["real ratings"] = _kept(with_every_tenth_for_testing(pd.read_csv(ratings)), "real")
    if cricket:
        sets["cricket"] = _kept(_balls(cricket), "cricket")
    for title, data in sets.items():
        run = partial(in_new_process, contenders.on_a_cluster, data=data)
        runs = in_turns(
            f"{title}, each in a new process",
            {"ours": partial(run, of_als=False), "ALS": partial(run, of_als=True)},
        )
        for figure, most in _OVER_ALS.items():
            ratios = runs["ours", figure] / runs["ALS", figure]
            verdict(f"{title}, {figure} over ALS's", ratios.median(), high=most)


def _kept(rows: pd.DataFrame, name: str) -> str:
    rows[["user", "item", "ts", "y"]].reset_index(names="row").to_parquet(OUTPUT / name)
    return name


def _balls(path: Path) -> pd.DataFrame:
    balls = pd.read_parquet(path).rename(columns={"u": "user", "i": "item"})
    return balls.assign(ts=pd.to_datetime(balls["t"]).to_numpy("datetime64[s]").astype("int64"))


def storage() -> None:
    """Whether reading a mount directly pays, beside letting Spark carry the files."""
    ours("movies", maxIter=2)  # Which leaves the rows and the kernels on disk.
    run = partial(in_new_process, contenders.on_a_store, data="all")
    ways = {"mounted": partial(run, is_mounted=True), "carried": partial(run, is_mounted=False)}
    runs = in_turns("9 M simulated ratings, each in a new process", ways)
    ratios = runs["carried", "seconds"] / runs["mounted", "seconds"]
    verdict("carried, time over that on a mount", ratios.median(), low=1)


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
