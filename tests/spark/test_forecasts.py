"""`horizon`, `forecast` and `backtest`."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRError, FaStRModel, FitWarning, LocalModel, backtest
from fastr_spark.cli.main import main
from tests.frames import predictions, to_pandas, to_spark
from tests.local import rmse

MONTHS = pd.date_range("2016-01-01", periods=66, freq="MS").date


def sales():
    random, parts = np.random.default_rng(0), []
    wave = np.resize(random.normal(size=12), 66)
    for shop in range(40):
        level = 10 + random.normal() + random.normal(0, 0.1, 66).cumsum() + wave
        parts.append(
            pd.DataFrame(
                {"shop": f"s{shop}", "month": MONTHS, "y": level + random.normal(0, 0.3, 66)}
            )
        )
    rows = pd.concat(parts, ignore_index=True)
    return rows[rows["month"] < MONTHS[60]], rows[rows["month"] >= MONTHS[60]]


PAST, FUTURE = sales()
ODD = pd.concat(
    [
        PAST[:60].assign(shop="zeros", y=0.0),
        PAST[57:60].assign(shop="new"),
        PAST[:30].assign(shop="ended"),
        PAST[:60:3].assign(shop="gaps"),
    ]
)


@pytest.fixture(scope="module")
def saved(spark, tmp_path_factory):
    path, rows = (
        tmp_path_factory.mktemp("forecasts") / "model",
        to_spark(spark, pd.concat([PAST, ODD])),
    )
    FaStR(labelCol="y", userCol="shop", timeCol="month", horizon="6 months", numWorkers=2).fit(
        rows
    ).save(path)
    return path


def test_every_series_is_forecast_with_honest_bands(spark, saved):
    model = FaStRModel.load(saved)
    table = to_pandas(model.forecast())
    assert len(table) == 44 * 6 and set(table["month"]) == set(MONTHS[60:])
    both = FUTURE.merge(table)
    assert rmse(both["prediction"], both["y"]) < 0.45  # The noise and the walk alone make 0.36.
    assert 0.84 < both["y"].between(both["q05"], both["q95"]).mean() < 0.96
    widths = (both["q95"] - both["q05"]).groupby(both["step"]).mean()
    assert widths[1] < widths[3] < widths[6]
    assert predictions(model, to_spark(spark, both[["shop", "month"]])) == pytest.approx(
        both["prediction"]
    )
    local = LocalModel.load(saved).transform(table[["shop", "month"]], quantilesCol="q")
    assert np.array(local["q"].tolist()) == pytest.approx(table[["q05", "q50", "q95"]].to_numpy())
    odd = table.groupby("shop")["prediction"].mean()
    assert table["q05"].min() >= 0 and odd["zeros"] < 0.5
    assert list(odd[["new", "ended", "gaps"]]) == pytest.approx([odd["s0"]] * 3, abs=1.5)
    assert "season(month" in model.summary.formula and len(model.plot("forecast").axes) == 6


def test_the_chosen_formula_gives_the_same_model(spark, saved):
    model, future = FaStRModel.load(saved), to_spark(spark, FUTURE)
    again = FaStR(formula=model.summary.formula).fit(to_spark(spark, pd.concat([PAST, ODD])))
    assert predictions(again, future) == pytest.approx(predictions(model, future), abs=5e-3)
    parts = to_pandas(again.contributions(future)).iloc[:, 3:]
    assert list(parts.sum(axis=1)) == pytest.approx(predictions(again, future))
    assert parts["ar1(month, by=shop)"].abs().max() > 0
    with pytest.raises(FaStRError, match="without horizon"):
        again.forecast()


def test_the_command_line_forecasts(spark, saved, tmp_path):
    flags = ["--output", tmp_path / "out", "--format", "csv", "--chart", tmp_path / "fan.png"]
    assert (
        main(
            ["forecast", "--model", *map(str, [saved, *flags, "--summary", tmp_path / "run.json"])]
        )
        == 0
    )
    assert json.loads((tmp_path / "run.json").read_text())["status"] == "ok"
    assert sum(len(pd.read_csv(each)) for each in (tmp_path / "out").glob("*.csv")) == 44 * 6
    assert (tmp_path / "fan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.ci
def test_covariates_come_from_the_future_and_a_backtest_has_the_naive_errors(spark):
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"t": np.arange(60), "promo": random.integers(2, size=60)})
    rows["y"] = 3 * rows["promo"] + 5 * (rows["t"] % 5 == 0) + random.normal(0, 0.1, 60)
    estimator = FaStR(formula="y ~ promo + trend(t) + season(t, period=5)", horizon=3, maxIter=8)
    table = backtest(estimator, to_spark(spark, rows), folds=1)
    assert list(table["naive_rmse"]) == pytest.approx(list(abs(rows["y"].diff(5))[-3:]))
    assert list(table["step"]) == [1, 2, 3] and table["rmse"].max() < 0.4
    model = estimator.fit(to_spark(spark, rows[:57]))
    with pytest.raises(FaStRError, match="needs 'promo'"):
        model.forecast()
    found = to_pandas(model.forecast(to_spark(spark, rows[["t", "promo"]]))).sort_values("t")
    assert list(abs(found["prediction"] - rows["y"][-3:].to_numpy())) == pytest.approx(
        list(table["rmse"]), abs=1e-4
    )


@pytest.mark.ci
def test_shares_in_periods_of_four_weeks_with_a_key_that_changes(spark):
    random, days = (
        np.random.default_rng(0),
        pd.date_range("2020-01-06", periods=42, freq="28D").date,
    )
    rows = pd.DataFrame({"shop": np.arange(20).repeat(42), "day": np.tile(days, 20), "n": 100})
    rows["offer"], rows["y"] = random.integers(3, size=840), random.binomial(100, 0.3, 840)
    estimator = FaStR(
        formula="y ~ trend(day) + fac(shop) + fac(offer)",
        family="binomial",
        trialsCol="n",
        horizon="8 weeks",
        maxIter=8,
    )
    model = estimator.fit(to_spark(spark, rows[rows["day"] < days[40]]))
    found = to_pandas(model.forecast(to_spark(spark, rows)))
    assert len(found) == 40 and set(found["day"]) == set(days[40:])
    assert (found["q95"] - found["q05"]).mean() == pytest.approx(3.29 * 0.0021**0.5, rel=0.2)


def test_without_a_horizon_the_future_warns_once_and_stays_in_range(spark):
    falling = PAST[:20].assign(shop="closed", y=np.linspace(20, 1, 20))
    rows = pd.concat([PAST, falling])
    model = FaStR(formula="y ~ fac(shop) + vc(s(month), by=shop)", maxIter=30).fit(
        to_spark(spark, rows)
    )
    future = to_spark(spark, FUTURE[:6].assign(shop="closed"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = (
            predictions(model, to_spark(spark, PAST)),
            predictions(model, future),
            predictions(model, future),
        )
    assert ["horizon" in str(each.message) for each in caught if each.category is FitWarning] == [
        True
    ]
    assert found[1].min() >= rows["y"].min()


@pytest.mark.parametrize(
    ("formula", "params", "message"),
    [
        ("y ~ ar1(month)", {}, "repeat a time"),
        ("y ~ fac(month) + ar1(month, by=shop)", {}, "month changes"),
        ("y ~ ar1(month, by=shop)", {"family": "poisson"}, "needs family gaussian"),
        ("y ~ fac(shop)", {"horizon": 3}, "needs a time column"),
        ("y ~ season(y)", {}, "number as its period"),
    ],
)
def test_what_cannot_be_right_is_refused(spark, formula, params, message):
    with pytest.raises(FaStRError, match=message):
        FaStR(formula=formula, **params).fit(to_spark(spark, PAST))
