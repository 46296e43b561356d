"""Arrow checks, indexes and stages most inputs. Spark's own engine is the reference."""

import gc
import weakref
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from pyspark.sql import functions as F

from fastr_spark import FaStR
from fastr_spark.frames import checks, staging
from fastr_spark.frames.scan import parts
from fastr_spark.frames.scan.extraction import extract
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.scoring import scorer
from fastr_spark.storage.locations import Location
from tests.frames import plan, predictions, to_spark


def test_hashes_are_sparks(spark):
    random, count = np.random.default_rng(0), 80
    texts = ["".join(random.choice(list("aß東"), size)) for size in range(count)]
    odd = np.r_[0.0, -0.0, np.nan, np.inf, random.normal(size=count - 4)]
    whole = random.integers(-(2**63), 2**63 - 1, count)
    columns = {
        "text": pa.array(texts),
        "binary": pa.array([random.bytes(size) for size in range(count)]),
        "boolean": pa.array(whole > 0),
        "day": pa.array([date(1950 + n, 1, 1) for n in range(count)]),
        "instant": pa.array([datetime(1950 + n, 1, 1, tzinfo=UTC) for n in range(count)]),
        **{kind: pa.array(odd.astype(kind)) for kind in ("float32", "float64")},
        **{kind: pa.array(whole.astype(kind)) for kind in ("int8", "int16", "int32", "int64")},
    }
    columns = {n: pa.concat_arrays([each, pa.nulls(1, each.type)]) for n, each in columns.items()}
    choices = [*([name] for name in columns), list(columns)]
    found = to_spark(spark, columns).select(*(F.xxhash64(*each) for each in choices)).collect()
    for names, expected in zip(choices, zip(*found, strict=True), strict=True):
        assert xxhash64(columns[name] for name in names).tolist() == list(expected), names


def staged(frame, folder):
    """The staged rows in a fixed order, and what the scan found."""
    formula = "y ~ kind + s(x) + s(day) + fac(user) + fac(user, item) + fz(user, item)"
    estimator = FaStR(formula=formula, weightCol="w", validationFraction=0.2)
    request, root = estimator._request(frame.sparkSession, frame), Location.of(folder)
    prepared = staging.prepare(*extract(frame, request, root, 2), root)
    staging.stage(prepared, 2, False, root / "rows")
    rows = parquet.read_table(folder / "rows").to_pandas().sort_index(axis=1)
    return rows.sort_values(list(rows), ignore_index=True), prepared


@pytest.fixture(scope="module")
def messy(spark, tmp_path_factory):
    random, count = np.random.default_rng(0), 3000
    table = pd.DataFrame(
        {
            "user": [f"ü{n}" for n in random.zipf(1.5, count) % 200],
            "item": random.integers(-20, 20, count),
            "kind": random.choice(["a", "b", None], count, p=[0.6, 0.39, 0.01]),
            "x": np.where(random.random(count) < 0.01, np.nan, random.random(count)),
            "day": [date(2020, 1, 1 + n) for n in random.integers(28, size=count)],
            "w": random.integers(4, size=count),
            "y": random.normal(size=count),
        }
    )
    folder = tmp_path_factory.mktemp("messy")
    parquet.write_table(pa.table(table), folder / "rows.parquet", row_group_size=700)
    frame = spark.read.parquet(str(folder)).repartition(2)
    return frame, *staged(frame, tmp_path_factory.mktemp("direct"))


@pytest.mark.parametrize("way", ["Spark's index and join", "in tasks", "repartitioned"])
def test_every_way_stages_the_same_rows(messy, way, tmp_path, monkeypatch):
    frame, expected, direct = messy
    assert direct.scan.is_here and all(index.file for index in direct.indexes.values())
    if way == "Spark's index and join":
        monkeypatch.setattr(checks, "_MOST_LEVELS", 10)
    elif way == "in tasks":
        monkeypatch.setattr(parts, "_ROWS_IN_A_LOCAL_DRIVER", 0)
    else:
        frame = frame.repartition(3)
    found, prepared = staged(frame, tmp_path)
    taken = {
        "Spark's index and join": not any(index.file for index in prepared.indexes.values()),
        "in tasks": not prepared.scan.is_here and len(prepared.scan.parts) == 2,
        "repartitioned": frame is not messy[0],
    }
    assert [name for name in taken if taken[name]] == [way]
    assert prepared.findings.checksum == direct.findings.checksum
    assert prepared.findings.dropped == direct.findings.dropped != {}
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_files_are_not_read_directly_where_spark_would_read_otherwise(spark, tmp_path):
    def slope(frame):
        model = FaStR(formula="y ~ x").fit(frame)
        return np.diff(predictions(model, to_spark(spark, {"x": [0, 1]}))).item()

    x = np.arange(40) % 4
    for part in (1, 2):
        (folder := tmp_path / f"x={10 * part}").mkdir()
        parquet.write_table(pa.table({"x": x, "y": 1.0 * x + part}), folder / "rows.parquet")
    one = spark.read.parquet(str(tmp_path / "x=10"))
    assert slope(spark.read.parquet(str(tmp_path))) == pytest.approx(0.1, abs=1e-4)
    assert slope(one.select(F.col("x").alias("y"), (2 * F.col("y")).alias("x"))) == pytest.approx(
        0.5, abs=1e-4
    )
    plain = to_spark(spark, {"a": x, "x": 4 * x, "y": 1.0 * x})
    assert slope(plain.select(F.col("a").alias("x"), "y")) == pytest.approx(1, abs=1e-4)


def test_large_tables_score_as_small_ones(ratings_model, ratings_frame, monkeypatch):
    def scored():
        rows = ratings_frame.withColumn("user", F.col("user") + 5).limit(300)
        frame = ratings_model.transform(rows)
        return plan(frame), frame.sort("t").toPandas()["prediction"]

    small = scored()
    monkeypatch.setattr(scorer, "_WHOLE_TABLE_BYTES", 0)
    large = scored()
    assert "weights" in large[0] and "weights" not in small[0]
    assert np.array_equal(small[1], large[1])


def test_a_scan_frees_each_batch_without_the_garbage_collector(messy):
    gc.disable()
    try:
        seen = [
            weakref.ref(each) for each in messy[2].scan.parts[0].sources(500) if each.usable.any()
        ]
        assert [each() for each in seen] == [None] * 6
    finally:
        gc.enable()
