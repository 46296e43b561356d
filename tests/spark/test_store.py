import dataclasses
import json
import os
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.ml import Pipeline, PipelineModel

from fastr_spark import FaStR, FaStRModel, LocalModel
from fastr_spark.errors import StorageError
from fastr_spark.formula.terms import Variable
from fastr_spark.frames import files
from fastr_spark.storage import models, schema
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from tests.frames import contents, predictions
from tests.local import make_task
from tests.spark.test_contract import EDGES, TERMS, make
from tests.stored import make_kinds
from tests.stored.make_checkpoints import train_with_checkpoints

SAMPLES = Path(__file__).parent.parent / "stored"


@pytest.fixture(scope="module")
def original(ratings_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "model"
    ratings_model.copy().setPredictionCol("prediction").setConfidenceLevel(0.8).save(path)
    return path


@pytest.fixture
def saved(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "model"))


def test_a_loaded_model_is_the_saved_one(saved, ratings_model, ratings_frame):
    loaded = FaStRModel.load(saved)
    assert np.array_equal(
        predictions(loaded, ratings_frame), predictions(ratings_model, ratings_frame)
    )
    assert (str(loaded.summary), loaded.uid) == (str(ratings_model.summary), ratings_model.uid)
    assert loaded.getConfidenceLevel() == 0.8


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(sorted(TERMS)), min_size=1, max_size=4, unique=True),
    st.floats(1e-200, 1e100),
)
def test_any_description_survives_json(tmp_path_factory, terms, unit):
    data = make(terms[0], "gaussian", rows=50)
    folder = tmp_path_factory.mktemp("description")
    spec = make_task(
        data.assign(x=data["x"] * unit), "y ~ " + " + ".join(terms), folder, graphs={"chain": EDGES}
    )[0].spec
    copy = schema.decode(json.loads(json.dumps(schema.encode(spec))))
    assert copy == spec
    assert [each.name for each in copy.inputs] == [each.name for each in spec.inputs]


@pytest.mark.parametrize(
    "version",
    [
        *("v1", "v2", "v2-clicks", "v3", "v3-counts", "v3-clicks", "v3-memory"),
        *("v4", "v4-filters", "v4-curves"),
    ],
)
def test_each_format_version_still_opens(spark, version):
    """`stored/make_sample.py` wrote the model, and what it predicted then."""
    rows = spark.read.parquet(str(SAMPLES / version / "expected.parquet"))
    model = FaStRModel.load(SAMPLES / version / "model").setSeCol("se")
    found = pd.DataFrame(
        model.transform(rows).select("prediction", "expected", "se", "expected_se").collect()
    )
    assert found[[0, 2]].to_numpy(float) == pytest.approx(
        found[[1, 3]].to_numpy(float), abs=1e-5, nan_ok=True
    )
    table = pd.read_parquet(SAMPLES / version / "expected.parquet")
    local = LocalModel.load(SAMPLES / version / "model").transform(table, seCol="se")
    assert local[["prediction", "se"]].to_numpy(float) == pytest.approx(
        found[[1, 3]].to_numpy(float), abs=1e-5, nan_ok=True
    )
    if version == "v1":
        assert model.curves("vc(s(day), by=user)").count() == 6 * 30
    if version == "v4-curves":
        assert model.changes("vc(s(day), by=user)").where("in_range and se > 0").count() == 6


@pytest.mark.parametrize("kind", make_kinds.MODELS)
def test_each_kind_of_released_model_answers_as_it_did(spark, kind):
    folder = SAMPLES / "v3-kinds" / kind
    answers = make_kinds.answers(spark, kind, FaStRModel.load(folder / "model"))
    assert set(answers) == {each.stem for each in folder.glob("*.parquet")}
    for question, answer in answers.items():
        expected = pd.read_parquet(folder / f"{question}.parquet")
        if question == "updated":  # It estimates anew, by today's method.
            assert _miss_of_sales(answer) <= _miss_of_sales(expected)
            answer, expected = (each.loc[:, :"offer"] for each in (answer, expected))
        pd.testing.assert_frame_equal(answer, expected, rtol=1e-4, check_dtype=False)


def _miss_of_sales(rows):
    weekend = np.where(pd.to_datetime(rows["day"]).dt.dayofweek > 4, 1.4, 1)
    truth = 30 * (1 + rows["shop"]) * (1 + rows["offer"] / 2) * weekend
    return np.abs(rows["prediction"] / truth - 1).mean(skipna=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"pool/version": np.array(99.0)}, "Upgrade"), ({"pool/stretches": None}, "stretches")],
)
def test_the_filters_record_is_never_learnt_again_in_silence(spark, change, message):
    model = FaStRModel.load(SAMPLES / "v3-kinds" / "filters" / "model")
    fitted = model._fitted
    arrays = {n: a for n, a in (fitted.estimates.arrays | change).items() if a is not None}
    estimates = dataclasses.replace(fitted.estimates, arrays=arrays)
    changed = FaStRModel(dataclasses.replace(fitted, estimates=estimates))
    with pytest.raises(StorageError, match=message):
        changed.update(spark.createDataFrame(make_kinds.sales().query("week == 10")))


def test_released_pipelines_still_open(spark):
    """`stored/make_pipelines.py` wrote them."""
    folder = SAMPLES / "pipelines-v1"
    rows = spark.read.parquet(str(folder / "expected.parquet"))
    expected = pd.read_parquet(folder / "expected.parquet")["expected"]
    assert predictions(PipelineModel.load(str(folder / "model")), rows) == pytest.approx(expected)
    refitted = Pipeline.load(str(folder / "pipeline")).fit(rows)
    assert predictions(refitted, rows) == pytest.approx(expected, abs=0.01)


def test_the_schema_covers_every_field_and_outlives_a_rename(monkeypatch):
    for kind in schema.SCHEMA:
        kept = {each.name for each in dataclasses.fields(kind) if each.compare}
        assert set(schema.fields_of(kind).values()) == kept
    record = schema.encode(Variable("$type", "hour"))
    renamed = dataclasses.make_dataclass("Column", ["name", "function", "made"])
    monkeypatch.setitem(
        schema.SCHEMA, renamed, "Variable column=name helper=function computed=made"
    )
    monkeypatch.setitem(schema._CLASSES, "Variable", renamed)
    assert schema.decode(record) == renamed("$type", "hour", False)
    assert schema.encode(renamed("$type", "hour", False)) == record
    assert schema.decode(schema.encode({"$type": 1})) == {"$type": 1}


def test_a_released_checkpoints_folder_is_found(spark, tmp_path):
    """Release ab8e0fa gave this name to the checkpoint of this fit, which success removes."""
    folder = tmp_path / "checkpoint-0456bc8dd0e23bb2af4d0a3358ba8531"
    folder.mkdir()
    rows = spark.read.parquet(str(SAMPLES / "pipelines-v1" / "expected.parquet"))
    FaStR(formula="y ~ t", workDir=tmp_path).fit(rows)
    assert not folder.exists()


def test_version_1_checkpoints_still_resume(solver, tmp_path):
    """`stored/make_checkpoints.py` wrote them."""
    folder = shutil.copytree(SAMPLES / "checkpoints-v1" / solver, tmp_path / "stored")
    resumed, fresh = (
        train_with_checkpoints(solver, each, 4) for each in (folder, tmp_path / "new")
    )
    assert (resumed.resumed_from, fresh.resumed_from) == (1, 0)
    assert resumed.loss == pytest.approx(fresh.loss, abs=0.01)


def test_a_version_1_checkpoint_without_its_best_sweep_resumes(tmp_path):
    """From a million rows on, the release kept only the best sweep's penalties."""
    whole, bare = (
        shutil.copytree(SAMPLES / "checkpoints-v1" / "newton", tmp_path / name) for name in "ab"
    )
    file = next(bare.glob("*.npz"))
    stored = dict(np.load(file))
    np.savez(file, **{n: a for n, a in stored.items() if not n.startswith(("best/g", "best/k"))})
    expected, found = (train_with_checkpoints("newton", each, 4) for each in (whole, bare))
    assert found.resumed_from == 1
    assert found.loss == pytest.approx(expected.loss)


@pytest.mark.parametrize(
    "pattern", ["manifest.json", "data-*/arrays.parquet", "data-*/key1/*.parquet"]
)
@pytest.mark.parametrize("harm", ["truncated", "missing"])
def test_a_damaged_file_is_named(saved, pattern, harm):
    file = next(saved.glob(pattern))
    file.unlink() if harm == "missing" else file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(StorageError, match=file.name):
        FaStRModel.load(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format version 99.*Upgrade"),
        ({"spec": {"$type": "os.system", "command": "true"}}, "damaged"),
        ({"data": "../elsewhere"}, "damaged"),
    ],
)
def test_a_manifest_from_elsewhere_is_refused(saved, change, message):
    manifest = saved / models.MANIFEST
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(StorageError, match=message):
        FaStRModel.load(saved)


def test_only_a_model_is_ever_overwritten(ratings_model, saved, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "manifest.json").write_text("{}")
    before = contents(tmp_path)
    with pytest.raises(StorageError, match="not a FaStR model"):
        ratings_model.write().overwrite().save(tmp_path / "thesis")
    with pytest.raises(StorageError, match="already exists"):
        ratings_model.save(saved)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failing_write", [1, 3])
def test_a_full_disk_leaves_the_old_model_whole(ratings_model, saved, monkeypatch, failing_write):
    create, writes, before = Location.create, [], contents(saved)

    def create_until_full(self):
        writes.append(self)
        return (
            open("/dev/full", "wb", buffering=0) if len(writes) == failing_write else create(self)
        )

    monkeypatch.setattr(Location, "create", create_until_full)
    with pytest.raises(StorageError, match="No space left.*unchanged"):
        ratings_model.write().overwrite().save(saved)
    assert {p: data for p, data in contents(saved).items() if "metadata" not in str(p)} == {
        p: data for p, data in before.items() if "metadata" not in str(p)
    }


def test_a_save_whose_tables_went_elsewhere_is_refused(ratings_model, saved, monkeypatch):
    monkeypatch.setattr(files, "write", lambda *arguments, **options: None)
    monkeypatch.setattr(Location, "link_to", lambda self, target: False)
    with pytest.raises(StorageError, match="use a shared path.*unchanged"):
        ratings_model.write().overwrite().save(saved)


def test_a_reader_outlives_an_overwrite_and_old_data_is_cleared(
    ratings_model, ratings_frame, saved
):
    reader = FaStRModel.load(saved)
    reader.write().overwrite().save(saved)
    assert np.array_equal(
        predictions(reader, ratings_frame), predictions(ratings_model, ratings_frame)
    )
    ratings_model.write().overwrite().save(saved)
    assert len(list(saved.glob("data-*"))) == 2


def test_locations_reach_uris_through_fsspec():
    folder = Location.of("memory://bucket/a b#c")
    (folder / "note.json").publish('{"a": 1}')
    assert list(folder.children()) == ["note.json"] and (folder / "note.json").read_json() == {
        "a": 1
    }
    folder.remove()
    assert not (folder / "note.json").exists()


def test_a_listing_is_fresh_and_has_only_the_folders_own_children():
    class Deep(MemoryFileSystem):
        """As adlfs, which ignores `maxdepth`."""

        protocol = "deep"

        def find(self, path, maxdepth=None, **options):
            return super().find(path, **options)

    fsspec.register_implementation("deep", Deep, clobber=True)
    folder = Location.of("deep://bucket/table")
    for name in ("a.json", "_temporary/0/b.json"):
        (folder / name).publish("{}")
    assert list(folder.children()) == ["_temporary", "a.json"]
    assert not folder._resolved()[0].handler.fs.dircache.use_listings_cache


def test_databricks_paths_have_a_spelling_for_each_side(monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    for text, local, for_spark in (
        ("/dbfs/a", "/dbfs/a", "dbfs:/a"),
        ("dbfs:/a", "/dbfs/a", "dbfs:/a"),
        ("/Volumes/c/s/v", "/Volumes/c/s/v", "dbfs:/Volumes/c/s/v"),
    ):
        assert (Location.of(text).path, Location.of(text).spark_path) == (local, for_spark)


@pytest.mark.parametrize(("around", "mode"), [(0o1777, 0o700), (0o755, 0o700), (0o775, 0o770)])
def test_staged_rows_and_checkpoints_are_private(tmp_path, around, mode):
    tmp_path.chmod(around)
    before = os.umask(0)
    try:
        with Workspace(Location.of(tmp_path)) as workspace:
            workspace.claim("a fit")
            assert [each.stat().st_mode & 0o777 for each in tmp_path.iterdir()] == [mode] * 2
    finally:
        os.umask(before)


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root may give a folder any group.")
def test_a_saved_model_takes_the_group_of_its_destination(ratings_model, tmp_path):
    os.chown(tmp_path, -1, 4321)
    tmp_path.chmod(0o2770)
    ratings_model.save(tmp_path / "model")
    assert {each.stat().st_gid for each in tmp_path.rglob("*")} == {4321}
