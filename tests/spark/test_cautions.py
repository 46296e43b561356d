"""What the driver warns of, and warm starts that would mislead."""

import warnings

import numpy as np
import pytest
from pyspark.ml import Pipeline

from fastr_spark import FaStR, FaStRModel, FitWarning, switches
from fastr_spark.model.columns.cautions import label_cautions, weight_cautions
from fastr_spark.model.columns.profile import Moments
from fastr_spark.model.families import FAMILIES
from tests.frames import predictions, to_pandas, to_spark
from tests.truth import ratings

DATA = ratings(1200, users=20, items=10)


def fitted(spark, rows, formula, **params):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = FaStR(formula=formula, **params).fit(to_spark(spark, rows))
    said = [str(each.message) for each in caught if each.category is FitWarning]
    assert said == model.summary.warnings
    return model, " ".join(said)


@pytest.mark.parametrize("few", [0, 100])
def test_ids_that_look_alike_stay_apart_with_a_warning(spark, monkeypatch, few):
    monkeypatch.setattr(switches, "DRIVER_LOOKALIKE_LEVELS", few)
    pairs = {"a": ("Leeds", "LEEDS"), "b": ("x", "x "), "c": ("é", "e\u0301"), "d": ("7", "007")}
    rows = DATA.assign(**{k: np.resize([*v, "other"], 1200) for k, v in pairs.items()}, e="fine")
    model, said = fitted(spark, rows, "y ~ fac(a) + fac(b) + fac(c) + d + fac(e)", maxIter=1)
    for example in (
        "'LEEDS' and 'Leeds'",
        "'x' and 'x '",
        r"'e\u0301' and '\xe9'",
        "'007' and '7'",
    ):
        assert example in said
    assert model.summary.levels["a"] == 3 and "e has" not in said


def test_one_fit_names_each_doubt_and_keeps_them(spark, tmp_path):
    rows = DATA.assign(day=200 + DATA["t"], month=DATA.index % 12 + 1, w=1e-3, y=2.0)
    formula = "y ~ fac(user) + vc(day, by=user) + s(month, bs='cc')"
    model, said = fitted(spark, rows, formula, weightCol="w", maxIter=2)
    for text in (
        "day lies far from zero",
        "period as 12",
        "weightType='precision'",
        "label in 'y' is 2",
    ):
        assert text in said
    model.save(tmp_path / "model")
    assert "Warning: day lies far" in str(FaStRModel.load(tmp_path / "model").summary)


@pytest.mark.parametrize(
    ("mean", "whole", "kind", "family", "warns"),
    [
        (3, True, None, "gaussian", True),
        (1, True, None, "gaussian", False),
        (5000, True, None, "gaussian", True),
        (5000, True, "frequency", "gaussian", False),
        (5000, False, None, "poisson", False),
        (0.002, False, None, "poisson", True),
        (30, True, "precision", "binomial", True),
    ],
)
def test_which_weights_look_wrong(mean, whole, kind, family, warns):
    assert bool(weight_cautions("w", mean, whole, kind, FAMILIES[family])) == warns
    assert not label_cautions("y", Moments(0, 1, 0.5, 0.5))


def test_precision_weights_through_spark(spark):
    rows = DATA.assign(w=1000.0 * (1 + DATA["user"] % 4))
    model, said = fitted(spark, rows, "y ~ x", weightCol="w", weightType="precision")
    residuals = rows["y"] - np.polyval(
        np.polyfit(rows["x"], rows["y"], 1, w=rows["w"] ** 0.5), rows["x"]
    )
    scale = np.sqrt((rows["w"] * residuals**2).sum() / 1198)
    assert model.summary.scale == pytest.approx(scale, rel=1e-4) and not said
    scored = to_pandas(model.setParametersCol("p").transform(to_spark(spark, rows[:9])))
    assert [p["scale"] for p in scored["p"]] == pytest.approx(
        scale / rows["w"][:9] ** 0.5, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "added"),
    [
        ({"x": 100 * DATA["x"]}, ""),
        ({"y": 1e3 * DATA["y"]}, ""),
        ({}, " + fz(user, item, dim=2)"),
        ({}, " + s(t)"),
    ],
)
def test_a_warm_start_ends_where_a_cold_one_does(spark, earlier, change, added):
    rows = to_spark(spark, DATA.assign(**change))
    cold, warm = (
        predictions(FaStR(formula=earlier.getFormula() + added, initialModel=start).fit(rows), rows)
        for start in (None, earlier)
    )
    assert np.abs(warm - cold).max() < 2e-3 * cold.std()


@pytest.fixture(scope="module")
def earlier(spark):
    return FaStR(formula="y ~ x + fac(user)").fit(to_spark(spark, DATA))


def test_a_warning_points_at_the_users_line_also_through_a_pipeline(spark):
    rows = spark.range(50).selectExpr("id as x", "1.0 as constant", "sin(id) as y")
    with pytest.warns(FitWarning, match="constant") as caught:
        Pipeline(stages=[FaStR(formula="y ~ x + constant")]).fit(rows)
    assert {each.filename for each in caught if each.category is FitWarning} == {__file__}
