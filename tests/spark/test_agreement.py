"""The same rows give the same answer wherever they are scored, whatever their types."""

import json
import os
import shutil
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel
from pyspark.sql import functions as F

from fastr_spark import FaStR, FaStRError, FaStRModel, FitWarning, LocalModel, RankingEvaluator
from tests.frames import predictions, setting, to_spark

STORED = Path(__file__).parent.parent / "stored"
ZONES = ["UTC", "America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu", "-03:30", "PST"]
# The second and third are both 01:30 in New York. The next two are a microsecond apart.
CLOCKS = [
    datetime(1, 1, 2),
    datetime(2024, 11, 3, 5, 30),
    datetime(2024, 11, 3, 6, 30),
    datetime(9999, 12, 30, 23, 59, 59, 999_998),
    datetime(9999, 12, 30, 23, 59, 59, 999_999),
    datetime(1969, 12, 31, 23, 59, 59, 999_999),
    datetime(2024, 3, 10, 2, 30),
    datetime(2050, 7, 1, 12),
]
VALUES = {
    "byte": pa.array([-128, 127, 0, 1], pa.int8()),
    "short": pa.array([-(2**15), 2**15 - 1, 0, 7], pa.int16()),
    "int": pa.array([-(2**31), 2**31 - 1, 0, 2**24 + 1], pa.int32()),
    "long": pa.array([-(2**63), 2**63 - 1, 2**63 - 2, 2**60 + 1, 2**60 + 2, 0]),
    "single": pa.array([0.1, 1e-30, 3e38, 0, -2.5], pa.float32()),
    "double": pa.array([0.0001, 0.0005, 1e15, 1e23, 5e-324, 0.0, 0.1 + 0.2, 0.3]),
    "cents": pa.array(map(Decimal, ["0.30", "-0.01", "1.10", "9999.99"]), pa.decimal128(6, 2)),
    "wide": pa.array(
        [Decimal(f"{'9' * 20}.{'3' * 17}{n}") for n in range(3)] + [Decimal("1e-18")],
        pa.decimal128(38, 18),
    ),
    "text": pa.array(["", " ", "a", "A", "null", "東京", "1.0", "1"]),
    "flag": pa.array([True, False]),
    "bytes": pa.array([b"", b"\x00", b"\x00\x00", b"\xff"]),
    "day": pa.array([date(1, 1, 1), date(1582, 10, 10), date(2024, 2, 29), date(9999, 12, 31)]),
    "instant": pa.array([each.replace(tzinfo=UTC) for each in CLOCKS]),
    "clock": pa.array(CLOCKS),
}
TIMES = ("day", "instant", "clock")


def logged(mlflow, rows, formula):
    with mlflow.start_run() as run:
        model = FaStR(formula=formula, maxIter=20).fit(rows)
    return model, mlflow.get_run(run.info.run_id).data.tags["fastr.local_model_uri"]


def as_pandas(columns):
    exact = {each: pd.Int64Dtype() for each in (pa.int64(), pa.int32())}
    return pa.table(columns).to_pandas(timestamp_as_object=True, types_mapper=exact.get)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_every_type_scores_alike_on_every_path(spark, mlflow, tmp_path, seed):
    """Over the seeds, each column is a category, a key and a number, where its type can be."""
    random, count = np.random.default_rng(seed), 900
    columns, terms, truth = {}, [], np.zeros(count)
    for number, (name, values) in enumerate(VALUES.items()):
        codes = random.integers(len(values), size=count)
        columns[name] = values.take(pa.array(codes, mask=random.random(count) < 0.02))
        use = (number + seed) % 3
        if use == 2 and name not in ("text", "bytes"):
            terms += [name, f"hour({name})", f"weekday({name})"] if name in TIMES else [name]
        else:
            terms.append(f"fac({name}, lam=1e-3)" if use else f"factor({name})")
            truth += codes
    frame = to_spark(spark, columns | {"y": truth + random.normal(0, 0.01, count)})
    complete = frame.dropna().count()
    if hasattr(F, "collate"):
        frame = frame.withColumn("text", F.collate("text", "UTF8_LCASE"))
    fitted_in, scored_in = random.choice(ZONES, 2, replace=False)
    with setting(spark, "spark.sql.session.timeZone", str(fitted_in)):
        model, uri = logged(mlflow, frame, "y ~ " + " + ".join(terms))
    model.save(tmp_path / "model")
    with setting(spark, "spark.sql.session.timeZone", str(scored_in)):
        in_spark = predictions(FaStRModel.load(tmp_path / "model"), frame)
    rows = as_pandas(columns)
    known = rows.notna().all(axis=1).to_numpy()
    assert model.summary.rows == complete == known.sum()
    assert in_spark[known] == pytest.approx(truth[known], abs=0.1)
    for other in (LocalModel.load(tmp_path / "model"), mlflow.pyfunc.load_model(uri)):
        assert other.predict(rows).to_numpy() == pytest.approx(in_spark, abs=1e-6, nan_ok=True)


def test_ids_of_another_number_type_match_by_their_exact_value(spark, tmp_path):
    prices = pa.array(map(Decimal, ["0.30", "2.00", "1.10"]), pa.decimal128(6, 2))
    ids = pa.array([2**60 + 1, 2**60 + 2, 2])
    code = np.arange(60) % 3
    rows = {"price": prices.take(code), "id": ids.take(code // 2 * 2), "y": 1.0 * code}
    FaStR(formula="y ~ fac(price) + fac(id)").fit(to_spark(spark, rows)).save(tmp_path / "model")
    model, local = FaStRModel.load(tmp_path / "model"), LocalModel.load(tmp_path / "model")
    given = {"price": [0.3, 2.0, 0.1 + 0.2], "id": ids.cast(pa.decimal128(20, 0))}
    assert model.unseenShares(to_spark(spark, given)) == pytest.approx(
        {"price": 1 / 3, "id": 1 / 3}
    )
    expected = predictions(model, to_spark(spark, given))
    assert local.predict(as_pandas(given)).to_numpy() == pytest.approx(expected)
    with pytest.warns(FitWarning, match="lost their last digits"):
        local.predict(pd.DataFrame({"price": 2, "id": [2**60 + 1, None]}))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["long", "day", "instant", "clock"])
def test_recommended_items_keep_their_type_and_value(spark, tmp_path, name):
    items, random = VALUES[name], np.random.default_rng(0)
    code, user = random.integers(len(items), size=300), random.integers(5, size=300)
    frame = to_spark(spark, {"user": user, "item": items.take(code), "y": 1.0 * code + user})
    with setting(spark, "spark.sql.session.timeZone", "America/New_York"):
        model = FaStR(formula="y ~ fac(user) + fac(item)").fit(frame)
    model.save(tmp_path / "model")
    lists = model.recommend(to_spark(spark, {"user": [0]}), 10, itemCol="item")
    assert lists.schema["item"].dataType == frame.schema["item"].dataType
    ranked = lists.join(frame.where("user = 0").select("item", "y").distinct(), "item")
    assert all(abs(row["y"] - row["prediction"]) < 0.01 for row in ranked.drop("item").collect())
    assert ranked.count() == len(items)
    local = LocalModel.load(tmp_path / "model").recommend(
        pd.DataFrame({"user": [0]}), itemCol="item"
    )
    assert pa.array(local["item"], items.type).equals(items[::-1])


@pytest.mark.parametrize("name", ["categories", "keys", "forecast", "clicks"])
def test_the_levels_of_format_2_score_as_they_did(spark, tmp_path, name):
    """`stored/make_levels.py` wrote them, in Paris."""
    folder = STORED / "v2-levels"
    frame = spark.read.parquet(str(folder / "expected.parquet"))
    columns = parquet.read_table(folder / "expected.parquet")
    expected = pytest.approx(columns[name].to_numpy(), abs=1e-5)
    FaStRModel.load(folder / name).save(tmp_path / "again")
    model = FaStRModel.load(tmp_path / "again")
    assert predictions(model, frame) == expected
    assert LocalModel.load(folder / name).predict(as_pandas(columns)).to_numpy() == expected
    if name == "keys":
        assert predictions(model.foldIn(frame.limit(3)), frame) == expected
    if name in ("forecast", "clicks"):
        users = frame.select("user").distinct()
        found = (
            model.forecast() if name == "forecast" else model.recommend(users, 3, date(2019, 12, 1))
        )
        stored = pd.read_parquet(
            folder / ("forecast.parquet" if name == "forecast" else "lists.parquet")
        )
        tables = pd.DataFrame(found.collect(), columns=found.columns), stored
        ordered = (each.sort_values(list(stored)[:2], ignore_index=True) for each in tables)
        pd.testing.assert_frame_equal(
            *(each.drop(columns="quantiles", errors="ignore") for each in ordered),
            check_dtype=False,
            atol=1e-5,
        )


def test_a_local_model_outlives_its_folder(tmp_path):
    rows = pd.read_parquet(STORED / "v2" / "expected.parquet")
    model = LocalModel.load(shutil.copytree(STORED / "v2" / "model", tmp_path / "model"))
    shutil.rmtree(tmp_path / "model")
    found = model.transform(rows, seCol="se")["se"].to_numpy()
    assert found == pytest.approx(rows["expected_se"].to_numpy(), abs=1e-5)


def test_cold_rows_can_be_dropped_and_the_estimators_params_reach_the_model(spark, tmp_path):
    x = np.random.default_rng(0).random(200)
    table = pd.DataFrame({"g": ["rare", *["a", "b"] * 99, "a"], "x": x, "y": x})
    frame, estimator = to_spark(spark, table), FaStR(formula="y ~ x + g")
    model = estimator.fit(frame.where("g != 'rare'"))
    changes = {estimator.predictionCol: "p", estimator.coldStartStrategy: "drop"}
    assert model.transform(frame).count() == 200
    assert model.transform(frame, changes).select("p").count() == 199
    model.copy(changes).save(tmp_path / "model")
    assert len(LocalModel.load(tmp_path / "model").transform(table)) == 199
    tuner = CrossValidator(
        estimator=estimator,
        estimatorParamMaps=[{estimator.coldStartStrategy: "drop"}],
        evaluator=RegressionEvaluator(labelCol="y"),
        numFolds=2,
    )
    assert tuner.fit(frame).avgMetrics[0] < 1e-3


@pytest.mark.slow
def test_a_tuner_is_saved_with_its_ranking_evaluator(spark, ratings_model, ratings_frame, tmp_path):
    evaluator = RankingEvaluator(3, "recall", ratings_frame.withColumn("odd", F.array("x")))
    tuned, path = CrossValidatorModel(ratings_model, [0.0]), str(tmp_path / "tuned")
    tuned._set(estimator=FaStR(), estimatorParamMaps=[{}], evaluator=evaluator).save(path)
    CrossValidatorModel.load(path).write().overwrite().save(path)
    loaded = CrossValidatorModel.load(path).getEvaluator()
    assert (loaded.k, loaded.metricName, loaded.uid) == (3, "recall", evaluator.uid)
    assert sorted(loaded.exclude.collect()) == sorted(ratings_frame.collect())


SERVE = """
import json, sys
import mlflow
from mlflow.pyfunc import scoring_server

class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "numba", "pyspark", "petastorm"):
            raise ImportError(name)

sys.meta_path = [Absent(), *(each for each in sys.meta_path if "editable" not in str(each))]
model = mlflow.pyfunc.load_model(sys.argv[1])
assert sys.modules["fastr_spark"].__file__.startswith(sys.argv[1])
schema = model.metadata.get_input_schema()
print(scoring_server.invocations(sys.argv[2], "application/json", model, schema).response)
"""


@pytest.mark.slow
def test_a_logged_model_serves_times_by_its_own_code(spark, mlflow, tmp_path):
    start = datetime(2024, 1, 1, tzinfo=UTC)
    hours = np.arange(400) * 0.7
    times = [start + timedelta(hours=each) for each in hours]
    rows = {"ts": times, "id": 2**60 + np.arange(400) % 2, "y": np.sin(hours * np.pi / 12)}
    frame = to_spark(spark, rows | {"y": rows["y"] + rows["id"] % 2})
    with setting(spark, "spark.sql.session.timeZone", "Asia/Tokyo"):
        model, uri = logged(mlflow, frame, "y ~ s(hour(ts), bs='cc') + fac(id)")
    expected, folder = predictions(model, frame), mlflow.artifacts.download_artifacts(uri)
    assert set(mlflow.models.get_model_info(uri).signature.inputs.input_names()) == {"ts", "id"}
    assert "fastr" not in (Path(folder) / "requirements.txt").read_text()

    texts = ["2024-01-01T00:00:00Z", "2024-01-01 09:42:00", "2023-12-31T20:24:00-05:00"]
    request = {"dataframe_records": [{"ts": t, "id": 2**60 + n % 2} for n, t in enumerate(texts)]}
    command = [sys.executable, "-c", SERVE, folder, json.dumps(request)]
    answer = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""})
    served = json.loads(answer)["predictions"]
    assert [each["prediction"] for each in served] == pytest.approx(expected[:3])

    with setting(spark, "spark.sql.session.timeZone", "America/New_York"):
        function = mlflow.pyfunc.spark_udf(spark, uri, "double", env_manager="local")
        found = frame.select(function(F.struct("ts", "id"))).collect()
    assert [row[0] for row in found] == pytest.approx(expected)
    with pytest.raises(FaStRError, match="Send them as text"):
        mlflow.pyfunc.load_model(uri).predict(pd.DataFrame({"ts": texts[0], "id": [2**60, None]}))
