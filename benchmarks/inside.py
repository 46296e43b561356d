"""A fit on two workers, measured from inside them: memory, disk, network and kernels."""

import os
import resource
import stat
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.contenders import read
from fastr_spark import FaStR
from fastr_spark.cli.session import local_session
from fastr_spark.cluster.launch import run_on_workers
from fastr_spark.formula.parser import shorthand
from fastr_spark.ml import retries
from fastr_spark.train.feed.sizing import worker_needs
from fastr_spark.train.task import Task

# The shorthand's row meets 1 + 4 + 10 + 12 of a level's 51 weights.
_WIDTH, _MET = 51, 27


def _scratch_bytes() -> int:
    """Of the open files that have no name, and of the sorted rows."""
    root, sizes = os.environ["SPARK_LOCAL_DIRS"].split(",")[0], {}
    for name in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            found = os.stat(f"/proc/self/fd/{name}")
            if stat.S_ISREG(found.st_mode) and not found.st_nlink:
                sizes[found.st_ino] = 512 * found.st_blocks
    named = (
        os.path.getsize(os.path.join(folder, name))
        for folder, _, names in os.walk(root)
        for name in names
        if "fastr-" in folder
    )
    return sum(sizes.values()) + sum(named) // 2  # Both workers' lie there.


def _observed(task: Task, cap: float | None, group: Any) -> tuple[Any, dict[str, float]]:
    from fastr_spark.train.levels.by_level import full_inverse
    from fastr_spark.train.levels.by_level.block_pass import BlockPass
    from fastr_spark.train.worker import train

    found: Counter[str] = Counter()
    gather, close = BlockPass.gather, BlockPass.close

    def timed(name: str, kernel: Callable[..., Any], *arguments: Any) -> Any:
        started, result = time.perf_counter(), kernel(*arguments)
        found[name] += time.perf_counter() - started
        return result

    def counted(self: BlockPass, *arguments: Any) -> Any:
        name, before = f"{self.levels.table.block.key[0]} pass, MB", group.sent_bytes
        is_first, tally = name not in found, gather(self, *arguments)
        found[name] = (group.sent_bytes - before) / 1e6
        if is_first:  # It also loads the kernels.
            found["forming"] = found["inverting"] = found["rows"] = found["levels"] = 0
        else:
            found["rows"] += int(self.levels.large.ends[-1])
            found["levels"] += len(self.levels.large.slots)
        return tally

    def closed(self: BlockPass) -> None:
        found["disk GB"] = max(found["disk GB"], _scratch_bytes() / 1e9)
        close(self)

    found["predicted GB"] = worker_needs(task.spec, task.settings.method, 2, task.rows).memory / 1e9
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (int(cap * 1e9 * found["predicted GB"]), -1))
    with ExitStack() as patches:
        patches.enter_context(mock.patch.multiple(BlockPass, gather=counted, close=closed))
        for name, kernel in (("forming", "add_level_systems"), ("inverting", "eliminate_levels")):
            watched = partial(timed, name, getattr(full_inverse, kernel))
            patches.enter_context(mock.patch.object(full_inverse, kernel, watched))
        estimates = train(task, group)
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    found["peak GB"] = float(group.max(peak * 1024 / 1e9))
    forming = found.pop("rows") * _MET * (_MET + 1) / max(found.pop("forming"), 1e-9)
    inverting = found.pop("levels") * _WIDTH**3 / max(found.pop("inverting"), 1e-9)
    return estimates, {
        **found,
        "forming GFLOPS": forming / 1e9,
        "inverting GFLOPS": inverting / 1e9,
    }


def fit(data: str, cap: float | None = None, sweeps: int = 5) -> dict[str, float]:
    """Of rank 0. `cap` limits each worker's memory to that share of what the preflight predicts."""
    spark, found = local_session(), {}

    def launch(spark: Any, cluster: Any, task: Task, *unused: Any) -> Any:
        work = partial(_observed, task, cap)
        estimates, figures = run_on_workers(spark, 2, task.output, work)
        found.update(figures)
        return estimates

    rows, started = read(spark, data), time.perf_counter()
    formula = shorthand("y", "user", "item", "ts", False)
    if "kind" in rows.columns:
        formula += " + kind"
    with mock.patch.object(retries, "launch", launch):
        model = FaStR(formula=formula, numWorkers=2, maxIter=sweeps).fit(rows)
    # The first sweep loads the kernels, and the last one also stores the covariances.
    sweep = float(model.summary.history["seconds"][1:-1].median())
    return found | {"seconds": time.perf_counter() - started, "sweep": sweep}


def peak_gflops(dtype: type) -> float:
    """The best that BLAS reaches on one core, in products of large matrices."""
    matrix, times = np.ones((2000, 2000), dtype), []
    with threadpool_limits(1):
        for _ in range(6):
            started, _ = time.perf_counter(), matrix @ matrix
            times.append(time.perf_counter() - started)
    return 2 * 2000**3 / min(times) / 1e9
