"""The gate stops ruined nights, and lets seasons, growth and new users pass."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

from fastr_spark import (
    FaStR,
    FaStRError,
    FaStRForecaster,
    FaStRModel,
    FaStRRecommender,
    FitWarning,
    switches,
)
from fastr_spark.ml.training import Workers
from tests.frames import command, contents, to_spark

FIRST, DAYS = datetime.date(2024, 1, 1), 70
LAST = FIRST + datetime.timedelta(DAYS - 1)
FORMULA = "y ~ s(day) + price + fac(shop)"


def sales(shops=150):
    """Sales swing with the season and the weekday, and the shops grow in number."""
    random = np.random.default_rng(0)
    shop, day = (each.ravel() for each in np.indices((shops, DAYS)))
    price = random.uniform(1, 3, len(day))
    size = np.exp(random.normal(3, 0.5, shops)[shop] + 0.4 * np.sin(day / 12) + 0.2 * (day % 7 > 4))
    rows = pd.DataFrame({"shop": shop, "price": price, "y": random.poisson(size / price) + 1.0})
    rows["day"] = (pd.Timestamp(FIRST) + pd.to_timedelta(day, "D")).date
    return rows[shop < 100 + day]


def shuffled(rows, name="y"):
    return rows.assign(**{name: np.random.default_rng(1).permutation(rows[name])})


RUINS = {
    "slope": shuffled,
    "label size": lambda rows: rows.assign(y=rows["y"] / 10),
    "nulls of price": lambda rows: rows.assign(price=np.nan),
    "unseen share of shop": lambda rows: rows.assign(shop=rows["shop"] + 10_000),
    "rows": lambda rows: rows[::2],
    "mean of price": lambda rows: rows.assign(price=100 * rows["price"]),
}
ROWS = sales()
PAST, TODAY = ROWS[ROWS["day"] < LAST], ROWS[ROWS["day"] == LAST]


@pytest.fixture(scope="module")
def last_night(spark):
    return FaStR(formula=FORMULA, family="poisson").fit(to_spark(spark, PAST))


def tonight(spark, earlier, rows, **params):
    params = {"formula": FORMULA, "family": "poisson", "onDrift": "error"} | params
    return FaStR(initialModel=earlier, **params).fit(to_spark(spark, rows))


def flagged(call):
    with pytest.raises(FaStRError, match="drift") as stop:
        call()
    return {each["measure"] for each in stop.value.drift if each["flagged"]}


@pytest.mark.parametrize("measure", RUINS)
def test_a_ruin_is_stopped_before_training(spark, last_night, monkeypatch, measure):
    monkeypatch.delattr(Workers, "_train")
    assert measure in flagged(lambda: tonight(spark, last_night, RUINS[measure](ROWS)))
    only_today = pd.concat([PAST, RUINS[measure](TODAY)])
    in_new_rows = "new rows" if measure == "rows" else f"{measure} in the new rows"
    assert in_new_rows in flagged(lambda: tonight(spark, last_night, only_today))


def test_a_sample_of_many_rows_keeps_enough_of_the_new_ones(spark, last_night, monkeypatch):
    monkeypatch.setattr(switches, "DRIFT_ROWS", 2 * len(TODAY))
    rows = pd.concat([PAST, shuffled(TODAY)])
    assert flagged(lambda: tonight(spark, last_night, rows)) == {"slope in the new rows"}


def test_what_is_compared_equals_the_rows_own_figures(spark, last_night, tmp_path):
    last_night.save(tmp_path / "model")
    tonight(spark, str(tmp_path / "model"), ROWS).save(tmp_path / "next")
    drift = FaStRModel.load(tmp_path / "next").summary.drift.set_index("measure")
    assert list(drift.columns) == ["before", "now", "flagged"] and not drift["flagged"].any()
    predicted = last_night.transform(to_spark(spark, TODAY)).toPandas()
    expected = {
        "rows": len(ROWS),
        "new rows": len(TODAY),
        "label size in the new rows": TODAY["y"].mean(),
        "sd of price": PAST["price"].std(ddof=0),
        "mean deviance": last_night.summary.deviance / len(PAST),
        "slope in the new rows": np.polyfit(predicted["prediction"], predicted["y"], 1)[0],
    }
    assert drift["now"][list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    assert drift["before"]["label size"] == pytest.approx(PAST["y"].mean())
    assert last_night.summary.drift.empty


GOOD_NIGHTS = {
    "a window that moves on": lambda: ROWS[ROWS["day"] > FIRST + datetime.timedelta(9)],
    "new shops with a past": lambda: pd.concat([ROWS, ROWS.assign(shop=ROWS["shop"] + 500)]),
    "a pause": lambda: pd.concat([PAST, TODAY.assign(day=LAST + datetime.timedelta(5))]),
}


@pytest.mark.parametrize("night", GOOD_NIGHTS)
def test_a_good_night_passes(spark, last_night, night):
    assert len(tonight(spark, last_night, GOOD_NIGHTS[night]()).summary.drift) > 10


def test_labels_that_always_come_late_are_no_drift(spark):
    def late(rows):
        return rows.assign(
            y=rows["y"].where(rows["day"] < rows["day"].max() - datetime.timedelta(1))
        )

    earlier = tonight(spark, None, late(PAST))
    drift = tonight(spark, earlier, late(ROWS)).summary.drift.set_index("measure")
    assert drift["now"]["nulls of y in the new rows"] > 0.6


def test_a_formula_may_drop_a_column(spark, last_night):
    model = tonight(spark, last_night, ROWS.drop(columns="price"), formula="y ~ s(day) + fac(shop)")
    assert {"label size", "unseen share of shop"} < set(model.summary.drift["measure"])


def test_the_default_warns_and_ignore_does_not(spark, last_night):
    with pytest.warns(FitWarning, match="drift.*slope is"):
        model = tonight(spark, last_night, shuffled(ROWS), onDrift=None)
    assert "drift" in model.summary.warnings[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*drift")
        model = tonight(spark, last_night, shuffled(ROWS), onDrift="ignore")
    assert model.summary.drift["flagged"].any()
    as_text = ROWS.assign(shop=ROWS["shop"].astype(str))
    with pytest.warns(FitWarning, match="shop in another type"), pytest.raises(FaStRError):
        tonight(spark, last_night, as_text, onDrift="warn")


def test_a_stopped_night_writes_nothing_and_exits_with_6(spark, tmp_path):
    out = tmp_path / "out"
    flags = ["fit", "--formula", FORMULA, "--model", out / "model", "--effects", out / "effects"]
    flags += ["--initial-model", out / "model", "--on-drift", "error", "--tables", "fits"]
    for name, rows in (("past", PAST), ("bad", shuffled(ROWS))):
        rows.to_parquet(tmp_path / f"{name}.parquet", index=False)
    assert command(*flags, "--input", tmp_path / "past.parquet")["drift"] == []
    before = contents(out)
    summary = command(*flags, "--input", tmp_path / "bad.parquet")
    assert summary["exit_code"] == 6 and contents(out) == before
    assert "slope" in [each["measure"] for each in summary["drift"] if each["flagged"]]


@pytest.mark.ci
def test_a_forecast_and_its_update_pass_the_gate(spark):
    estimator = FaStRForecaster(
        labelCol="y", keyCols="shop", timeCol="day", covariateCols="price", horizon="7 days"
    )
    model = estimator.setOnDrift("error").fit(to_spark(spark, PAST))
    for measure, ruin in RUINS.items():
        in_new_rows = "new rows" if measure == "rows" else f"{measure} in the new rows"
        bad = to_spark(spark, ruin(TODAY))
        assert in_new_rows in flagged(lambda bad=bad: model.update(bad))
    updated = model.update(to_spark(spark, TODAY))
    assert updated._fitted.census.usable == len(ROWS)
    estimator.setInitialModel(updated)
    assert "slope" in flagged(lambda: estimator.fit(to_spark(spark, shuffled(ROWS))))
    assert not estimator.fit(to_spark(spark, ROWS)).summary.warnings


@pytest.mark.ci
def test_clicks_and_their_update_pass_the_gate(spark):
    random = np.random.default_rng(0)
    user = random.integers(0, 600, 12_000)
    events = pd.DataFrame(
        {"user": user, "item": user % 10 * 30 + random.integers(0, 30, len(user))}
    )
    events["t"] = np.arange(len(user)) // 600
    past, today = events[events["t"] < 19], events[events["t"] == 19]
    estimator = FaStRRecommender(userCol="user", itemCol="item", timeCol="t", onDrift="error")
    model = estimator.setMaxIter(8).fit(to_spark(spark, past))
    wins = "wins over swapped items"
    mixed = to_spark(spark, shuffled(events, "item"))
    assert wins in flagged(lambda: estimator.setInitialModel(model).fit(mixed))
    mixed = to_spark(spark, shuffled(today, "item"))
    assert flagged(lambda: model.update(mixed)) == {f"{wins} in the new rows"}
    assert flagged(lambda: model.update(to_spark(spark, today[::2]))) == {"new rows"}
    astray = today.assign(user=today["item"] // 30 % 2 ^ 1).query("item < 60")
    two_users = to_spark(spark, pd.concat([astray] * 5))
    assert not model.update(two_users).summary.drift["flagged"].any()
    drift = model.update(to_spark(spark, today)).summary.drift.set_index("measure")
    assert drift["now"][f"{wins} in the new rows"] > 0.8
