"""Speed and memory, each peer in the same run. Needs myFM, R with mgcv, and 40 GB of disk."""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyspark
from matplotlib.figure import Figure

from benchmarks import contenders, inside
from benchmarks.common import FIGURES, OUTPUT, in_new_process, in_turns, rscript, show, verdict
from benchmarks.contenders import data
from benchmarks.costs import crossed, effects, eight_workers, refusal, requests
from benchmarks.speed import ours, rivals, small, storage, submit

TORCHREC = ["torchrec==1.8.0", "fbgemm-gpu-cpu==1.8.0"]
TORCHREC_NEEDS = [
    "torch==2.13.0",
    "numpy",
    "tensordict",
    "iopath",
    "pyre-extensions",
    "torchmetrics",
    "tqdm",
]


def myfm() -> None:
    """Against the shortest fit that reaches its error."""
    data("movies")
    peer = in_new_process(contenders.myfm, {"OPENBLAS_NUM_THREADS": "1", "TQDM_DISABLE": "1"})
    for sweeps in (3, 4, 5, 6, 8, 12):
        own = ours("movies", scores=True, maxIter=sweeps)
        if own["rmse"] <= peer["rmse"]:
            break
    verdict(f"maxIter={sweeps}, RMSE less myFM's", own["rmse"] - peer["rmse"], high=0)
    verdict(f"maxIter={sweeps}, time over myFM's", own["seconds"] / peer["seconds"], high=0.1)


def curves() -> None:
    cases = [[levels, 100_000] for levels in contenders.CURVE_LEVELS]
    cases += [[10_000, 1_000_000], [100_000, 2_000_000], [1_000_000, 4_000_000]]
    own, theirs = (
        pd.DataFrame(in_new_process(contenders.level_curves, cases=cases)).set_index("levels"),
        {},
    )
    for levels in contenders.CURVE_LEVELS:
        pd.read_parquet(OUTPUT / f"curves-{levels}").to_csv(OUTPUT / "curves.csv", index=False)
        theirs[levels] = list(
            map(float, rscript("level_curves.R", OUTPUT / "curves.csv", threads=2).split())
        )
    bam = pd.DataFrame(theirs, index=["seconds", "gb", "error"]).T
    show("Level curves", own.join(bam, rsuffix=" of bam"))
    verdict("400 curves, bam's time over ours", bam["seconds"][400] / own["seconds"][400], low=5)
    verdict(
        "400 curves, squared error over bam's",
        (own["error"][400] / bam["error"][400]) ** 2,
        high=1.1,
    )
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    figure.suptitle("100,000 rows up to 400 levels; then 1, 2 and 4 million", size="medium")
    for axes, (name, label) in zip(
        figure.subplots(1, 2),
        {"seconds": "seconds", "gb": "peak GB, without the JVM"}.items(),
        strict=True,
    ):
        axes.loglog(own[name], "o-", label="FaStR")
        axes.loglog(bam[name], "s-", label="bam(discrete=TRUE)")
        axes.set(xlabel="level curves", ylabel=label)
    axes.legend()
    figure.savefig(FIGURES / "level-curves.png", dpi=90)


def adam() -> None:
    epoch = ours("movies", solver="adam", maxIter=5, numWorkers=2, validationFraction=0.02)
    verdict("adam, million rows a second", 9 * 0.98 / epoch["iteration_seconds"], low=1.5)
    python = OUTPUT / "torchrec" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        for packages in (TORCHREC_NEEDS, ["--no-deps", *TORCHREC]):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    steps = {
        name: json.loads(
            subprocess.check_output([each, "-m", "benchmarks.lookup", name]).splitlines()[-1]
        )
        for name, each in (("ours", sys.executable), ("torchrec", python))
    }
    table = pd.DataFrame(steps)
    show("Milliseconds a step, by levels in the table", table)
    verdict(
        "a step, largest table over smallest",
        table["ours"].iloc[-1] / table["ours"].iloc[0],
        high=1.3,
    )


def _inside(name: str, **options: float) -> dict[str, float]:
    # Arrow's own allocator reserves a gigabyte of addresses, which the cap would count as used.
    environment = {"ARROW_DEFAULT_MEMORY_POOL": "system"}
    return in_new_process(inside.fit, environment, data=data(name), **options)


def users() -> None:
    """Under a cap on each worker's memory, at what the preflight check predicts."""
    runs = in_turns(
        "9 M rows, by their users",
        {
            "70,000": partial(_inside, "movies", cap=1),
            "5 M": partial(_inside, "users-5000000", cap=1),
        },
    )
    few, many = runs["70,000"], runs["5 M"]
    verdict("5 M users, a sweep", (many["sweep"] / few["sweep"]).median(), high=5)
    for name, released in (("peak GB", 1030), ("disk GB", 3000)):  # As measured for the release.
        added = (many[name] - few[name]).median() * 1e9 / (4_930_000 / 2)
        verdict(f"5 M users, {name.split()[0]} bytes a level", added, high=released / 2)
    for kernel, dtype in (("forming", np.float32), ("inverting", np.float64)):
        peak = inside.peak_gflops(dtype)
        print(f"{kernel}: {few[f'{kernel} GFLOPS'].median() / peak:.0%} of {peak:.0f} GFLOPS")


def growth() -> None:
    """Ten times the rows, the levels and the global weights, under the same cap."""
    pairs = {
        "rows": ("movies", "tenfold"),
        "levels": ("users-500000", "users-5000000"),
        "global weights": ("kinds-100", "kinds-1000"),
    }
    for name, pair in pairs.items():
        found = pd.DataFrame({each: _inside(each, cap=1, sweeps=4) for each in pair})
        show(f"Ten times the {name}", found)
        for figure in ("seconds", "sweep", "peak GB"):
            less, more = found.loc[figure]
            verdict(f"10 times the {name}, {figure}", more / less, high=12)
    show(
        "500 users, where libraries are most of the memory", pd.DataFrame([_inside("few", cap=1)]).T
    )


def workers() -> None:
    one = ours("movies", maxIter=4, numWorkers=1)
    two, skewed = (ours(name, maxIter=4, numWorkers=2) for name in ("movies", "skewed"))
    speedup = one["iteration_seconds"] / two["iteration_seconds"]
    verdict("a sweep on 1 worker over 2", speedup, low=1.6)
    verdict("one item with a third of the rows, time", skewed["seconds"] / two["seconds"], high=2)
    environment = {
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "PYSPARK_PYTHON": sys.executable,
    }
    few, many = (
        in_new_process(contenders.many_users_on_a_cluster, environment, data=data(name))
        for name in ("movies", "users-5000000")
    )
    verdict("5 M users, the driver's memory", many["driver_gb"] / few["driver_gb"], high=1.1)


PARTS = {
    part.__name__: part
    for part in (
        *(rivals, storage, effects, requests, crossed, eight_workers, refusal),
        *(small, submit, users, growth, workers, myfm, curves, adam),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--ratings", type=Path, help="real ones, for rivals to time as well")
    parser.add_argument("--cricket", type=Path, help="real balls, for the same")
    OUTPUT.mkdir(exist_ok=True)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    args = parser.parse_args()
    for name in args.parts or PARTS:
        if name == "rivals":
            rivals(args.ratings, args.cricket)
        else:
            PARTS[name]()


if __name__ == "__main__":
    main()
