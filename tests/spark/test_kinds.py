"""Every public method and Param with every kind of model. Each works, or says why not."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

from docs.kinds import METHODS, SORTS
from fastr_spark import FaStR, FaStRError, FaStRModel, FitWarning
from fastr_spark.ml import training
from fastr_spark.ml.kinds import AFTER_A_FIT
from tests.frames import to_pandas, to_spark

REGRESSION, FILTERS, FORMULA, CLICKS = SORTS
PAIRS = {"userCol": "shop", "itemCol": "item", "timeCol": "day"}
SERIES = PAIRS | {"labelCol": "y", "horizon": "3 days"}
PARAMS = {
    REGRESSION: PAIRS | {"labelCol": "y", "maxIter": 8},
    FILTERS: SERIES,
    FORMULA: SERIES | {"link": "identity", "maxIter": 8},
    CLICKS: PAIRS | {"family": "clicks", "maxIter": 12},
}
CURVES = {
    REGRESSION: "vc(s(day), by=item)",
    FILTERS: "vc(trend(day), by=(shop, item))",
    FORMULA: "vc(trend(day), by=(shop, item))",
    CLICKS: "vc(s(day), by=item)",
}


LINEAR = {"formula": "y ~ x + fac(shop)", **dict.fromkeys(PAIRS)}
WITH_X = {REGRESSION: LINEAR, FILTERS: {"covariateCols": "x"}, FORMULA: {"covariateCols": "x"}}
# These work with another formula.
LACKING_TERMS = {
    (FORMULA, "similar"): "an fz or vf term",
    (FORMULA, "evaluateRanking"): "users' key",
}


def sales():
    random, days = np.random.default_rng(0), pd.date_range("2023-09-11", periods=30)
    rows = pd.MultiIndex.from_product([range(8), range(5), days])
    rows = rows.to_frame(False, ["shop", "item", "day"])
    rows = rows[(rows["shop"] + rows["item"]) % 3 > 0].reset_index(drop=True)
    rows["x"] = random.random(len(rows))
    taste = random.normal(0, 2, 8)[rows["shop"]] * random.normal(0, 1, 5)[rows["item"]]
    rows["y"] = random.poisson(20 + 3 * rows["item"] + 5 * rows["x"] + taste) + 1.0
    rows.loc[rows["day"] == "2023-10-03", "y"] += 30  # A holiday.
    return rows.assign(
        day=rows["day"].dt.date,
        z=rows["y"] + rows["x"],
        w=1.0 + rows.index % 3,
        trials=100,
        held=rows.index % 7 == 0,
        branch=rows["shop"] + 100,
        product=rows["item"] + 100,
        later=(rows["day"] + pd.Timedelta(days=30)).dt.date,
    )


@pytest.fixture(scope="module")
def rows(spark):
    return to_spark(spark, sales())


@pytest.fixture(scope="module")
def fitted(rows):
    @cache
    def fit(sort, **changes):
        return FaStR(**PARAMS[sort] | changes).fit(rows)

    with pytest.MonkeyPatch.context() as patch:
        # The trials for a formula's bands take most of its time, and have their own tests.
        patch.setattr("fastr_spark.ml.forecasting.formula.fit._LEAST_STEPS", 1000)
        yield fit


def level(sort, number):
    return number if sort in (REGRESSION, CLICKS) else (number, 1)


def calls(model, rows, sort, folder):
    """For each method, a call that is true if it gave an answer."""
    new_shop = rows.where("shop = 1").withColumn("shop", rows["shop"] + 50)
    users = rows.select("shop").distinct()

    def levels(other):
        return sum(other.summary.levels.values())

    def reloaded():
        model.save(folder / "model")
        return FaStRModel.load(folder / "model")

    return {
        "transform": lambda: model.transform(rows).where("prediction is not null").count(),
        "forecast": lambda: model.forecast().where("q95 > prediction").count(),
        "contributions": lambda: model.contributions(rows).first()[CURVES[sort]] is not None,
        "evaluate": lambda: model.evaluate(rows)["rmse"] > 0,
        "residuals": lambda: model.residuals(rows).where("residual > 0").count(),
        "check": lambda: str(model.check(rows)),
        "avgPredictions": lambda: model.avgPredictions(rows)["estimate"][0] > 20,
        "avgComparisons": lambda: 1 < model.avgComparisons(rows, "x")["estimate"][0] < 9,
        "avgSlopes": lambda: 1 < model.avgSlopes(rows, "x")["estimate"][0] < 9,
        "avgCurves": lambda: model.avgCurves(rows, "day", "item").where("estimate > 10").count(),
        "changes": lambda: model.changes(CURVES[sort]).where("estimate is not null").count(),
        "simulate": lambda: model.simulate(rows).where("sim_1 > 0").count(),
        "unseenShares": lambda: max(model.unseenShares(new_shop).values()) == 1,
        "effects": lambda: model.effects()["levels"].count(),
        "curves": lambda: model.curves(CURVES[sort]).count(),
        "difference": lambda: model.difference(
            CURVES[sort], level(sort, 0), level(sort, 1)
        ).count(),
        "writeEffects": lambda: model.writeEffects(folder / "effects"),
        "recommend": lambda: model.recommend(users, k=2).count() == 16,
        "evaluateRanking": lambda: model.evaluateRanking(rows, k=2)["ndcg"] > 0,
        "similar": lambda: model.similar("item", [0], k=2).count() == 2,
        "foldIn": lambda: levels(model.foldIn(new_shop)) > levels(model),
        "update": lambda: levels(model.update(new_shop)) > levels(model),
        "plot": lambda: model.plot(CURVES[sort]).axes,
        "report": lambda: "<img" in model.report(),
        "newest": lambda: reloaded().newest().summary.fitId == model.summary.fitId,
    }


@pytest.mark.ci
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sort", SORTS)
def test_a_method_works_or_says_why_not(fitted, rows, tmp_path, sort, method):
    changes = WITH_X.get(sort, {}) if method in ("avgComparisons", "avgSlopes") else {}
    call = calls(fitted(sort, **changes), rows, sort, tmp_path)[method]
    refusal = SORTS[sort].refused_methods.get(method) or LACKING_TERMS.get((sort, method))
    if refusal:
        with pytest.raises(FaStRError, match=re.escape(refusal)):
            call()
    else:
        assert call()


OTHER_VALUES = {
    "formula": {"formula": "y ~ s(day) + fz(shop, item, dim=1)", **dict.fromkeys(PAIRS)},
    "labelCol": "z",
    "userCol": "branch",
    "itemCol": "product",
    "timeCol": "later",
    "family": "poisson",
    "link": "log",
    "horizon": "2 days",
    "keyCols": {"keyCols": ("branch", "item"), "userCol": None, "itemCol": None},
    "covariateCols": "x",
    "holidays": "DE",
    "implicit": True,
    "auto": True,
    "select": False,
    "weightCol": "w",
    "weightType": "precision",
    "offsetCol": "x",
    "trialsCol": "trials",
    "standardErrors": "robust",
    "clusterCol": "shop",
    "solver": "adam",
    "maxIter": 1,
    "tol": 0.5,
    "seed": 1,
    "batchSize": 50,
    "stepSize": 0.1,
    "patience": 1,
    "validationFraction": 0.3,
    "validationIndicatorCol": "held",
    "numWorkers": 2,
    "maxRetries": 5,
    "handleInvalid": "error",
    "coldStartStrategy": "drop",
    "onDrift": "error",
    "confidenceLevel": 0.5,
    "quantileProbabilities": (0.1, 0.9),
    **{name: "out" for name in AFTER_A_FIT if name.endswith("Col") and name not in PAIRS},
}
OTHER_VALUES_OF_A_SORT = {
    (CLICKS, "formula"): {"formula": "~ fz(shop, item, dim=1)", **dict.fromkeys(PAIRS)},
    (CLICKS, "link"): "identity",
    (CLICKS, "excludeTerms"): "again(day, by=(shop, item))",
    (FORMULA, "select"): True,
}
# What a Param needs beside it to matter.
BESIDE = {
    "weightType": {"weightCol": "w"},
    "trialsCol": {"family": "binomial", "link": None},
    "seed": {"validationFraction": 0.3},
    (CLICKS, "family"): {"labelCol": "y"},
    (FORMULA, "select"): {"formula": "y ~ s(x) + trend(day)", "userCol": None, "itemCol": None},
    (REGRESSION, "covariateCols"): {"auto": True},
    (REGRESSION, "holidays"): {"auto": True},
    (REGRESSION, "standardErrors"): LINEAR,
    (REGRESSION, "clusterCol"): LINEAR,
}
OUTPUTS = {"lowerCol": "lower", "quantilesCol": "quantiles"}


def other_value(name, fitted, sort, folder):
    special = {"initialModel": fitted(sort), "workDir": str(folder), "excludeTerms": CURVES[sort]}
    value = OTHER_VALUES_OF_A_SORT.get((sort, name)) or (OTHER_VALUES | special)[name]
    return value if isinstance(value, dict) else {name: value}


def facts(model, rows):
    """What a user can see of a model."""
    summary = model.summary
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wanted = {n: value for n, value in OUTPUTS.items() if not model.isSet(n)}
        scored = to_pandas(model.copy().setParams(**wanted).transform(rows))
    series = model._fitted.spec.series
    steps = series and series.horizon and series.horizon.steps
    return scored.to_csv(), summary.formula, summary.workers, steps, len(summary.baselines)


@pytest.mark.ci
@pytest.mark.parametrize("sort", SORTS)
def test_an_unused_param_warns_and_changes_nothing(fitted, rows, tmp_path, sort):
    unused = SORTS[sort].unused_params
    changes = {name: other_value(name, fitted, sort, tmp_path)[name] for name in unused}
    with pytest.warns(FitWarning) as heard:
        model = FaStR(**PARAMS[sort] | changes).fit(rows)
    for name in unused:
        assert sum(str(each.message).startswith(f"{name} has no effect") for each in heard) == 1
        assert any(each.startswith(name) for each in model.summary.warnings)
    model.setParams(**dict.fromkeys(AFTER_A_FIT.intersection(unused)))
    assert facts(model, rows) == facts(fitted(sort), rows)


HIDDEN_BY_A_SMALL_FIT = ("maxRetries", "batchSize", "patience", "tol")


def cell(sort, name):
    """CI leaves out the cells that need a fit of their own."""
    limits, is_read_later = SORTS[sort], name in AFTER_A_FIT and name not in PAIRS
    quick = (*limits.refused_params, *HIDDEN_BY_A_SMALL_FIT, "onDrift")
    is_quick = is_read_later or name in quick
    return pytest.param(sort, name, marks=pytest.mark.ci if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("sort", "name"),
    [cell(s, n) for s in SORTS for n in FaStR._DECLARED if n not in SORTS[s].unused_params],
)
def test_any_other_param_matters_or_is_refused(fitted, rows, tmp_path, monkeypatch, sort, name):
    limits, change = SORTS[sort], other_value(name, fitted, sort, tmp_path)
    beside = BESIDE.get((sort, name), BESIDE.get(name, {}))
    if name in limits.refused_params:
        with pytest.raises(FaStRError, match=re.escape(limits.refused_params[name])):
            FaStR(**PARAMS[sort] | change).fit(rows)
    elif name == "handleInvalid":
        gaps = rows.selectExpr("shop", "day", "y", "if(x > 0.1, item, null) as item")
        with pytest.raises(FaStRError, match="null"):
            FaStR(**PARAMS[sort] | change).fit(gaps)
    elif name in ("onDrift", "initialModel"):
        gated = PARAMS[sort] | {"initialModel": fitted(sort), "onDrift": "error"}
        with pytest.raises(FaStRError, match="drift"):
            FaStR(**gated).fit(rows.where("x < 0.4"))
    elif name == "workDir":
        model = FaStR(**PARAMS[sort] | change).fit(rows)
        assert str(tmp_path) in str(model._fitted.folder)
    elif name in HIDDEN_BY_A_SMALL_FIT:
        monkeypatch.setattr(training.Attempts, "train", tell_the_settings)
        with pytest.raises(Settings) as told:
            FaStR(**PARAMS[sort] | change).fit(rows)
        assert told.value.args[0][name] == change[name]
    elif name in AFTER_A_FIT and name not in PAIRS:
        gaps = rows.selectExpr("shop", "item", "if(x > 0.1, day, null) as day")
        assert facts(fitted(sort).copy().setParams(**change), gaps) != facts(fitted(sort), gaps)
    else:
        changed = FaStR(**PARAMS[sort] | beside | change).fit(rows)
        usual = fitted(sort) if name == "trialsCol" else fitted(sort, **beside)
        assert facts(changed, rows) != facts(usual, rows)
        switches = name in limits.switching_params or (sort, name) == (CLICKS, "family")
        assert (changed._limits.title != limits.title) == switches
        assert not any(each.startswith(f"{name} has no") for each in changed.summary.warnings)


class Settings(BaseException):
    pass


def tell_the_settings(attempts, task):
    own = task.settings
    told = {"batchSize": own.batch_size, "patience": own.patience, "tol": own.tol}
    raise Settings(told | {"maxRetries": attempts.retries})


def test_a_fitted_model_warns_of_each_param_that_it_no_longer_reads(fitted, tmp_path):
    for name in set(FaStRModel._DECLARED) - AFTER_A_FIT:
        value = other_value(name, fitted, FILTERS, tmp_path)[name]
        with pytest.warns(FitWarning, match=f"{name} has no effect on a fitted model"):
            fitted(FILTERS).copy().setParams(**{name: value})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fitted(FILTERS).copy().setParams(horizon="3 days", family="gaussian", seCol="se")
