"""Faults that lay between the kinds of model."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel

from fastr_spark import (
    FaStR,
    FaStRError,
    FaStRForecaster,
    FaStRRecommender,
    FitWarning,
    LocalModel,
    backtest,
)
from tests.frames import predictions, to_pandas, to_spark

SERIES = {"labelCol": "y", "keyCols": ["shop"], "timeCol": "t", "horizon": 4}
PAIRS = {"userCol": "user", "itemCol": "item"}


def sales():
    rows = pd.MultiIndex.from_product([range(6), range(44)]).to_frame(False, ["shop", "t"])
    noise = np.random.default_rng(0).normal(1, 0.05, len(rows))
    return rows.assign(y=10 * 3.0 ** rows["shop"] * noise)


PAST, LATER = sales().query("t < 40"), sales().query("t >= 40")


def impressions():
    """Everybody is shown items 30 to 34, and nobody clicks them."""
    random = np.random.default_rng(0)
    rows = [(u, i, 1.0) for u in range(90) for i in u % 3 * 10 + random.choice(10, 6, False)]
    rows += [(u, i, 0.0) for u in range(90) for i in range(30, 35)]
    return pd.DataFrame(rows, columns=["user", "item", "clicked"]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def forecaster(spark):
    return FaStRForecaster(**SERIES).fit(to_spark(spark, PAST))


def test_defaults_that_are_written_out_give_the_same_forecast(spark, forecaster):
    model = FaStR(**SERIES, family="gaussian", solver="newton", maxIter=100).fit(
        to_spark(spark, PAST)
    )
    later = to_spark(spark, LATER)
    assert np.array_equal(predictions(model, later), predictions(forecaster, later))
    assert model.summary.warnings == forecaster.summary.warnings


def test_a_row_given_twice_warns_and_changes_no_forecast(spark, forecaster):
    with pytest.warns(FitWarning, match="1 of the 241 rows repeat a time"):
        model = FaStRForecaster(**SERIES).fit(to_spark(spark, pd.concat([PAST, PAST[7:8]])))
    later = to_spark(spark, LATER)
    assert predictions(model, later) == pytest.approx(predictions(forecaster, later))
    assert model.update(later).forecast().first()["t"] == 44


@pytest.mark.parametrize("method", ["update", "foldIn"])
def test_new_rows_follow_handle_invalid(spark, forecaster, method):
    rows = PAST.query("shop == 0").assign(shop=9, y=lambda each: each["y"].where(each["t"] != 5))
    strict = forecaster.copy().setHandleInvalid("error")
    with pytest.raises(FaStRError, match="null"):
        getattr(strict, method)(to_spark(spark, rows))
    assert getattr(forecaster, method)(to_spark(spark, rows)).forecast().count() == 7 * 4
    with pytest.raises(TypeError, match=f"{method} takes a Spark DataFrame"):
        getattr(forecaster, method)(rows)


def test_a_total_needs_no_quantiles(forecaster):
    total = forecaster.copy().setQuantileProbabilities([]).forecast(by=[])
    assert [each["quantiles"] for each in total.collect()] == [[]] * 4


@pytest.mark.slow
def test_the_forecaster_goes_into_a_pipeline_and_a_backtest(spark, forecaster, tmp_path):
    rows = to_spark(spark, PAST)
    Pipeline(stages=[FaStRForecaster(**SERIES)]).save(str(tmp_path / "pipeline"))
    pipeline = Pipeline.load(str(tmp_path / "pipeline"))
    pipeline.fit(rows).save(str(tmp_path / "model"))
    loaded = PipelineModel.load(str(tmp_path / "model"))
    assert predictions(loaded, rows) == pytest.approx(predictions(forecaster, rows))
    table = backtest(pipeline.getStages()[0], rows, folds=1)
    labels = PAST.pivot(index="t", columns="shop", values="y")
    assert list(table["naive_mae"]) == pytest.approx(
        list((labels[36:] - labels.loc[35]).abs().mean(axis=1))
    )
    with pytest.raises(FaStRError, match="needs a horizon"):
        FaStRForecaster(labelCol="y", timeCol="t").fit(rows)


@pytest.fixture(scope="module")
def groups(spark):
    random = np.random.default_rng(0)
    x, g = random.normal(size=400), np.arange(400) % 20
    y = x + 2 * x**2 + random.normal(0, 3, 20)[g] + random.normal(0, 0.1, 400)
    rows = to_spark(spark, {"x": x, "g": g, "y": y})
    return FaStR(formula="y ~ x + I(x^2) + fac(g)").fit(rows), rows


def test_every_method_leaves_excluded_terms_out(groups):
    whole, rows = groups
    model = whole.copy().setExcludeTerms(["fac(g)"])
    errors = to_pandas(rows)["y"] - predictions(model, rows)
    assert errors.std() > 2
    assert model.evaluate(rows)["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert list(to_pandas(model.residuals(rows, "response"))["residual"]) == pytest.approx(
        list(errors)
    )
    parts = to_pandas(model.contributions(rows)).drop(columns=rows.columns)
    assert parts.sum(axis=1).to_numpy() == pytest.approx(predictions(model, rows))
    assert str(model.check(rows)) != str(whole.check(rows))


def test_a_slope_at_zero_is_no_contrast_of_one_and_zero(groups):
    model, rows = groups
    slope = model.avgSlopes(rows.selectExpr("0d as x", "g"), "x")["estimate"][0]
    assert slope == pytest.approx(1, abs=0.03)


def test_neighbouring_seeds_share_no_draws(spark, groups):
    rows = spark.range(0, 200, 1, 4).selectExpr("0d as x", "0 as g")
    first, second = (set(to_pandas(groups[0].simulate(rows, seed=n))["sim_1"]) for n in (0, 1))
    assert len(first) == 200 and not first & second


@pytest.mark.slow
def test_rows_of_strength_zero_are_neither_popular_nor_hits(spark):
    past, held = impressions()[:700], impressions()[700:]
    model = FaStRRecommender(**PAIRS, labelCol="clicked").fit(to_spark(spark, past))
    popular = model.recommend(to_spark(spark, {"user": [0]}), 10, by="popularity")
    assert to_pandas(popular)["item"].max() < 30
    shown, clicked = (to_spark(spark, each) for each in (held, held.query("clicked > 0")))
    assert model.evaluateRanking(shown, 5) == pytest.approx(model.evaluateRanking(clicked, 5))


@pytest.mark.slow
def test_one_bot_does_not_make_its_page_the_first(spark, tmp_path):
    events = impressions().query("clicked > 0").assign(t=np.linspace(0, 60, 540))
    bot = pd.DataFrame({"user": 999, "item": 999, "clicked": 1.0, "t": np.linspace(59, 60, 600)})
    model = FaStRRecommender(**PAIRS, timeCol="t").fit(to_spark(spark, pd.concat([events, bot])))
    model.save(tmp_path / "model")
    listed = LocalModel.load(tmp_path / "model").recommend(pd.DataFrame({"user": [5000]}), 10)
    assert len(listed) == 10 and 999 not in set(listed["item"])


@pytest.mark.slow
def test_on_pure_noise_the_reported_score_has_no_lead(spark):
    leads = []
    for seed in range(4):
        random = np.random.default_rng(100 + seed)
        events = {"user": random.integers(0, 400, 3000), "item": random.integers(0, 60, 3000)}
        events["t"] = random.random(3000)
        table = (
            FaStRRecommender(**PAIRS, timeCol="t").fit(to_spark(spark, events)).summary.baselines
        )
        scores = table.pivot(index=["held_out", "metric"], columns="method", values="score")
        leads += list(scores["this model"] - scores["popularity"])
    assert min(leads) < 0 and np.mean(leads) < 2.5 * np.std(leads) / np.sqrt(len(leads))


def test_rows_that_a_join_repeated_get_a_warning_and_chance_repeats_none(spark):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"g": random.integers(0, 10, 600), "y": random.normal(size=600)})
    with pytest.warns(FitWarning, match="join"):
        FaStR(formula="y ~ fac(g)").fit(to_spark(spark, pd.concat([rows] * 3)))
    answers = to_spark(spark, rows.assign(y=1.0 * (rows["y"] > 0)))
    said = FaStR(formula="y ~ fac(g)", family="bernoulli").fit(answers).summary.warnings
    assert not any("join" in each for each in said)
