"""Fits whose files no Python of a task reaches, so that Spark carries them.

The scheme `far` is one that only Spark's JVM knows. `tests/platforms` has HDFS and S3 themselves.
"""

import json
import os
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from fastr_spark import FaStR, FaStRForecaster, FaStRModel, FaStRRecommender, switches
from fastr_spark.cluster import homes, preflight, relay
from fastr_spark.frames import files, held, parcels, tasks
from fastr_spark.frames.hadoop import locate
from fastr_spark.ml import retries
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import release
from tests.frames import predictions, setting, to_pandas, to_spark
from tests.stored.make_parcel_checkpoint import SAMPLE, SWEEPS, far_store, resumable_fit
from tests.truth import EQUATION_4, ratings

DATA = ratings(1200, users=30, items=12)
PANEL = pd.DataFrame({"g": np.arange(240) // 30, "t": np.arange(240) % 30})
PANEL["y"] = PANEL["g"] + 0.2 * PANEL["t"] + np.random.default_rng(0).normal(0, 0.1, 240)


@pytest.fixture
def far(spark, tmp_path):
    """The URI of `tmp_path / "far"`."""
    with far_store(spark, tmp_path / "far") as uri:
        yield uri


@pytest.fixture
def home(request, far, monkeypatch):
    """Makes it the place of fits without `workDir`, for the length of a call."""

    def within(call):
        with monkeypatch.context() as patch:
            places = (
                [locate(request.getfixturevalue("spark"), far)] if request.param == "far" else []
            )
            patch.setattr(homes, "_usual_homes", lambda spark: places)
            return call()

    return within


def in_order(frame):
    table = to_pandas(frame)
    return table.sort_values(list(table.columns[:2]), ignore_index=True)


def test_each_task_gets_its_own_files_whole(spark, far):
    folder, random = locate(spark, far) / "parcel", np.random.default_rng(0)
    tables = [pa.table({"x": random.random(size)}) for size in (0, 1, 700, 1_100_000, 5)]
    written = tasks.write_in_tasks(
        tasks.numbered_tasks(spark, len(tables)), lambda task, _: [("rows", tables[task])], folder
    )
    places = written.files("rows")
    orders = [[3], [], [0, 1, 4], [4, 2], []]

    def sums(task, pieces):
        from pyarrow import parquet

        from fastr_spark.disks import scratch_folder

        with scratch_folder() as scratch:
            paths = sorted(parcels.receive(pieces, scratch))
            return [parquet.read_table(each)["x"].to_numpy().sum() for each in paths]

    wanted = [[places[n] for n in own] for own in orders]
    found = tasks.map_in_tasks(parcels.addressed(spark, [parcels.Parcel(folder)], wanted), sums)
    assert found == [[tables[n]["x"].to_numpy().sum() for n in sorted(own)] for own in orders]


@pytest.mark.ci
def test_a_carried_fit_equals_a_mounted_one(ratings_model, ratings_frame, far, tmp_path):
    model = FaStR(formula=EQUATION_4, numWorkers=2, maxIter=15, workDir=f"{far}/work")
    model.fit(ratings_frame).save(f"{far}/model")
    loaded = FaStRModel.load(f"{far}/model")
    expected = predictions(ratings_model, ratings_frame)
    assert predictions(loaded, ratings_frame) == pytest.approx(expected, abs=1e-5)
    assert not list(tmp_path.glob("far/work/*/staging")) + list(tmp_path.glob("far/work/check*"))


def grown_regression(spark):
    old, new = (to_spark(spark, DATA[(DATA["user"] < 25) == is_old]) for is_old in (True, False))
    first = FaStR(formula=EQUATION_4, numWorkers=2, maxIter=3).fit(old)
    model = FaStR(formula=EQUATION_4, numWorkers=2, maxIter=2, initialModel=first).fit(old)
    return model, predictions(model.foldIn(new), new)


def by_adam(spark):
    rows = to_spark(spark, DATA)
    model = FaStR(formula="y ~ x + fac(user)", solver="adam", numWorkers=2, maxIter=2).fit(rows)
    return model, predictions(model, rows)


def with_series(spark):
    rows = to_spark(spark, PANEL.sample(frac=1, random_state=0))
    model = FaStR(formula="y ~ t + fac(g) + ar1(t, by=g)", maxIter=4).fit(rows)
    later = to_spark(spark, PANEL.assign(t=PANEL["t"] + 30))
    return model, in_order(model.transform(later))["prediction"]


def updated_forecast(spark):
    old, new = (to_spark(spark, PANEL[(PANEL["t"] < 28) == is_old]) for is_old in (True, False))
    model = FaStRForecaster(labelCol="y", keyCols="g", timeCol="t", horizon=2).fit(old)
    return model, in_order(model.update(new).forecast())["prediction"]


def updated_clicks(spark):
    old, new = (to_spark(spark, DATA[(DATA["t"] < 0.9) == is_old]) for is_old in (True, False))
    model = FaStRRecommender(userCol="user", itemCol="item", timeCol="t", maxIter=4).fit(old)
    lists = model.update(new).recommend(new.select("user").distinct(), k=3)
    similar = model.similar("item", [1], k=2).select("rank", "similar")
    return model, [
        *in_order(lists.select("user", "rank", "item"))["item"],
        *in_order(similar)["similar"],
    ]


@pytest.mark.ci
@pytest.mark.parametrize(
    ("use", "home"),
    [
        (updated_clicks, "held"),
        # `tests/clusters` has most of these on HDFS or S3.
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                (updated_clicks, "far"),
                *product(
                    [by_adam, grown_regression, with_series, updated_forecast], ["far", "held"]
                ),
            ]
        ),
    ],
    indirect=["home"],
)
def test_every_kind_gives_what_it_gives_on_a_mount(spark, home, use, tmp_path, monkeypatch):
    if use is updated_forecast:
        monkeypatch.setattr(switches, "ROWS_A_WORKER", 100)
        monkeypatch.setattr(switches, "TRIAL_ROWS", 120)
        monkeypatch.setattr("fastr_spark.ml.forecasting.filters.fit._LEAST_SAMPLE", 4)
    _, expected = use(spark)
    model, found = home(lambda: use(spark))
    assert not model._fitted.folder.is_local
    assert list(found) == pytest.approx(list(expected), abs=1e-4)


@pytest.mark.ci
def test_held_tables_can_be_saved_and_are_freed(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(homes, "_usual_homes", lambda spark: [])
    before, stored = dict(held._PARTS), spark.sparkContext._jsc.getPersistentRDDs
    blocks, rows = stored().size(), to_spark(spark, PANEL)
    model = FaStRForecaster(labelCol="y", keyCols="g", timeCol="t", horizon=2).fit(rows)
    model.save(tmp_path / "model")
    expected = in_order(model.forecast())
    release(model._fitted.folder.parent)
    pd.testing.assert_frame_equal(
        in_order(FaStRModel.load(tmp_path / "model").forecast()), expected
    )
    assert before == held._PARTS and stored().size() <= blocks


@pytest.mark.slow
def test_a_long_fit_ends_its_stages_at_checkpoints_and_resumes_from_one(spark, far, monkeypatch):
    unbroken, rows = resumable_fit(spark, None)
    keep, kept = relay.keep, []

    def keep_then_die(stage, marker, folder):
        kept.append(marker.iteration)
        handover = keep(stage, marker, folder)
        if len(kept) == 2:
            raise InterruptedError
        return handover

    monkeypatch.setattr(relay, "keep", keep_then_die)
    with setting(spark, "spark.fastr.checkpointSeconds", "1e-9"):
        with pytest.raises(InterruptedError):
            resumable_fit(spark, f"{far}/work")
        model, _ = resumable_fit(spark, f"{far}/work")
    assert kept == [1, 2, 3] and (model.summary.resumedFrom, model.summary.iterations) == (
        2,
        SWEEPS,
    )
    assert predictions(model, rows) == pytest.approx(predictions(unbroken, rows), abs=1e-5)


@pytest.mark.ci
@pytest.mark.parametrize(
    "state", ["version 1", "version 2", pytest.param("damaged", marks=pytest.mark.slow)]
)
def test_a_stored_checkpoint_on_such_a_store_resumes(spark, far, state, tmp_path, monkeypatch):
    work = tmp_path / "far" / "work"
    if state == "version 1":  # As the release wrote it, through a client of its own.
        with monkeypatch.context() as patch, pytest.raises(InterruptedError):
            patch.setattr("fastr_spark.ml.training._write_tables", interrupt)
            resumable_fit(spark, str(work))
    else:
        shutil.copytree(SAMPLE, work)
    for file in work.rglob("*.parquet") if state == "damaged" else ():
        file.write_bytes(file.read_bytes()[:-9])
    (marker,) = work.glob("checkpoint-*/latest.json")
    stored = json.loads(marker.read_text())["iteration"]
    (model, rows), (unbroken, _) = resumable_fit(spark, f"{far}/work"), resumable_fit(spark, None)
    assert stored and model.summary.resumedFrom == (0 if state == "damaged" else stored)
    assert predictions(model, rows) == pytest.approx(predictions(unbroken, rows), abs=1e-5)


def interrupt(*arguments):
    raise InterruptedError


@pytest.mark.slow
def test_an_elastic_cluster_fits_with_the_workers_that_came(spark, far, monkeypatch, caplog):
    """Five are asked for, and the session has three slots."""
    elastic = preflight.Cluster(1, elastic=True, most_slots=9)
    monkeypatch.setattr(preflight, "describe", lambda spark, wanted: elastic)
    monkeypatch.setattr(retries, "_CAME", {})
    estimator = FaStR(formula="y ~ x + fac(user)", numWorkers=5, workDir=f"{far}/work")
    with setting(spark, "spark.fastr.meetingSeconds", "8"):
        counts = [estimator.fit(to_spark(spark, DATA)).summary.workers for _ in range(2)]
    assert counts == [3, 3] and caplog.text.count("Only 3 of 5 workers came") == 1


@pytest.mark.ci
def test_no_table_passes_through_the_driver_where_links_fail(
    ratings_model, spark, tmp_path, monkeypatch
):
    def refuse(*paths):
        raise OSError("Invalid cross-device link")

    opened, open_file = [], Location.open
    rows = to_spark(spark, ratings(50).assign(user=1000))
    expected = predictions(ratings_model.foldIn(rows), rows)
    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(Location, "open", lambda file: opened.append(file) or open_file(file))
    ratings_model.foldIn(rows).save(tmp_path / "model")
    assert [each for each in opened if each.parent.name.startswith("key")] == []
    assert predictions(FaStRModel.load(tmp_path / "model"), rows) == pytest.approx(expected)


def test_the_files_of_failed_attempts_are_removed_as_spark_names_them(spark, tmp_path, monkeypatch):
    """Databricks leaves them, and its Spark reads `_committed_*` to tell."""
    rows, folder = spark.range(0, 3, 1, 1), tmp_path / "table"
    write = type(rows.write).parquet

    def as_databricks(writer, path):
        write(writer, path)
        (counted,) = folder.glob("part-*")
        shutil.copy(counted, folder / "part-failed.parquet")
        (folder / "_committed_1").touch()
        monkeypatch.setattr(type(rows), "inputFiles", lambda frame: [Path(counted).as_uri()])

    monkeypatch.setattr(type(rows.write), "parquet", as_databricks)
    files.write(rows, Location.of(folder))
    assert files.read(spark, Location.of(folder), "id long").count() == 3


def test_hadoop_reads_only_the_part_of_a_file_that_is_asked_for(spark, far, tmp_path):
    content = np.random.default_rng(0).bytes(3 << 20)
    with (file := locate(spark, far) / "a b" / "file").create() as stream:
        stream.write(content)
    with file.open() as stream:
        start = stream.read(10)
        stream.seek(len(content) - 600_000)
        assert (start, stream.read()) == (content[:10], content[-600_000:])
    file.parent.remove_if_empty()
    assert (tmp_path / "far" / "a b" / "file").read_bytes() == content
