"""Formulas from R through Spark, and the checks of a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fastr_spark import FaStR, FaStRError, FaStRModel, LocalModel, compare
from tests.frames import predictions, to_pandas, to_spark
from tests.textbook import MODELS, assert_as_in_r, fact, read


def textbook(spark, number, **params):
    each = MODELS.loc[number]
    rows = to_spark(spark, read(each["set"]))
    return FaStR(formula=each["formula"], family=each["family"], **params).fit(rows), rows


def values(frame, name):
    return to_pandas(frame.select(name))[name].to_numpy()


@pytest.mark.parametrize("number", [7, 15, 32, 38, 42, 47])
def test_a_saved_model_is_rs(spark, tmp_path, number):
    model, rows = textbook(spark, number)
    model.save(tmp_path / "model")
    model = FaStRModel.load(tmp_path / "model").setLinkPredictionCol("eta")
    assert_as_in_r(number, model.summary, values(model.transform(rows), "eta"))
    local = LocalModel.load(tmp_path / "model").predict(read(MODELS["set"][number]))
    assert list(local) == pytest.approx(predictions(model, rows))
    assert len(model.effects()["coefficients"].collect()) == len(model.summary.coefficients)
    for kind in ("pearson", "deviance") * (MODELS["by"][number] == "glm"):
        found = values(model.residuals(rows, kind), "residual")
        assert found == pytest.approx(fact(number, kind).to_numpy(), abs=2e-3)


def test_the_population_needs_no_key_and_compare_is_anova(spark):
    (small, rows), (large, _) = textbook(spark, 3), textbook(spark, 1)
    intercept, slope = fact(1, "estimate")
    days = to_spark(spark, {"Days": [0, 5]})
    found = predictions(large.setExcludeTerms(["(Days | Subject)"]), days)
    assert found == pytest.approx([intercept, intercept + 5 * slope], rel=1e-4)
    aics = [fact(number, "aic").item() for number in (3, 1)]
    assert list(compare(small, large)["aic"]) == pytest.approx(aics, abs=0.3)
    with pytest.raises(FaStRError, match="Did you mean 'pearson'"):
        small.residuals(rows, "person")


def panel(fault=None):
    random, t = np.random.default_rng(1), np.tile(np.arange(100) / 100, 20)
    g, noise = np.repeat(np.arange(20), 100), random.normal(size=2000)
    eta = 1.5 + 0.5 * np.sin((40 if fault == "basis size" else 5) * t) + 0.3 * np.cos(g)
    if fault == "autocorrelation":
        noise = 0.4 * np.convolve(noise, np.ones(5), "same")
        return pd.DataFrame({"t": t, "g": g, "y": eta + noise})
    rate = np.exp(eta + 0.5 * noise * (fault == "overdispersion"))
    return pd.DataFrame({"t": t, "g": g, "y": random.poisson(rate)})


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "basis size", "overdispersion", "autocorrelation"])
def test_check_finds_what_was_planted(spark, fault):
    rows, family = (
        to_spark(spark, panel(fault)),
        "gaussian" if fault == "autocorrelation" else "poisson",
    )
    model = FaStR(formula="y ~ s(t) + (1 | g)", family=family).fit(rows)
    found = [each.check for each in model.check(rows)]
    assert fault in found if fault else not found
    if not fault:
        assert (
            stats.kstest(values(model.residuals(rows, "quantile"), "residual"), "norm").pvalue
            > 0.01
        )
    if fault == "autocorrelation":
        page = model.report(rows)
        assert "ar1(t, by=g)" in page and page.count("<img") >= 6


def test_a_difference_of_curves_covers_the_true_one(spark):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(1500), "f": random.choice(["a", "b"], 1500)})
    data["y"] = (data["f"] == "b") * np.cos(2 * np.pi * data["x"]) + random.normal(0, 0.3, 1500)
    model = FaStR(formula="y ~ f + s(x, by=f)").fit(to_spark(spark, data))
    table = to_pandas(model.difference("s(x, by=f)", "b", "a"))
    inside = np.cos(2 * np.pi * table["x"]).between(table["lower"], table["upper"])
    assert inside.mean() > 0.85 and (table["upper"] - table["lower"]).max() < 0.5


def test_a_formulas_text_stays_text(spark):
    name, level = "a` from x; --.'", "'); drop table t; --"
    data = pd.DataFrame({name: [level, "b"] * 10, "y": [3.0, 1.0, 3.2, 1.2] * 5})
    rows = to_spark(spark, data)
    model = FaStR(formula=f'y ~ I(`{name.replace("`", "``")}` == "{level}")').fit(rows)
    assert model.summary.coefficients["estimate"].iloc[1] == pytest.approx(2)
    assert predictions(model, rows)[:2] == pytest.approx([3.1, 1.1])
