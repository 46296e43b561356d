"""What the benchmarks share."""

import inspect
import io
import json
import logging
import os
import subprocess
import sys
import tarfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

HERE = Path(__file__).parent
OUTPUT = Path("benchmark-output").absolute()
FIGURES = HERE.parent / "docs" / "figures"
TURNS = 3
RELEASE = "ab8e0fa"


def quiet_session() -> SparkSession:
    """A local one, with the fits' log and warnings off."""
    from fastr_spark.cli.session import (
        local_session,
    )  # Contenders that are not ours load this file.

    warnings.simplefilter("ignore")
    logging.getLogger("fastr_spark").setLevel(logging.ERROR)
    return local_session()


def rmse(scored: DataFrame, label: str, fallback: float = 0.0) -> float:
    """`fallback` stands in where a peer has no prediction for an unseen id."""
    error = F.col(label) - F.nanvl("prediction", F.lit(fallback))
    return float(scored.agg(F.sqrt(F.avg(error * error))).collect()[0][0])


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def verdict(claim: str, value: float, low: float | None = None, high: float | None = None) -> None:
    met = (low is None or value >= low) and (high is None or value <= high)
    target = " and ".join(f"{s} {b:g}" for s, b in ((">=", low), ("<=", high)) if b is not None)
    print(f"{'met   ' if met else 'MISSED'} {claim}: {value:.4g} (target {target})", flush=True)


def rscript(script: str, *arguments: object, threads: int = 1, timeout: float | None = None) -> str:
    command = ["Rscript", str(HERE / "r" / script), *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": str(threads)}
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=environment, timeout=timeout
    ).stdout


def in_new_process(
    function: Callable[..., Any], environment: dict[str, str] | None = None, **arguments: Any
) -> Any:
    """So that no contender inherits another's warm JVM, workers or memory."""
    module = ".".join(
        Path(inspect.getfile(function)).relative_to(HERE.parent).with_suffix("").parts
    )
    call = (
        f"import json, sys; from {module} import {function.__name__} as run; "
        "print(json.dumps(run(**json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-W", "ignore", "-c", call, json.dumps(arguments)]
    done = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, env=os.environ | (environment or {})
    )
    result = json.loads(done.stdout.splitlines()[-1])
    print(f"  {function.__name__} {arguments} -> {result}", file=sys.stderr, flush=True)
    return result


def in_turns(title: str, contenders: dict[str, Callable[[], dict[str, Any]]]) -> pd.DataFrame:
    """A line for each turn, and columns by contender and figure. A change in the machine's speed
    then meets each contender alike."""
    turns = [
        {
            (name, figure): value
            for name, run in contenders.items()
            for figure, value in run().items()
            if isinstance(value, int | float)
        }
        for _ in range(TURNS)
    ]
    table = pd.DataFrame(turns).rename_axis("turn")
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    show(title, table.T)
    return table


def release() -> dict[str, str]:
    """The environment in which Python imports the released package, and keeps its kernels."""
    folder = OUTPUT / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "fastr_spark"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": f"{folder}{os.pathsep}{HERE.parent}"}


@contextmanager
def measured() -> Iterator[dict[str, Any]]:
    """Fills in `seconds`, and the peak resident gigabytes of this process and the workers."""
    result: dict[str, Any] = {}
    peaks: dict[int, float] = {}
    own, finished = psutil.Process(), threading.Event()

    def watch() -> None:
        pause = 0.01  # Some fits are over within the usual half second.
        while not finished.wait(pause := min(1.5 * pause, 0.5)):
            for process in (own, *own.children(recursive=True)):
                with suppress(psutil.Error):
                    if "python" in process.name():
                        peaks[process.pid] = max(
                            peaks.get(process.pid, 0), process.memory_info().rss / 1e9
                        )

    thread, started = threading.Thread(target=watch, daemon=True), time.perf_counter()
    thread.start()
    yield result
    result["seconds"] = time.perf_counter() - started
    finished.set()
    thread.join()
    result["driver_gb"] = peaks.pop(own.pid, 0.0)
    result["worker_gb"] = sorted(peaks.values(), reverse=True)[:2]
