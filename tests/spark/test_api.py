"""The pyspark.ml face, and what transform and evaluate give."""

import logging

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import functions as F
from scipy import stats

from fastr_spark import ConvergenceWarning, FaStR, FaStRError, simulate
from fastr_spark.cluster.memory import Room
from tests.frames import plan, predictions, setting, to_pandas, to_spark
from tests.local import fit, rmse
from tests.truth import EQUATION_4, ratings

DATA = ratings()


def test_two_spark_workers_fit_as_one_local_one_does(ratings_model, ratings_frame):
    alone = FaStR(formula=EQUATION_4, maxIter=15).fit(ratings_frame)
    found = predictions(ratings_model, ratings_frame)
    assert (ratings_model.summary.workers, alone.summary.workers) == (2, 1)
    assert np.abs(found - predictions(alone, ratings_frame)).max() < 1e-3 * found.std()
    assert rmse(found, DATA["mean"]) < 0.14
    assert ratings_model.summary.scale == pytest.approx(0.3, rel=0.05)


@pytest.mark.slow
def test_the_shorthand_under_adam_on_three_workers(ratings_frame, caplog):
    estimator = FaStR(labelCol="y", userCol="user", itemCol="item", timeCol="t", solver="adam")
    with (
        caplog.at_level(logging.INFO, "fastr_spark"),
        pytest.warns(ConvergenceWarning, match="maxIter=6"),
    ):
        model = estimator.setNumWorkers(3).setMaxIter(6).fit(ratings_frame)
    assert rmse(predictions(model, ratings_frame), DATA["mean"] - 0.5 * DATA["x"]) < 0.35
    assert "epoch 6: loss" in caplog.text and "rows/s" in caplog.text
    assert model.setSeCol("se").transform(ratings_frame).first()["se"] is None


def test_contributions_add_up_in_the_users_units(spark):
    frame = to_spark(
        spark, DATA.assign(x=100 * DATA["x"] + 5e3, y=DATA["y"].abs(), o=DATA["t"] / 3)
    )
    model = FaStR(formula="y ~ x + s(t) + fac(user)", family="poisson", offsetCol="o").fit(frame)
    parts = to_pandas(model.contributions(frame)).drop(columns=frame.columns)
    assert list(parts) == ["intercept", "effect(x)", "s(t)", "fac(user)", "offset"]
    assert np.exp(parts.sum(axis=1)).to_numpy() == pytest.approx(predictions(model, frame))
    intercept, slope = model.summary.coefficients["estimate"]
    assert parts["effect(x)"].to_numpy() == pytest.approx(slope * (100 * DATA["x"] + 5e3))
    assert parts["intercept"].to_numpy() == pytest.approx(intercept)


def test_a_linear_model_has_the_textbook_errors_and_metrics(ratings_frame):
    model = FaStR(formula="y ~ x", seCol="se", lowerCol="low", upperCol="high").fit(ratings_frame)
    line = stats.linregress(DATA["x"], DATA["y"])
    table = model.summary.coefficients
    assert list(table["estimate"]) == pytest.approx([line.intercept, line.slope], rel=1e-5)
    assert list(table["se"]) == pytest.approx([line.intercept_stderr, line.stderr], rel=1e-3)
    scored, scale = to_pandas(model.transform(ratings_frame)), model.summary.scale
    away = (DATA["x"] - DATA["x"].mean()) ** 2
    assert scored["se"].to_numpy() == pytest.approx(
        scale * np.sqrt(1 / len(DATA) + away / away.sum()), rel=1e-3
    )
    assert (scored["high"] - scored["low"]).to_numpy() == pytest.approx(
        3.92 * scored["se"], rel=1e-3
    )
    residuals, metrics = DATA["y"] - scored["prediction"], model.evaluate(ratings_frame)
    assert metrics["rmse"] == pytest.approx(rmse(residuals, 0))
    assert metrics["mae"] == pytest.approx(residuals.abs().mean())
    assert metrics["deviance"] == pytest.approx((residuals**2).sum())
    assert metrics["log_score"] == pytest.approx(-stats.norm.logpdf(residuals, scale=scale).mean())


def test_trials_and_auc(spark):
    random = np.random.default_rng(0)
    data = DATA.assign(n=random.integers(1, 9, len(DATA)))
    data["y"] = random.binomial(data["n"], 1 / (1 + np.exp(-data["x"])))
    frame = to_spark(spark, data)
    model = FaStR(formula="y ~ x", family="binomial", trialsCol="n").fit(frame)
    chance, metrics = predictions(model, frame), model.evaluate(frame)
    wins, losses = np.repeat(chance, data["y"]), np.repeat(chance, data["n"] - data["y"])
    assert model.summary.coefficients["estimate"][1] == pytest.approx(1, abs=0.06)
    assert metrics["auc"] == pytest.approx(
        stats.mannwhitneyu(wins, losses)[0] / len(wins) / len(losses), abs=1e-4
    )
    assert metrics["log_score"] == pytest.approx(
        -stats.binom.logpmf(data["y"], data["n"], chance).mean()
    )


def test_unseen_and_null_values_in_scoring(spark, ratings_model):
    rows = {"user": [1, 999, None, 1, 1, 1], "item": [2] * 6, "x": [0.0, 0, 0, None, 0, 0]}
    frame = to_spark(spark, rows | {"t": [0.5, 0.5, 0.5, 0.5, DATA["t"].max(), 50]})
    scored = to_pandas(
        ratings_model.copy().setSeCol("se").transform(ratings_model.contributions(frame))
    )
    found = scored["prediction"]
    assert found[1] == found[2] != found[0] and np.isnan(found[3])
    assert found[4] == pytest.approx(found[5])
    assert scored["fac(user)"][1] == scored["fz(user, item)"][1] == 0
    assert scored["se"][1] > 3 * scored["se"][0]
    assert ratings_model.unseenShares(frame) == {"user": pytest.approx(1 / 3), "item": 0}
    assert ratings_model.transform(frame.limit(1)).first()["prediction"] == found[0]
    assert ratings_model.transform(frame.where("false")).collect() == []


def test_tables_too_large_to_broadcast_score_the_same(spark, ratings_model, ratings_frame):
    model, rows = (
        ratings_model.copy().setSeCol("se"),
        ratings_frame.withColumn("user", F.col("user") + 5),
    )
    small = sorted(model.transform(rows).collect())
    with setting(spark, "spark.sql.autoBroadcastJoinThreshold", "-1"):
        scored = model.transform(rows)
        assert sorted(scored.collect()) == small
        assert "Broadcast" not in plan(scored)


def test_pipelines_save_and_load(ratings_frame, tmp_path):
    stages = [
        VectorAssembler(inputCols=["x"], outputCol="vector"),
        FaStR(formula="y ~ x + fac(user)"),
    ]
    Pipeline(stages=stages).save(str(tmp_path / "pipeline"))
    model = Pipeline.load(str(tmp_path / "pipeline")).fit(ratings_frame)
    model.save(str(tmp_path / "model"))
    PipelineModel.load(str(tmp_path / "model")).write().overwrite().save(str(tmp_path / "model"))
    found = predictions(PipelineModel.load(str(tmp_path / "model")), ratings_frame)
    assert found == pytest.approx(fit(DATA, "y ~ x + fac(user)").predict(DATA), abs=1e-4)


def test_cross_validation_picks_the_better_formula(ratings_frame):
    estimator = FaStR()
    grid = ParamGridBuilder().addGrid(estimator.formula, ["y ~ x", "y ~ x + s(t)"]).build()
    evaluator = RegressionEvaluator(labelCol="y")
    search = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=evaluator, numFolds=2, parallelism=2
    )
    assert search.fit(ratings_frame).bestModel.getFormula() == "y ~ x + s(t)"


@pytest.mark.parametrize(
    ("params", "change", "message"),
    [
        ({"formula": "y ~ x + fak(usr)"}, {}, "Unknown term fak"),
        ({"formula": "y ~ fac(usr)"}, {}, "no column 'usr'. Did you mean 'user'"),
        (
            {"family": "poisson"},
            {"y": [1, -2, -3]},
            "'y' has 2 rows with a label outside family poisson.* -3",
        ),
        ({"family": "beta"}, {"y": [0.5, 1, 0.2]}, "1 row with .*inflated_beta"),
        ({"family": "bernoulli"}, {"y": [0, 1, 2]}, "outside family bernoulli"),
        ({}, {"x": [1, np.inf, 2]}, "'x' has 1 row with an infinite value, such as inf"),
        ({"weightCol": "user"}, {"user": [1, -1, 2]}, "'user' has 1 row with a negative value"),
        ({"weightCol": "user"}, {"user": [0, 0, 0]}, "No rows are left"),
        ({"handleInvalid": "error"}, {"x": [1, np.nan, 2]}, r"nulls or NaNs \(1 in 'x'\)"),
        ({}, {"y": ["a", "b", "c"]}, "label column 'y' must hold numbers"),
        ({"formula": "y ~ s(x)"}, {"x": ["a", "b", "c"]}, "holds text"),
        ({"numWorkers": 50}, {}, "only 3 tasks at once"),
        ({"solver": "sgd"}, {}, "'newton' or 'adam'"),
        ({"userCol": "user"}, {}, "either formula"),
        ({}, None, "empty"),
    ],
)
def test_a_mistake_gives_one_clear_error_and_leaves_nothing(
    spark, tmp_path, params, change, message
):
    frame = to_spark(spark, DATA[:0] if change is None else DATA[:3].assign(**change))
    with pytest.raises(FaStRError, match=message):
        FaStR(**{"formula": "y ~ x", "workDir": tmp_path} | params).fit(frame)
    assert list(tmp_path.iterdir()) == []


def test_a_fit_too_large_for_memory_is_refused_before_staging(ratings_frame, monkeypatch):
    monkeypatch.setattr(
        "fastr_spark.cluster.probe.rooms_of", lambda *_, **__: [Room(1e7, 1, "Add")]
    )
    monkeypatch.setattr("fastr_spark.ml.training.stage", None)
    with pytest.raises(FaStRError, match=r"would need about 0.9 GB.*shrink vc\(s\(t\), by=user\)"):
        FaStR(formula=EQUATION_4).fit(ratings_frame)


@pytest.mark.slow
def test_a_warm_start_needs_a_third_of_the_sweeps(spark, tmp_path):
    data = simulate.movies(400, 100).pandas(50_000)[["row", "user", "item", "ts", "y"]]
    train, test = data[data["row"] % 10 > 0], to_spark(spark, data[data["row"] % 10 == 0])
    earlier = train[(train["ts"] < train["ts"].quantile(0.97)) & (train["user"] >= 8)]
    estimator = FaStR(
        labelCol="y", userCol="user", itemCol="item", timeCol="ts", workDir=tmp_path / "work"
    )
    estimator.fit(to_spark(spark, earlier)).save(tmp_path / "earlier")
    cold = estimator.fit(to_spark(spark, train))
    estimator.setMaxIter(cold.summary.iterations // 3)
    warm = estimator.setInitialModel(tmp_path / "earlier").fit(to_spark(spark, train))
    assert warm.evaluate(test)["rmse"] < cold.evaluate(test)["rmse"] + 0.001
    assert not list((tmp_path / "work").glob("*/staging")) and not list(
        (tmp_path / "work").glob("checkpoint*")
    )


def test_the_simulator_gives_the_same_rows_on_spark(spark):
    process = simulate.phone_study(users=5, activities=4, days=3)
    found = to_pandas(process.spark(spark, 240))
    pd.testing.assert_frame_equal(found, process.pandas(240), check_dtype=False)
    assert len(found.drop_duplicates(["user", "activity", "day", "daytime"])) == 240
    assert found.filter(like="true_").sum(axis=1).to_numpy() == pytest.approx(found["eta"])
