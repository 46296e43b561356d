"""Speed and memory, each peer in the same run. Needs myFM, R with mgcv, and 40 GB of disk."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyspark
from matplotlib.figure import Figure

from benchmarks import contenders
from benchmarks.common import FIGURES, OUTPUT, in_new_process, rscript, show, verdict

TURNS = 3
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


def data(name: str) -> str:
    for each in dict.fromkeys(["movies", name]):
        if not (OUTPUT / each / "_SUCCESS").exists():
            in_new_process(contenders.make_data, name=each)
    return name


def ours(name: str, **params: Any) -> dict[str, Any]:
    """With an empty numba cache, so that compiling is counted."""
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process(
            contenders.ours, {"NUMBA_CACHE_DIR": cache}, data=data(name), **params
        )


def rivals() -> None:
    """In turns, so that a change in the machine's speed meets each contender alike."""
    runs = pd.concat(
        {
            turn: pd.DataFrame(
                {
                    "default": ours("movies", scores=True, keeps="model"),
                    "Spark ALS": in_new_process(contenders.spark_als),
                    "maxIter=5": ours("movies", scores=True, maxIter=5),
                }
            )
            for turn in range(TURNS)
        }
    )
    seconds, errors = (runs.xs(name, level=1).astype(float) for name in ("seconds", "rmse"))
    show("Seconds for 9 M rows", seconds)
    show("Test RMSE", errors)
    for name, time_limit, gain in (("default", 1.5, 0.06), ("maxIter=5", 1.0, 0.05)):
        ratios = seconds[name] / seconds["Spark ALS"]
        verdict(f"{name}, time over ALS's", ratios.median(), high=time_limit)
        gains = 1 - errors[name] / errors["Spark ALS"]
        verdict(f"{name}, RMSE below ALS's by", gains.median(), low=gain)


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


def growth() -> None:
    one = ours("movies", maxIter=4, numWorkers=1)
    found = {name: ours(name, maxIter=4, numWorkers=2) for name in ("movies", "skewed", "tenfold")}
    base = found["movies"]
    verdict(
        "a sweep on 1 worker over 2", one["iteration_seconds"] / base["iteration_seconds"], low=1.6
    )
    verdict(
        "one item with a third of the rows, time",
        found["skewed"]["seconds"] / base["seconds"],
        high=2,
    )
    verdict("10 times the rows, time", found["tenfold"]["seconds"] / base["seconds"], high=11)
    verdict(
        "10 times the rows, worker memory",
        found["tenfold"]["worker_gb"][0] / base["worker_gb"][0],
        high=1.3,
    )


def users() -> None:
    environment = {
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "PYSPARK_PYTHON": sys.executable,
    }
    few, many = (
        in_new_process(contenders.many_users_on_a_cluster, environment, data=data(name))
        for name in ("movies", "many_users")
    )
    verdict("5 M users, the driver's memory", many["driver_gb"] / few["driver_gb"], high=1.1)
    for added, before in zip(many["worker_gb"], few["worker_gb"], strict=True):
        verdict(
            "5 M users, a worker's share of the tables",
            (added - before) / many["tables_gb"],
            high=0.6,
        )


def scoring() -> None:
    if not (OUTPUT / "model").exists():
        ours("movies", maxIter=1, keeps="model")
    found = in_new_process(contenders.scoring)
    show("Scoring, and writing the users' curves", pd.Series(found).to_frame("value"))
    for call in ("first", "repeated"):
        verdict(f"transform, {call} call, million rows a second", found[call] / 1e6, low=1)


PARTS = {part.__name__: part for part in (rivals, myfm, scoring, curves, adam, growth, users)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    OUTPUT.mkdir(exist_ok=True)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
