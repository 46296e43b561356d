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
    found = {"default": ours("movies", scores=True, keeps="model")}
    found["Spark ALS"] = als = in_new_process(contenders.spark_als)
    found["maxIter=5"] = ours("movies", scores=True, maxIter=5)
    for name, time_limit, gain in (("default", 1.5, 0.06), ("maxIter=5", 1.0, 0.05)):
        verdict(
            f"{name}, time over ALS's", found[name]["seconds"] / als["seconds"], high=time_limit
        )
        verdict(f"{name}, RMSE below ALS's by", 1 - found[name]["rmse"] / als["rmse"], low=gain)
    found["myFM"] = myfm = in_new_process(
        contenders.myfm, {"OPENBLAS_NUM_THREADS": "1", "TQDM_DISABLE": "1"}
    )
    name = "maxIter=5" if found["maxIter=5"]["rmse"] <= myfm["rmse"] else "default"
    verdict(f"{name}, RMSE less myFM's", found[name]["rmse"] - myfm["rmse"], high=0)
    verdict(f"{name}, time over myFM's", found[name]["seconds"] / myfm["seconds"], high=0.1)
    show("9 M rows", pd.DataFrame(found).T[["seconds", "rmse", "iterations"]])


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
    epoch = ours("movies", solver="adam", maxIter=3, numWorkers=2, validationFraction=0.02)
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
    show("Milliseconds a step, by levels in the table", pd.DataFrame(steps))


def growth() -> None:
    options = {"maxIter": 2, "numWorkers": 2}
    found = {name: ours(name, **options) for name in ("movies", "skewed", "tenfold")}
    base, one = found["movies"], ours("movies", maxIter=2, numWorkers=1)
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
    verdict("transform, million rows a second", found["broadcast"] / 1e6, low=1)


PARTS = {part.__name__: part for part in (rivals, scoring, curves, adam, growth, users)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    OUTPUT.mkdir(exist_ok=True)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
