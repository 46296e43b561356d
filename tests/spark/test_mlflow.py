"""MLflow's record of a fit, and the models that it loads."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from pyspark.ml import PipelineModel

from fastr_spark import FaStR, switches
from tests.frames import predictions, to_pandas, to_spark
from tests.shops import FORECAST, sales


def test_an_active_run_gets_params_losses_and_the_model(ratings_frame, mlflow, monkeypatch):
    with mlflow.start_run() as run:
        model = FaStR(formula="y ~ x + fac(user)").fit(ratings_frame)
    client, expected = mlflow.MlflowClient(), predictions(model, ratings_frame)
    logged = client.get_run(run.info.run_id).data
    assert logged.params["formula"] == "y ~ x + fac(user)"
    losses = [each.value for each in client.get_metric_history(run.info.run_id, "train_loss")]
    assert losses == pytest.approx(list(model.summary.history["train_loss"]))
    loaded = mlflow.spark.load_model(logged.tags["fastr.model_uri"])
    assert np.array_equal(predictions(loaded, ratings_frame), expected)
    monkeypatch.setattr(switches, "BROADCAST_BYTES", 0)  # The join then reorders the rows.
    for tag in ("fastr.local_model_uri", "fastr.model_uri"):
        served = mlflow.pyfunc.load_model(logged.tags[tag])
        assert list(served.predict(to_pandas(ratings_frame))) == pytest.approx(expected)


@pytest.mark.ci
@pytest.mark.parametrize("params", [FORECAST, {"formula": "y ~ price + fac(shop)"}])
def test_a_users_own_pipeline_answers_each_row_in_its_place(
    spark, shops, mlflow, monkeypatch, params
):
    model = FaStR(**params).fit(shops.rows)
    asked = sales().sample(30, random_state=0)
    asked.loc[asked.index[3], ["price", "day"]] = None
    row_by_row = [predictions(model, to_spark(spark, asked[n : n + 4]))[0] for n in (0, 1, 29)]
    with mlflow.start_run():
        pipeline = PipelineModel([model.setColdStartStrategy("drop")])
        uri = mlflow.spark.log_model(pipeline, "model", pip_requirements=[]).model_uri
    monkeypatch.setattr(switches, "BROADCAST_BYTES", 0)
    found = np.array(mlflow.pyfunc.load_model(uri).predict(asked), float)
    assert np.flatnonzero(np.isnan(found)).tolist() == [3]
    assert found[[0, 1, 29]] == pytest.approx(row_by_row)
    assert np.nanmax(np.abs(found - asked["y"])) < 1.5  # The shops lie 3 apart.


WITHOUT_THE_PACKAGE = """
import importlib.util, sys
import mlflow.spark
from pyspark.sql import SparkSession

assert importlib.util.find_spec("fastr_spark") is None
spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
for _ in range(2):
    model = mlflow.spark.load_model(sys.argv[1])
print([row.prediction for row in model.transform(spark.read.parquet(sys.argv[2])).collect()])
"""


@pytest.mark.ci
def test_the_spark_model_scores_in_a_python_without_the_package(shops, mlflow, tmp_path):
    with mlflow.start_run() as run:
        model = FaStR(formula="y ~ s(price) + fac(shop)").fit(shops.rows)
    uri = mlflow.get_run(run.info.run_id).data.tags["fastr.model_uri"]
    # A new environment with our libraries on its path, where no editable install is looked at.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    python = str(tmp_path / "bare/bin/python")
    libraries = os.pathsep.join(each for each in sys.path if each.endswith("site-packages"))
    plain = {k: v for k, v in os.environ.items() if not k.startswith("PYSPARK_")}
    done = subprocess.run(
        [python, "-c", WITHOUT_THE_PACKAGE, mlflow.artifacts.download_artifacts(uri), shops.input],
        cwd=tmp_path,
        env=plain | {"PYTHONPATH": libraries, "PYSPARK_PYTHON": python},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert json.loads(done.stdout) == pytest.approx(predictions(model, shops.rows))
