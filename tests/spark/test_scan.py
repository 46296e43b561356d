"""Reading the rows: once, by Spark, and alike under every setting."""

import gc
import weakref
from contextlib import ExitStack
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from pyspark.sql import functions as F

from fastr_spark import FaStR, FaStRModel, switches
from fastr_spark.frames import staging
from fastr_spark.frames.preparation import prepare
from fastr_spark.frames.scan.hashing import xxhash64
from fastr_spark.frames.scan.rows import rows_of
from fastr_spark.frames.snapshot import Snapshot
from fastr_spark.model.columns.plain import plain_of
from fastr_spark.storage.locations import Location
from tests.frames import predictions, setting, to_spark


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
        "cents": pa.array([Decimal(n) / 100 for n in (whole >> 8).tolist()], pa.decimal128(18, 2)),
        "wide": pa.array(
            [Decimal(n >> k % 64) * 2 ** (k // 2) for k, n in enumerate(whole.tolist())],
            pa.decimal128(38, 0),
        ),
    }
    columns = {n: pa.concat_arrays([each, pa.nulls(1, each.type)]) for n, each in columns.items()}
    choices = [*([name] for name in columns), list(columns)]
    found = to_spark(spark, columns).select(*(F.xxhash64(*each) for each in choices)).collect()
    for names, expected in zip(choices, zip(*found, strict=True), strict=True):
        assert xxhash64(plain_of(columns[n]).values for n in names).tolist() == list(expected), (
            names
        )


def staged(frame, folder):
    """The staged rows in a fixed order, and what the scan found."""
    formula = "y ~ kind + s(x) + s(day) + fac(user) + fac(user, item) + fz(user, item)"
    estimator = FaStR(formula=formula, weightCol="w", validationFraction=0.2)
    request, root = estimator._request(frame.sparkSession, frame), Location.of(folder)
    prepared = prepare(Snapshot.take(frame, request.columns, root / "input"), request, 2, root)
    staging.stage(prepared, 2, root / "rows", is_warm=False)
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
    assert direct.scan.is_here and all(index.ids for index in direct.indexes.values())
    if way == "Spark's index and join":
        monkeypatch.setattr(switches, "DRIVER_LEVELS", 10)
    elif way == "in tasks":
        monkeypatch.setattr(switches, "DRIVER_SCAN_ROWS", 0)
    else:
        frame = frame.repartition(3)
    found, prepared = staged(frame, tmp_path)
    taken = {
        "Spark's index and join": not any(index.ids for index in prepared.indexes.values()),
        "in tasks": not prepared.scan.is_here and len(prepared.scan.parts) == 2,
        "repartitioned": frame is not messy[0],
    }
    assert [name for name in taken if taken[name]] == [way]
    assert prepared.findings.checksum == direct.findings.checksum
    assert prepared.findings.dropped == direct.findings.dropped != {}
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_partition_folders_and_renamed_columns_are_sparks(spark, tmp_path):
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


def test_duplicates_are_held_out_one_by_one_in_any_order_of_the_rows(spark, tmp_path):
    cell = np.arange(3000) % 12
    table = pd.DataFrame({"user": cell % 4, "item": cell // 4, "x": cell / 12, "y": cell % 2})
    table = table.assign(kind="a", day=date(2020, 1, 1), w=1 + np.arange(3000) // 12 % 3)
    found = [
        staged(frame, tmp_path / str(number))[0]
        for number, frame in enumerate(
            [to_spark(spark, table), to_spark(spark, table[::-1]).repartition(3)]
        )
    ]
    pd.testing.assert_frame_equal(*found, atol=1e-6)
    assert found[0].groupby(["key0", "key2"])["held_out"].mean().between(0.12, 0.28).all()


ODD_SETTINGS = {
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MILLIS",
    "spark.sql.parquet.int96TimestampConversion": "true",
    "spark.sql.parquet.datetimeRebaseModeInWrite": "LEGACY",
    "spark.sql.parquet.datetimeRebaseModeInRead": "EXCEPTION",
    "spark.sql.parquet.int96RebaseModeInWrite": "EXCEPTION",
    "spark.sql.parquet.writeLegacyFormat": "true",
    "spark.sql.legacy.interval.enabled": "true",
    "spark.sql.session.timeZone": "Asia/Kathmandu",
}


def test_no_session_setting_changes_a_fit(spark, tmp_path):
    """Instants a microsecond apart, and days from before the Gregorian calendar."""
    code = F.col("id") % 3
    frame = spark.range(0, 90, 1, 1).select(
        F.timestamp_micros(code - 15 * 10**15).alias("at"),
        F.date_from_unix_date((F.col("id") % 2 - 141_430).cast("int")).alias("day"),
        F.lit("2024-03-31 02:30:00").cast("timestamp_ntz").alias("clock"),
        (10.0 * code + F.col("id") % 2).alias("y"),
    )
    with ExitStack() as settings:
        for name, value in ODD_SETTINGS.items():
            settings.enter_context(setting(spark, name, value))
        FaStR(formula="y ~ fac(at) + fac(day, clock)").fit(frame).save(tmp_path / "model")
        model = FaStRModel.load(tmp_path / "model")
        found = predictions(model, frame)
    assert found == pytest.approx(10.0 * (np.arange(90) % 3) + np.arange(90) % 2, abs=0.01)
    assert np.array_equal(predictions(model, frame), found)


@pytest.mark.parametrize(
    "params",
    [
        {"formula": "scale(y) ~ fac(g) + ar1(t, by=g)"},
        {"formula": "y ~ fac(g) + trend(t, k=4)", "horizon": 1},
    ],
)
def test_series_evaluate_their_input_once(spark, params):
    calls = spark.sparkContext.accumulator(0)
    counted = F.udf(lambda y: calls.add(1) or y, "double").asNondeterministic()
    rows = to_spark(
        spark, {"g": np.arange(40) // 5, "t": np.arange(40) % 5, "y": np.sin(range(40))}
    )
    FaStR(**params, maxIter=2).fit(rows.withColumn("y", counted("y")))
    assert calls.value == 40


def test_a_scan_frees_each_batch_without_the_garbage_collector(messy):
    gc.disable()
    try:
        batches = rows_of(messy[2].scan.parts[0], messy[2].request, 500)
        seen = [weakref.ref(each.source) for each in batches if each.usable.any()]
        assert [each() for each in seen] == [None] * 6
    finally:
        gc.enable()
