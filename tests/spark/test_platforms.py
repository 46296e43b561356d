"""Outside systems: default file systems, MLflow, memory limits, meetings and packaging."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pyspark.errors import AnalysisException
from pyspark.ml import PipelineModel

from fastr_spark import FaStR, FaStRModel
from fastr_spark.cluster import deadline, homes, memory, preflight, rendezvous
from fastr_spark.cluster.attendance import Attendance
from fastr_spark.cluster.launch import run_on_workers
from fastr_spark.cluster.meeting import Line, Meeting
from fastr_spark.errors import ClusterError, StorageError
from fastr_spark.frames import sessions
from fastr_spark.frames.hadoop import locate
from fastr_spark.ml import persistence
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from fastr_spark.train.feed.sizing import Needs, worker_needs
from fastr_spark.train.settings import METHODS
from tests.frames import predictions, setting
from tests.hubs import open_hub
from tests.local import make_task
from tests.runtimes.run import pins
from tests.standalone import wait_until

ROOT = Path(__file__).parent.parent.parent


@pytest.fixture
def hadoop(spark):
    """Sets Hadoop's settings for one test. pyspark has no public way to."""
    configuration, before = spark.sparkContext._jsc.hadoopConfiguration(), {}

    def change(settings):
        for name, value in settings.items():
            before.setdefault(name, configuration.get(name))
            configuration.set(name, value)

    yield change
    for name, value in before.items():
        configuration.unset(name) if value is None else configuration.set(name, value)


@pytest.mark.ci
def test_a_path_without_a_scheme_is_on_the_default_file_system(
    ratings_model, ratings_frame, tmp_path, hadoop, mlflow, monkeypatch
):
    expected, shared = predictions(ratings_model, ratings_frame), tmp_path / "dfs"
    ratings_model.save(tmp_path / "on the driver")
    shared.mkdir()
    hadoop({"fs.viewfs.mounttable.one.link./mounted": shared.as_uri()})
    hadoop({"fs.defaultFS": "viewfs://one/"})
    monkeypatch.setenv("MLFLOW_DFS_TMP", "/mounted/scratch")

    ratings_model.save("/mounted/a/model")
    ratings_model.writeEffects("/mounted/effects")
    assert (shared / "a/model/manifest.json").exists() and (shared / "effects/curves").exists()
    with mlflow.start_run():
        uri = mlflow.spark.log_model(ratings_model, "model", pip_requirements=[]).model_uri
    assert list((tmp_path / "runs").rglob("stages/*/manifest.json"))
    assert not os.path.exists("/mounted")
    for loaded in (
        FaStRModel.load("/mounted/a/model"),
        FaStRModel.load(tmp_path / "on the driver"),
        mlflow.spark.load_model(uri),
    ):
        assert np.array_equal(predictions(loaded, ratings_frame), expected)


def test_a_file_system_that_only_spark_reaches(ratings_model, ratings_frame, tmp_path, hadoop):
    """Spelt as MLflow spells it on Databricks, where it is readable only during the load."""
    (tmp_path / "store").mkdir()
    hadoop(
        {
            "fs.mlflowdbfs.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
            "fs.viewfs.mounttable.default.link./artifacts?run_id=7&path=": (
                tmp_path / "store"
            ).as_uri(),
        }
    )
    path = "mlflowdbfs:///artifacts?run_id=7&path=/model/sparkml/stages/0_FaStRModel_1"
    for _ in range(2):
        ratings_model.write().overwrite().save(path)
    loaded = FaStRModel.load(path)
    (tmp_path / "store" / "model").rename(tmp_path / "out of reach")
    assert np.array_equal(
        predictions(loaded, ratings_frame), predictions(ratings_model, ratings_frame)
    )


@pytest.mark.ci
def test_a_pipeline_on_a_cluster_can_replace_its_own_folder(
    ratings_model, ratings_frame, tmp_path, monkeypatch
):
    monkeypatch.setattr(persistence, "is_local", lambda spark: False)
    path = str(tmp_path / "pipeline")
    PipelineModel([PipelineModel([ratings_model])]).save(path)
    loaded = PipelineModel.load(path)
    loaded.write().overwrite().save(path)
    assert list(tmp_path.glob("pipeline.work/fit-*/tables"))
    for each in (loaded, PipelineModel.load(path)):
        assert np.array_equal(
            predictions(each, ratings_frame), predictions(ratings_model, ratings_frame)
        )


def test_autologging_leaves_room_for_our_record(ratings_frame, mlflow):
    import mlflow.pyspark.ml

    mlflow.pyspark.ml.autolog(log_datasets=False, log_post_training_metrics=False)
    try:
        with mlflow.start_run() as run:
            FaStR(formula="y ~ x").fit(ratings_frame)
    finally:
        mlflow.pyspark.ml.autolog(disable=True)
    logged = mlflow.get_run(run.info.run_id).data
    assert (logged.params["labelCol"], logged.params["fastr.labelCol"]) == ("label", "y")
    assert "train_loss" in logged.metrics and "fastr.model_uri" in logged.tags


def test_a_run_that_autologging_opens_gets_one_model(ratings_frame, mlflow):
    with mlflow.start_run(tags={"mlflow.autologging": "pyspark.ml"}):
        for _ in range(2):
            FaStR(formula="y ~ x").fit(ratings_frame)
    runs = mlflow.search_runs(output_format="list")
    tags = [name for run in runs for name in run.data.tags if name.startswith("fastr.")]
    assert sorted(tags) == ["fastr.fit_id", "fastr.fit_id", "fastr.model_uri"]


KILLED_DRIVER = """
import os, sys
from fastr_spark.storage.workspace import Location, Workspace
with Workspace(Location.of(sys.argv[1])) as workspace:
    (workspace.tables / "key0" / "part.parquet").publish("")
os._exit(9)
"""


def test_a_killed_drivers_tables_go_and_a_live_ones_stay(tmp_path):
    with Workspace(Location.of(tmp_path)) as alive:
        (alive.tables / "key0" / "part.parquet").publish("")
    subprocess.run([sys.executable, "-c", KILLED_DRIVER, tmp_path])
    elsewhere = {age: tmp_path / f"fit-{age:032x}" for age in (1, 8)}
    for days, folder in elsewhere.items():
        (folder / "tables").mkdir(parents=True)
        (folder / "owner.json").write_text(json.dumps({"machine": "another", "pid": 2**22}))
        for path in folder.iterdir():
            os.utime(path, (time.time() - 86400 * days,) * 2)
    assert len(list(tmp_path.iterdir())) == 4
    with Workspace(Location.of(tmp_path)):
        pass
    assert set(tmp_path.iterdir()) == {Path(alive.folder.path), elsewhere[1]}


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/task", {"pod/memory.max": "3000", "pod/task/memory.max": "max"}),
        ("0::/", {"memory.max": "3000"}),
        ("3:cpu:/\n2:memory:/docker/hidden", {"memory/memory.limit_in_bytes": "3000"}),
    ],
)
def test_a_containers_limit_is_found(tmp_path, membership, files):
    assert memory.container_limit(tmp_path) == float("inf")
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.container_limit(tmp_path) == 3000


def test_a_worker_gets_one_machines_memory_at_most(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(memory, "container_limit", lambda: 2e9)
    rooms = memory.machine_rooms(slots=400, task_cpus=1, whole_cluster=False)
    preflight.check_room(Needs(1.9e9), "fac(a)", 1, rooms)
    preflight.check_room(Needs(0.4e9), "fac(a)", 400, rooms)
    for needed, workers in ((2.1e9, 1), (0.6e9, 400)):
        with pytest.raises(ClusterError, match="container's memory limit"):
            preflight.check_room(Needs(needed), "fac(a)", workers, rooms)


def test_the_joint_solvers_matrices_are_counted(monkeypatch, tmp_path):
    rows = pd.DataFrame({"a": range(2000), "b": np.arange(2000) // 7, "y": np.arange(2000.0)})
    rows["kind"] = (rows["a"] % 1000).astype(str)
    spec = make_task(rows, "y ~ kind + fac(a) + fac(b)", tmp_path)[0].spec
    spec = replace(spec, indexes=tuple(replace(each, levels=500_000) for each in spec.indexes))
    needs = worker_needs(spec, METHODS["newton"], 1, 5_000_000)
    assert 3 * 8e9 < needs.disk < 4 * 8e9 and needs.memory < 4e9
    monkeypatch.setattr(memory, "container_limit", lambda: 5e9)
    for free, in_memory, lacking in ((9e9, False, "local disk"), (99e9, True, "memory")):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(free=free))
        monkeypatch.setattr(memory, "_is_in_memory", lambda _, answer=in_memory: answer)
        with pytest.raises(ClusterError, match=f"GB of {lacking}"):
            preflight.check_room(needs, "fac(a)", 1, memory.machine_rooms(1, 1, True))


def test_yarns_overhead_bounds_a_worker(caplog):
    settings = {"spark.master": "yarn", "spark.executor.memory": "8g", "spark.executor.cores": "2"}
    rooms = memory.executor_rooms(settings.get, 1)
    preflight.check_room(Needs(1e9), "fac(a)", 2, rooms)
    assert "can count on 0.4 GB. Raise spark.executor.memoryOverhead" in caplog.text
    with pytest.raises(ClusterError, match="can have 4.7 GB"):
        preflight.check_room(Needs(5e9), "fac(a)", 2, rooms)
    caplog.clear()
    roomy = memory.executor_rooms((settings | {"spark.executor.memoryOverhead": "2048"}).get, 1)
    preflight.check_room(Needs(1e9), "fac(a)", 2, roomy)
    assert not caplog.text


def test_kubernetes_gives_python_more_overhead_in_cluster_mode_alone():
    client = {"spark.master": "k8s://https://host", "spark.executor.memory": "10g"}
    cluster = client | {"spark.kubernetes.memoryOverheadFactor": "0.4"}
    overheads = [memory.executor_rooms(each.get, 1)[1].size / 2**30 for each in (client, cluster)]
    assert overheads == [1, 4]


DYNAMIC, MOST = {"dynamicAllocation.enabled": "true"}, "dynamicAllocation.maxExecutors"
TAG, TWO_CORES = "databricks.clusterUsageTags.cluster", {"executor.cores": "2"}


@pytest.mark.parametrize(
    ("settings", "by_default", "of_500"),
    [
        (DYNAMIC, 256, 500),
        (DYNAMIC | TWO_CORES | {MOST: "10"}, 20, 20),
        (DYNAMIC | TWO_CORES | {MOST: "10", "task.cpus": "2"}, 10, 10),
        (TWO_CORES | {f"{TAG}ScalingType": "autoscaling", f"{TAG}MaxWorkers": "4"}, 8, 8),
    ],
)
def test_an_elastic_cluster_is_asked_for_what_it_may_grow_to(
    spark, monkeypatch, caplog, settings, by_default, of_500
):
    monkeypatch.setattr(preflight, "is_local", lambda spark: False)
    monkeypatch.setattr(
        preflight, "setting", lambda _, name, default="": settings.get(name[6:], default)
    )
    cluster = preflight.describe(spark, 500)
    assert cluster.elastic and cluster.workers(1000, None) == 1
    assert (cluster.workers(10**12, None), cluster.workers(1000, 500)) == (by_default, of_500)
    assert ("maxExecutors" in caplog.text) == (of_500 < 500)


def test_what_standard_and_serverless_databricks_lack_is_named_or_done_without(spark, monkeypatch):
    def refuse(frame):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")

    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "client.2.5")
    monkeypatch.setenv("FASTR_MEETING_SECONDS", "300")
    assert deadline.meeting_seconds(spark) == 300
    with pytest.raises(StorageError, match="no /dbfs. Use a folder in a volume"):
        locate(spark, "dbfs:/models/one")
    monkeypatch.setattr(type(rows := spark.range(3)), "cache", refuse)
    with sessions.cached(rows) as same:
        assert same.count() == 3
    monkeypatch.setattr(homes, "_usual_homes", lambda spark: [])
    monkeypatch.setattr(homes, "is_classic", lambda spark: False)
    with pytest.raises(ClusterError, match="Set workDir .* a folder in a volume"):
        homes.workspace_in(spark, None)


def test_tasks_that_share_a_gpu_meet_without_nccl(monkeypatch):
    import torch

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    with open_hub(meeting := Meeting(1)) as (_, address):
        attendance = Attendance(meeting, address, 0, give_up=lambda: None)
        with rendezvous.process_group(attendance, gpu="0") as group:
            assert (group.device, torch.distributed.get_backend(group.handle)) == ("cuda:0", "gloo")


@pytest.mark.ci
@pytest.mark.parametrize("barrier", [True, False])
def test_workers_without_slots_give_up(spark, tmp_path, barrier):
    """Another job holds two of the three slots."""
    gate = tmp_path / "open"

    def hold(batches):
        (tmp_path / f"held-{os.getpid()}").touch()
        for _ in range(600):
            time.sleep(0.1 * (not gate.exists()))
        yield from batches

    other = threading.Thread(target=spark.range(0, 2, 1, 2).mapInArrow(hold, "id long").collect)
    other.start()
    try:
        while len(list(tmp_path.glob("held-*"))) < 2 and other.is_alive():
            time.sleep(0.05)
        with (
            setting(spark, "spark.fastr.meetingSeconds", "2"),
            pytest.raises(ClusterError, match="Only [01] of 2 workers .* no task slot"),
        ):
            run_on_workers(spark, 2, Location.of(tmp_path / "meeting"), print, barrier=barrier)
    finally:
        gate.touch()
        other.join()


@pytest.mark.parametrize("listens", [False, True])
def test_a_worker_that_cannot_connect_says_so(listens):
    """Rank 0's port is closed, or is open and never answers."""
    with socket.socket() as mute, open_hub(meeting := Meeting(2, seconds=1.5)) as (hub, address):
        mute.bind(("127.0.0.1", 0))
        if listens:
            mute.listen()
        first = Line(socket.create_connection(address))
        first.send(token=meeting.token, rank=0, host="", leader=mute.getsockname())
        with (
            pytest.raises(ClusterError, match="Worker 1 on 127.0.0.1 cannot connect.*TCP port"),
            rendezvous.process_group(Attendance(meeting, address, 1, give_up=lambda: None)),
        ):
            pass
        assert "cannot connect" in wait_until(lambda: hub.status.problem, 30)


def test_parallel_fits_take_turns_for_the_slots():
    from fastr_spark.cluster.launch import _Slots

    slots, seen = _Slots(), []

    def fit(_):
        with slots.holding(2, 5):
            time.sleep(0.02)
            seen.append(slots.used)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(fit, range(6)))
    assert len(seen) == 6 and max(seen) <= 4


def test_the_oldest_runtime_tests_every_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    assert not any(each.startswith("pyspark") for each in project["dependencies"])
    bounds = {
        each.replace(">=", "==")
        for each in project["dependencies"] + extras["spark"] + extras["mlflow"]
        if "<" not in each
    }
    assert bounds - set(pins("15.4")[1]) == {"petastorm==0.12.1"}
