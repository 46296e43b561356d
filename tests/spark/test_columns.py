"""Ids, names and times as people have them."""

import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyspark.sql import functions as F

from fastr_spark import FaStR, FaStRError, FaStRModel
from fastr_spark.frames.levels import index_levels
from fastr_spark.storage.locations import Location
from tests.frames import predictions, setting, to_pandas, to_spark
from tests.local import rmse

NUMBERS = [1, 2**32 + 1, 2**53, 2**53 + 1, -1, -(2**63), 0, 7]
TEXTS = ["007", "7", "", " ", "東京", "Zürich", "zürich", "null"]
PAIRS = [
    ("a,b", "c"),
    ("a", "b,c"),
    ('a","b', "c"),
    ("a", 'b","c'),
    ("", "ab"),
    ("ab", ""),
    ("1", "11"),
    ("11", "1"),
]


def test_ids_stay_distinct_and_come_back_as_given(spark, solver):
    n, s, p = np.random.default_rng(0).integers(8, size=(3, 1600))
    columns = {"n": [NUMBERS[i] for i in n], "s": [TEXTS[i] for i in s], "y": 1.0 * n + s + p}
    columns |= {"a": [PAIRS[i][0] for i in p], "b": [PAIRS[i][1] for i in p]}
    columns["n"][0] = None
    model = FaStR(formula="y ~ fac(n) + fac(s) + fac(a, b)", solver=solver).fit(
        frame := to_spark(spark, columns)
    )
    assert model.summary.droppedRows == {"n": 1}
    assert rmse(predictions(model, frame)[1:], columns["y"][1:]) < 0.1
    levels = to_pandas(model.effects()["levels"]).sort_values("estimate").groupby("term")
    assert list(levels.get_group("fac(n)")["level"]) == list(map(str, NUMBERS))
    assert list(levels.get_group("fac(s)")["level"]) == TEXTS
    assert list(map(tuple, levels.get_group("fac(a, b)")["level_parts"])) == PAIRS


def test_ids_match_across_number_types_and_never_across_kinds(spark):
    ids = pa.array(np.arange(100) % 4, pa.int32())
    frame = to_spark(spark, {"id": ids, "kind": ["u", "v"] * 50, "y": np.arange(100) % 4 * 1.0})
    model = FaStR(formula="y ~ fac(id) + kind").fit(frame)
    expected = predictions(model, frame)
    for kind in ("long", "double", "decimal(9,0)"):
        assert np.array_equal(
            predictions(model, frame.withColumn("id", F.col("id").cast(kind))), expected
        )
    assert model.unseenShares(frame.withColumn("id", F.col("id").cast("long") + 2**32)) == {"id": 1}
    assert np.isnan(predictions(model, frame.withColumn("kind", F.lit("new")))).all()
    with pytest.raises(FaStRError, match="held integer values .* now holds string"):
        model.transform(frame.withColumn("id", F.col("id").cast("string")))


@pytest.mark.slow
@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.text(max_size=3), st.integers(-(2**63), 2**63 - 1)), min_size=20, max_size=80
    )
)
def test_the_level_index_is_dense_and_repeatable(spark, tmp_path, pairs):
    def index(rows, partitions):
        frame = to_spark(spark, dict(zip("ab", map(list, zip(*rows, strict=True)), strict=True)))
        folder = Location.of(tmp_path / uuid.uuid4().hex)
        found = index_levels(frame.repartition(partitions), [F.col("a"), F.col("b")], folder)
        return {(a, b): code for a, b, code in found.frame.collect()}

    codes = index(pairs, 1)
    assert set(codes) == set(pairs) and sorted(codes.values()) == list(range(len(codes)))
    assert index(pairs[::-1], 3) == codes


def test_odd_names_paths_and_types(spark, tmp_path, solver):
    x, group = np.random.default_rng(0).random(600), np.arange(600) % 3
    columns = {"Größe in m.": x, "label": group % 2 == 0, "a`b ${x}": [bytes([g]) for g in group]}
    columns |= {"code": group, "key0": x**2, "column0": [date(2020, 1, 1 + g) for g in group]}
    columns["the.price"] = [Decimal(f"{value:.3f}") for value in 2 * x + group]
    frame, folder = to_spark(spark, columns), tmp_path / "a b#c%20d[1]"
    formula = (
        "`THE.price` ~ `größe in M.` + LABEL + fac(`a``b ${x}`) + fac(code, column0) + s(key0)"
    )
    FaStR(formula=formula, solver=solver, workDir=folder / "work").fit(frame).save(folder / "model")
    model = FaStRModel.load(folder / "model")
    assert model.transform(frame).columns == [*columns, "prediction"]
    assert rmse(predictions(model, frame), 2 * x + group) < 0.05
    assert {row["level"] for row in model.effects()["levels"].collect()} >= {
        "02",
        '["0","2020-01-01"]',
    }


def test_boolean_labels(spark, solver):
    frame = to_spark(
        spark,
        {"x": ["a", "b"] * 200, "y": [True, True, False, True, False, True, False, False] * 50},
    )
    model = FaStR(formula="y ~ x", family="bernoulli", solver=solver).fit(frame)
    assert predictions(model, frame)[:2] == pytest.approx([0.25, 0.75], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("per_second", [1, 1000])
def test_epoch_times_that_span_an_hour(spark, solver, per_second):
    seconds = np.arange(0, 3600, 4)
    y = np.sin(seconds / 300)
    frame = to_spark(spark, {"ts": (1_700_000_000 + seconds) * per_second, "y": y})
    assert (
        rmse(predictions(FaStR(formula="y ~ s(ts, k=20)", solver=solver).fit(frame), frame), y)
        < 0.02
    )


def test_dates_come_back_as_dates_and_hold_past_their_range(spark, solver):
    days = [date(2024, 1, 1) + timedelta(n % 200) for n in range(1000)]
    y = [(day - days[0]).days / 100 + (day.weekday() == 5) for day in days]
    model = FaStR(formula="y ~ s(day) + weekday(day)", solver=solver).fit(
        to_spark(spark, {"day": days, "y": y})
    )
    curve = [row["x"] for row in model.curves("s(day)").collect()]
    assert (curve[0], curve[-1]) == (days[0], days[199])
    contrasts = model.summary.coefficients.set_index("name")["estimate"]
    assert contrasts["weekday(day)=Sat"] == pytest.approx(1, abs=0.03)
    later = to_spark(spark, {"day": [days[199], days[199] + timedelta(700)]})
    last, beyond = predictions(model, later)
    assert beyond == pytest.approx(last)
    assert predictions(model, later.withColumn("day", F.col("day").cast("timestamp")))[
        0
    ] == pytest.approx(last)


@pytest.mark.parametrize("zone", [UTC, None])
def test_timestamps_score_alike_in_any_session_time_zone(spark, solver, zone):
    hours = np.arange(1000) * 0.7
    times = [datetime(2024, 1, 1, tzinfo=zone) + timedelta(hours=hour) for hour in hours]
    local_hours = hours + (9 if zone else 0)
    y = np.cos(2 * np.pi * local_hours / 24) + hours / 700
    frame = to_spark(spark, {"ts": times, "y": y})
    with setting(spark, "spark.sql.session.timeZone", "Asia/Tokyo"):
        model = FaStR(formula="y ~ s(ts) + s(hour(ts), bs='cc')", solver=solver).fit(frame)
    with setting(spark, "spark.sql.session.timeZone", "America/New_York"):
        assert rmse(predictions(model, frame), y) < 0.02
        curves = to_pandas(model.effects()["curves"]).groupby("term")
    daily = curves.get_group("s(hour(ts))")
    assert daily["estimate"].to_numpy() == pytest.approx(
        np.cos(2 * np.pi * daily["x_value"] / 24), abs=0.05
    )
    assert curves.get_group("s(ts)")["x"].iloc[0][:10] in ("2024-01-01", "2023-12-31")


def test_an_input_that_changes_is_read_once(spark, solver):
    calls = spark.sparkContext.accumulator(0)
    fresh = F.udf(lambda: calls.add(1) or uuid.uuid4().int % 1000, "int").asNondeterministic()
    frame = spark.range(300).select(fresh().alias("id"), F.rand().alias("y"))
    model = FaStR(formula="y ~ fac(id)", solver=solver, maxIter=2).fit(frame)
    assert calls.value == 300
    assert model.effects()["levels"].agg(F.sum("n")).first()[0] == 300


def test_ansi_mode_and_partitions_change_nothing(spark, ratings_frame, solver):
    found = []
    for mode, partitions in (("true", 1), ("false", 3)):
        with setting(spark, "spark.sql.ansi.enabled", mode):
            estimator = FaStR(
                formula="y ~ s(t) + fac(user)", solver=solver, maxIter=4, validationFraction=0.2
            )
            found.append(
                predictions(estimator.fit(ratings_frame.repartition(partitions)), ratings_frame)
            )
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_weights_and_validation_rows_through_spark(spark):
    data = {"g": [0, 0, 1, 1, 2, 3], "y": [1.0, 4, 5, 7, 100, -100], "w": [2, 1, 1, 1, 0, 1]}
    frame = to_spark(spark, data | {"held": [False] * 5 + [True]})
    model = FaStR(
        formula="y ~ fac(g, lam=1e-3)", weightCol="w", validationIndicatorCol="held", numWorkers=2
    ).fit(frame)
    assert predictions(model, frame) == pytest.approx([2, 2, 6, 6, 4, 4], abs=0.02)
    assert model.summary.history["validation_loss"].notna().all()


def test_the_other_side_of_a_join_that_spark_drops_is_not_fitted(spark):
    x = np.arange(40) / 40
    rows = to_spark(spark, {"user": np.arange(40) % 4, "x": x, "y": x})
    history = to_spark(spark, {"user": np.arange(40) % 4, "x": x, "y": -5 * x})
    joined = rows.join(history.groupBy("user").agg(F.avg("y").alias("past")), "user", "left")
    summary = FaStR(formula="y ~ x").fit(joined).summary
    assert summary.rows == 40
    assert summary.coefficients["estimate"][1] == pytest.approx(1, abs=1e-4)


def test_a_term_that_was_taken_out_costs_no_row(spark):
    frame = to_spark(spark, {"x": [0, 1, 2, 3], "z": [-1, None, 1, 2], "y": [1, 3, 5, 7.1]})
    assert FaStR(formula="y ~ x + log(z) - log(z)").fit(frame).summary.rows == 4
