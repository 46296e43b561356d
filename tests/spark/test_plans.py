"""Forecasts under a plan: its effects' tables, and what the model cannot know of it."""

import warnings

import holidays
import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStRForecaster, FaStRModel, FitWarning
from fastr_spark.cli.main import main
from tests.frames import predictions, to_pandas, to_spark

pytestmark = pytest.mark.ci

MONTHS = pd.date_range("2019-01-01", periods=63, freq="MS")
ELASTICITIES = np.linspace(-2.5, -1, 8)
SERIES = {"labelCol": "y", "keyCols": "g", "timeCol": "t"}


def sales():
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(8), MONTHS.date]).to_frame(False, ["g", "t"])
    rows["price"] = random.uniform(1.6, 2.4, len(rows))
    rows["offer"] = random.choice(["aside", "flyer"], len(rows), p=[0.7, 0.3])
    lift = np.where(rows["offer"] == "flyer", 1.5, 1)
    rows["mean"] = 100 * (rows["price"] / 2) ** ELASTICITIES[rows["g"]] * lift
    rows["y"] = rows["mean"] * random.normal(1, 0.03, len(rows))
    is_past = rows["t"] < MONTHS[60].date()
    return rows[is_past & ((rows["g"] > 0) | (rows["t"] < MONTHS[40].date()))], rows[~is_past]


PAST, FUTURE = sales()
PLAN = FUTURE[["g", "t", "price", "offer"]]


@pytest.fixture(scope="module")
def saved(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("plans") / "model"
    estimator = FaStRForecaster(**SERIES, horizon="3 months", covariateCols=["price", "offer"])
    estimator.fit(to_spark(spark, PAST)).save(path)
    return path


@pytest.fixture(scope="module")
def model(saved):
    return FaStRModel.load(saved)


def heard(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        found = work()
    return found, " ".join(str(each.message) for each in caught if each.category is FitWarning)


def test_a_usual_plan_is_forecast_without_a_warning(spark, model):
    found, said = heard(lambda: to_pandas(model.forecast(to_spark(spark, PLAN))).merge(FUTURE))
    assert not said and list(found["prediction"]) == pytest.approx(list(found["mean"]), rel=0.06)
    assert len(found) == len(FUTURE)


def test_the_tables_have_each_seriess_elasticity_and_uplift(model):
    tables = model.effects()
    found = to_pandas(tables["elasticities"]).sort_values("level")
    price, offer = (found[found["term"] == name] for name in ("price", "offer"))
    assert set(price["measure"]) == {"elasticity"} and price["category"].isna().all()
    assert (np.abs(price["estimate"] - ELASTICITIES) < 3 * price["se"]).all()
    assert price["se"].max() < 0.12 and list(price["n"]) == [40] + [60] * 7
    assert set(offer["measure"] + offer["category"]) == {"upliftflyer"}
    assert (np.abs(offer["estimate"] - 0.5) < 3 * offer["se"]).all() and offer["se"].max() < 0.03
    variances = dict(tables["terms"].select("term", "variance").collect())
    assert variances["price"] == pytest.approx(np.var(1.75 * np.log(PAST["price"])), rel=0.15)
    # The slopes that earlier releases listed are still there.
    shared = model.summary.coefficients.set_index("name")["estimate"]["price"]
    own = to_pandas(tables["levels"].where("term = 'vc(price, by=g)'")).sort_values("level")
    assert list(shared + own["estimate"]) == pytest.approx(list(ELASTICITIES / 2), abs=0.15)


def test_the_command_line_writes_the_elasticities(spark, saved, tmp_path):
    arguments = ["--model", str(saved), "--output", str(tmp_path), "--tables", "elasticities"]
    assert main(["effects", *arguments]) == 0
    assert FaStRModel.readEffects(tmp_path)["elasticities"].count() == 16


def test_what_the_model_cannot_know_of_a_plan_is_said(spark, model):
    plan = pd.concat([PLAN, PLAN[:3].assign(g=99)], ignore_index=True)
    plan.loc[3, "price"], plan.loc[6, "offer"] = 0.2, "tv"
    plan["t"] = (pd.to_datetime(plan["t"]) + pd.offsets.MonthEnd()).dt.date
    found, said = heard(lambda: to_pandas(model.forecast(to_spark(spark, plan))))
    assert "series 1 a value of price far outside" in said and "1 series without a past" in said
    assert "series 2 a category of offer" in said and "whose months hold it" in said
    usual = found[found["g"].between(3, 7)].merge(FUTURE, on=["g", "t"])
    assert list(usual["prediction"]) == pytest.approx(list(usual["mean"]), rel=0.06)
    assert found[found["g"] == 99]["prediction"].between(40, 300).sum() == 3


def test_a_total_has_an_ended_series_only_if_the_plan_names_it(spark, model):
    going_on = FUTURE[FUTURE["g"] > 0]
    for rows, warns in ((going_on, True), (FUTURE, False)):
        plan = to_spark(spark, rows[PLAN.columns])
        total, said = heard(lambda: to_pandas(model.forecast(plan, by=[])))  # noqa: B023
        expected = rows.groupby("t")["mean"].sum()
        assert list(total["prediction"]) == pytest.approx(list(expected), rel=0.03)
        assert ("leaves out 1 series that ended" in said) == warns


def test_an_update_skips_an_unknown_category_and_a_stray_date(spark, model):
    stray = FUTURE[:1].assign(t=pd.Timestamp("2042-01-01").date())
    rows = pd.concat([FUTURE[FUTURE["t"] == MONTHS[60].date()].assign(offer="tv", y=900.0), stray])
    updated, said = heard(lambda: model.update(to_spark(spark, rows)))
    assert "category of offer" in said and "2042-01-01" in said
    later = FUTURE[FUTURE["t"] > MONTHS[60].date()]
    found = predictions(updated, to_spark(spark, later))
    assert found == pytest.approx(later["mean"].to_numpy(), rel=0.06)


def test_one_odd_row_or_series_leaves_the_others_alone(spark):
    weeks = pd.date_range("2023-01-02", periods=60, freq="7D").date
    rows = pd.MultiIndex.from_product([range(20), weeks]).to_frame(False, ["g", "t"])
    rows["y"] = 1.0 * np.random.default_rng(0).poisson(2, len(rows))
    rows.loc[len(rows)] = 20, weeks[-1], -1.5
    rows.loc[len(rows)] = 3, pd.Timestamp("2032-01-05").date(), 2.0
    model, said = heard(lambda: FaStRForecaster(**SERIES, horizon=7).fit(to_spark(spark, rows)))
    assert "1 of the 21 series are often negative" in said and "2032-01-05" in said
    found = to_pandas(model.forecast())
    assert set(found["t"]) == {weeks[-1] + pd.Timedelta(days=7)}
    assert found["q05"].min() == 0 and not (found["q95"] % 1).any()


def test_a_forecast_far_above_the_past_warns(spark):
    rows = to_spark(spark, {"t": np.arange(30), "y": 1.15 ** np.arange(30)})
    model = heard(lambda: FaStRForecaster(labelCol="y", timeCol="t", horizon=12).fit(rows))[0]
    with pytest.warns(FitWarning, match="of the series is over 3 times the largest label"):
        model.forecast()


def test_a_holiday_gets_the_hours_of_a_sunday(spark):
    times = pd.date_range("2023-01-02", "2023-09-05 23:00", freq="h")
    is_off = (times.dayofweek > 4) | pd.Index(times.date).isin(list(holidays.US(years=2023)))
    noon, morning = (np.exp(-(((times.hour - at) / 2) ** 2)) for at in (13, 8))
    truth = 20 + np.where(is_off, 150 * noon, 300 * morning)
    rows = pd.DataFrame({"t": times, "y": np.random.default_rng(0).poisson(truth)})
    estimator = FaStRForecaster(labelCol="y", timeCol="t", horizon="2 days", holidays="US")
    model = estimator.fit(to_spark(spark, rows[:-48]))
    found = to_pandas(model.forecast()).sort_values("t")["prediction"]
    assert np.abs(found - truth[-48:]).sum() < 0.08 * truth[-48:].sum()
    uplifts = to_pandas(model.effects()["elasticities"]).set_index("category")["estimate"]
    assert uplifts["Memorial Day"] == pytest.approx(
        truth[-48:-24].sum() / truth[-24:].sum() - 1, abs=0.04
    )


def test_a_wave_that_comes_early_is_followed_also_by_update(spark):
    weeks = pd.date_range("2001-01-01", periods=52 * 6 + 11, freq="7D").date
    peaks = 52 * np.arange(7) + np.array([10, 12, 9, 11, 8, 10, 6])
    wave = 0.002 + np.exp(-0.5 * ((np.arange(len(weeks))[:, None] - peaks) / 2.5) ** 2).sum(axis=1)
    rows = pd.MultiIndex.from_product([range(20), weeks]).to_frame(False, ["g", "t"])
    rows["mean"] = np.outer(np.geomspace(4, 40, 20), wave).ravel()
    rows["y"] = np.random.default_rng(0).poisson(rows["mean"])
    early = FaStRForecaster(**SERIES, horizon="4 weeks").fit(
        to_spark(spark, rows[rows["t"] < weeks[-9]])
    )
    newer = to_spark(spark, rows[rows["t"].between(weeks[-9], weeks[-5])])
    found = rows.merge(to_pandas(heard(lambda: early.update(newer))[0].forecast()))
    assert np.abs(found["prediction"] - found["mean"]).sum() < 0.25 * found["mean"].sum()


def test_groups_get_their_heights_from_series_outside_the_sample(spark, monkeypatch):
    monkeypatch.setattr("fastr_spark.switches.TRIAL_ROWS", 1000)
    rows = pd.MultiIndex.from_product([range(100), range(4), range(20)]).to_frame(
        False, ["store", "dept", "t"]
    )
    sizes = np.where(np.arange(100) % 2, 100.0, 10.0)
    rows["y"] = sizes[rows["store"]] * np.random.default_rng(0).normal(1, 0.1, len(rows))
    estimator = FaStRForecaster(
        labelCol="y", keyCols=["store", "dept"], timeCol="t", horizon=2, numWorkers=2
    )
    new = to_spark(spark, {"store": np.arange(100), "dept": np.full(100, 9), "t": np.full(100, 20)})
    assert predictions(estimator.fit(to_spark(spark, rows)), new) == pytest.approx(sizes, rel=0.45)


def test_a_covariates_curve_leaves_x_a_date_as_in_earlier_releases(spark):
    rows = PAST[PAST["t"] < MONTHS[12].date()]
    estimator = FaStRForecaster(**SERIES, horizon="1 month", covariateCols=["price"])
    curves = heard(lambda: estimator.fit(to_spark(spark, rows)))[0].effects()["curves"]
    of_price = to_pandas(curves.where("term = 'price'")).sort_values("x_value")
    assert dict(curves.dtypes)["x"] == "date" and of_price["x"].isna().all()
    assert of_price["x_value"].iloc[0] < 1.6 and of_price["estimate"].is_monotonic_decreasing


def test_steps_of_thirty_days_are_no_months(spark):
    rows = pd.DataFrame({"t": pd.date_range(end="2024-03-31", periods=44, freq="30D").date})
    rows["offer"] = 1.0 * (np.arange(44) % 3 == 0)
    rows["y"] = 100 * (1 + rows["offer"]) + np.random.default_rng(0).normal(0, 1, 44)
    estimator = FaStRForecaster(labelCol="y", timeCol="t", horizon="4 steps", covariateCols="offer")
    model = heard(lambda: estimator.fit(to_spark(spark, rows[:40])))[0]
    found = to_pandas(model.forecast(to_spark(spark, rows[["t", "offer"]]))).sort_values("t")
    assert list(found["prediction"]) == pytest.approx(list(rows["y"][40:]), rel=0.06)
