"""Barrier stages, spark-submit on a standalone cluster, lost processes, and Spark Connect."""

import json
import os
import shutil
import signal
import sys
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyspark
import pytest

import fastr_spark
from fastr_spark import FaStR, LocalModel
from fastr_spark.cluster import homes, preflight, probe
from fastr_spark.cluster.launch import run_on_workers
from fastr_spark.errors import ClusterError, LostWorkerError
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from tests import standalone
from tests.frames import predictions, setting
from tests.local import rmse
from tests.standalone import alive, started, wait_until
from tests.truth import EQUATION_4, ratings

ROOT = Path(fastr_spark.__file__).parent.parent
DATA = ratings()
ELASTIC = [
    "dynamicAllocation.enabled=true",
    "dynamicAllocation.shuffleTracking.enabled=true",
    "dynamicAllocation.minExecutors=0",
]


def test_an_exception_on_one_rank_reaches_the_user(spark, tmp_path):
    def work(group):
        if group.rank == 1:
            raise KeyError("the real cause")
        return group.sum(1.0)

    with pytest.raises(KeyError, match="the real cause") as caught:
        run_on_workers(spark, 3, Location.of(tmp_path / "first"), work)
    assert "On worker 1" in caught.value.__notes__[0]
    assert (
        run_on_workers(
            spark,
            2,
            Location.of(tmp_path / "second"),
            lambda group: float(group.sum(group.rank + 1)),
        )
        == 3
    )


def test_workers_end_after_ctrl_c(spark, tmp_path):
    def endless(group):
        (tmp_path / f"{os.getpid()}.pid").touch()
        while True:
            time.sleep(group.sum(0.05))

    def press():
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2, 120)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # As in a notebook, where PySpark's own handler does not cancel the jobs.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            run_on_workers(spark, 2, Location.of(tmp_path / "endless"), endless)
    finally:
        signal.signal(signal.SIGINT, usual)
    workers = [int(each.stem) for each in tmp_path.glob("*.pid")]
    wait_until(lambda: not any(map(psutil.pid_exists, workers)), 30)
    assert run_on_workers(spark, 2, Location.of(tmp_path / "next"), lambda g: g.sum(1.0)) == 2


def test_each_failed_check_says_how_to_mend_it(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(homes, "is_local", lambda spark: False)
    with (
        monkeypatch.context() as patch,
        pytest.raises(ClusterError, match="do not see .*Use a place that Spark reaches"),
    ):
        patch.setattr(Location, "publish", lambda self, text: None)
        homes.workspace_in(spark, str(tmp_path))
    assert homes.workspace_in(spark, str(tmp_path)).root == Location.of(tmp_path)
    monkeypatch.setattr(probe, "_NEEDED", ("absent_library",))
    with pytest.raises(ClusterError, match="cannot import absent_library. Install"):
        probe.rooms_of(spark, preflight.Cluster(2), in_process=False)
    monkeypatch.setattr(pyspark, "__version__", "9.0.0")
    with pytest.raises(ClusterError, match="has pyspark 9.0.0.*pip uninstall pyspark"):
        probe.rooms_of(spark, preflight.Cluster(2), in_process=True)


def test_a_checkpoint_belongs_to_its_data_and_settings(ratings_frame, tmp_path, monkeypatch):
    claim, folders = Workspace.claim, []

    def note_and_stop(self, identity):
        claim(self, identity)
        folders.append(self.checkpoints)
        raise InterruptedError

    monkeypatch.setattr(Workspace, "claim", note_and_stop)
    other_rows = ratings_frame.replace(float(DATA["y"][0]), 0.0)
    for rows, seed in (
        (ratings_frame, 0),
        (ratings_frame.repartition(3), 0),
        (ratings_frame, 1),
        (other_rows, 0),
    ):
        with pytest.raises(InterruptedError):
            FaStR(formula="y ~ x", workDir=tmp_path, seed=seed).fit(rows)
    assert folders[0] == folders[1] and len(set(folders)) == 3


def test_a_fit_clears_a_dead_attempts_folder_but_not_a_finished_ones(tmp_path):
    dead, finished, late = (Workspace(Location.of(tmp_path)) for _ in range(3))
    for each in (dead, finished, late):
        (each.tables / "table").publish("")
        each.claim("the same fit")
    finished.predecessors.clear()
    for each in (finished, late):
        each.__exit__(None)
    assert (dead.folder.exists(), finished.tables.exists()) == (False, True)


@pytest.mark.slow
def test_a_silent_worker_is_noticed_but_a_busy_one_is_not(spark, tmp_path):
    def busy(group):
        time.sleep(14 * group.rank)
        return float(group.sum(1.0))

    def frozen(group):
        if group.rank == group.size - 1:
            os.kill(os.getpid(), signal.SIGSTOP)
        return group.sum(1.0)

    with setting(spark, "spark.fastr.silenceSeconds", 10):
        assert run_on_workers(spark, 2, Location.of(tmp_path / "busy"), busy) == 2
        with pytest.raises(LostWorkerError, match="Worker 1 on .* no sign of life"):
            run_on_workers(spark, 2, Location.of(tmp_path / "frozen"), frozen)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["killed", "frozen", "executor", "link"])
def test_a_fit_finishes_by_itself_after_a_loss(ratings_frame, tmp_path, loss):
    if loss == "link" and (os.geteuid() or not shutil.which("ip")):
        pytest.skip("Network namespaces need root and iproute2.")
    network = standalone.network() if loss == "link" else nullcontext([standalone.Host()] * 3)
    DATA.to_parquet(tmp_path / "rows.parquet")
    fit = ["--input", "rows.parquet", "--formula", EQUATION_4, "--workers", 2, "--tol", 0]
    fit += ["--max-iter", 60, "--model", "model", "--summary", "summary.json"]
    log = tmp_path / "driver.log"
    with network as hosts, standalone.cluster(tmp_path, hosts) as (url, nodes):
        command = ["bash", standalone.SPARK_HOME / "bin" / "spark-submit", "--master", url]
        command += ["--conf", "spark.ui.enabled=false", ROOT / "jobs" / "fit.py", *fit]
        with hosts[0].start(command, log, cwd=tmp_path) as driver:
            wait_until(lambda: len(list(tmp_path.glob("*/fit-*/staging/progress/0*"))) >= 3, 300)
            worker = max(python_workers(nodes[:1]), key=lambda each: each.memory_info().rss)
            if loss == "executor":
                for each in [nodes[0], *nodes[0].children(recursive=True)]:
                    each.kill()
            elif loss == "link":
                hosts[1].ip("link", "set", "wire", "down")
            else:
                worker.suspend() if loss == "frozen" else worker.kill()
            since = time.monotonic()
            wait_until(lambda: "goes on from its checkpoint" in log.read_text(), 120)
            print(f"Noticed after {time.monotonic() - since:.0f} seconds.")
            assert driver.wait(300) == 0, log.read_text()[-3000:]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["resumed_from"] >= 1
    assert summary["workers"] == (1 if loss in ("executor", "link") else 2)
    unbroken = FaStR(formula=EQUATION_4, maxIter=60, tol=0.0).fit(ratings_frame)
    found = LocalModel.load(tmp_path / "model").predict(DATA)
    assert np.abs(found - predictions(unbroken, ratings_frame)).max() < 1e-3 * found.std()


def python_workers(nodes):
    return [
        each
        for node in nodes
        for each in alive(node.children(recursive=True))
        if "python" in each.name()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("ansi", ["true", "false"])
def test_spark_submit_survives_a_lost_worker_and_a_lost_driver(ratings_frame, tmp_path, ansi):
    DATA.to_parquet(tmp_path / "rows.parquet")
    package = shutil.make_archive(tmp_path / "package", "zip", ROOT, "fastr_spark")
    sweeps, work = 60, tmp_path / "model.work"
    fit = [
        "--input",
        "rows.parquet",
        "--formula",
        EQUATION_4,
        "--workers",
        2,
        "--max-iter",
        sweeps,
        "--tol",
        0,
    ]

    def training():
        return len(list(work.glob("fit-*/staging/progress/*.json")))

    with standalone.cluster(tmp_path) as (url, nodes):

        def submit(job, *flags, options=()):
            command = [
                "bash",
                standalone.SPARK_HOME / "bin" / "spark-submit",
                "--master",
                url,
                *options,
            ]
            command += [
                "--conf",
                "spark.ui.enabled=false",
                "--conf",
                "spark.sql.shuffle.partitions=2",
            ]
            command += [
                ROOT / "jobs" / f"{job}.py",
                "--model",
                "model",
                "--summary",
                "summary.json",
                *flags,
            ]
            return started(command, tmp_path / "driver.log", cwd=tmp_path)

        def outcome(driver, seconds=240):
            code = driver.wait(seconds)
            wait_until(lambda: not python_workers(nodes), 60)
            return code, json.loads((tmp_path / "summary.json").read_text())

        with submit("fit", *fit, "--max-retries", 0) as driver:
            wait_until(lambda: training() >= 2, 300)
            max(python_workers(nodes), key=lambda each: each.memory_info().rss).kill()
            code, summary = outcome(driver, seconds=60)
        assert code == 3 and "worker was lost" in summary["error"]["message"]
        assert not list(work.glob("fit-*"))

        with submit("fit", *fit) as driver:
            wait_until(lambda: training() >= 2, 300)
            children = driver.children(recursive=True)
            driver.kill()
            wait_until(lambda: not alive(children) and not python_workers(nodes), 60)
        assert not (tmp_path / "model").exists()

        # The last try runs as ordinary tasks, on executors that come when they are asked for.
        elastic = [f"--conf=spark.{each}" for each in (*ELASTIC, f"sql.ansi.enabled={ansi}")]
        with submit("fit", *fit, options=["--py-files", package, *elastic]) as driver:
            code, summary = outcome(driver)
        assert (code, summary["iterations"]) == (0, sweeps) and summary["resumed_from"] >= 2
        assert summary["workers"] == 2 and not work.exists()
        one_core = ["--total-executor-cores", 1]
        with submit(
            "predict", "--input", "rows.parquet", "--output", "scored", options=one_core
        ) as driver:
            assert outcome(driver)[0] == 0
        with submit("effects", "--output", "effects", options=one_core) as driver:
            assert outcome(driver)[0] == 0

    unbroken = FaStR(formula=EQUATION_4, maxIter=sweeps, tol=0.0).fit(ratings_frame)
    found = pd.read_parquet(tmp_path / "scored")["prediction"]
    assert np.abs(found - predictions(unbroken, ratings_frame)).max() < 1e-3 * found.std()
    assert len(pd.read_parquet(tmp_path / "effects" / "levels")) == 90


CONNECT = """
import sys
from pyspark.sql import SparkSession
from fastr_spark import FaStR
from fastr_spark import FaStRModel
from fastr_spark.cluster import homes

spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
rows = spark.read.parquet(sys.argv[2] + "/rows.parquet")
FaStR(formula=sys.argv[3], numWorkers=2, maxIter=15).fit(rows).save("model")
model = FaStRModel.load("model")
model.transform(rows).write.parquet(sys.argv[2] + "/scored.parquet")
assert model.effects()["curves"].count() == 61 * 50
assert model.recommend(rows.select("user", "x").limit(2), k=2, time=0.5).count() == 4

# With no folder that all share, the executors hold the files and the workers meet by a barrier.
homes._usual_homes = lambda spark: []
held = FaStR(formula=sys.argv[3], numWorkers=2, maxIter=15).fit(rows)
assert not held._fitted.folder.is_local
assert abs(held.evaluate(rows)["rmse"] - model.evaluate(rows)["rmse"]) < 1e-5
"""


@pytest.mark.skipif(pyspark.__version__ < "4", reason="pyspark 3.5 ships no Connect server")
@pytest.mark.ci
def test_spark_connect(ratings_model, ratings_frame, tmp_path):
    DATA.to_parquet(tmp_path / "rows.parquet")
    port = standalone.free_port()
    server = ["bash", standalone.SPARK_HOME / "bin" / "spark-submit", "--master", "local[2]"]
    for name, value in (
        ("connect.grpc.binding.address", "127.0.0.1"),
        ("connect.grpc.binding.port", port),
        ("ui.enabled", "false"),
        ("sql.shuffle.partitions", 2),
    ):
        server += ["--conf", f"spark.{name}={value}"]
    server += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with started(server, tmp_path / "server.log", cwd=tmp_path):
        wait_until(lambda: "Connect server started" in (tmp_path / "server.log").read_text(), 120)
        client = [sys.executable, "-c", CONNECT, f"sc://127.0.0.1:{port}", tmp_path, EQUATION_4]
        with started(client, tmp_path / "client.log", cwd=tmp_path) as process:
            assert process.wait(300) == 0, (tmp_path / "client.log").read_text()[-3000:]
    found = pd.read_parquet(tmp_path / "scored.parquet")["prediction"]
    assert rmse(found, predictions(ratings_model, ratings_frame)) < 1e-5
