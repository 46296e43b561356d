"""`horizon`, `forecast` and `backtest`."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from fastr_spark import (
    FaStR,
    FaStRError,
    FaStRForecaster,
    FaStRModel,
    FitWarning,
    LocalModel,
    backtest,
)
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


def test_trend_season_and_level_are_tables_that_add_up_to_the_forecast(spark, saved):
    model, future = FaStRModel.load(saved), to_spark(spark, FUTURE)
    parts = to_pandas(model.contributions(future)).iloc[:, 3:]
    assert list(np.exp(parts.sum(axis=1))) == pytest.approx(predictions(model, future))
    curves = to_pandas(model.effects()["curves"])
    season = curves[curves["term"] == 'season(month, period="year")'].sort_values("x_value")
    means = np.log(PAST["y"]).groupby(pd.DatetimeIndex(PAST["month"]).month).mean()
    assert list(season["estimate"]) == pytest.approx(list(means - means.mean()), abs=0.015)
    assert curves[curves["term"] == "vc(trend(month), by=shop)"]["level"].nunique() == 44
    scores = model.summary.baselines.query("metric == 'wape'").set_index("method")["score"]
    assert scores["model"] < scores["seasonal naive"] and "seasonal naive" in str(model.summary)
    new = to_spark(spark, FUTURE[:6].assign(shop="unseen"))
    row = model.setParams(seCol="se", lowerCol="low", upperCol="high").transform(new).first()
    assert 5 < row["low"] < row["prediction"] < row["high"] < 20


@pytest.mark.slow
def test_the_printed_formula_fits_as_a_formula(spark, saved):
    model, future = FaStRModel.load(saved), to_spark(spark, FUTURE)
    again = FaStR(formula=model.summary.formula).fit(to_spark(spark, PAST))
    assert rmse(predictions(again, future), predictions(model, future)) < 0.3
    with pytest.raises(FaStRError, match="without horizon"):
        again.forecast()
    with pytest.raises(FaStRError, match="update is for family clicks, and for a forecast"):
        again.update(future)
    assert "<h2>Effects</h2>" in model.report(future)


def test_wild_rows_are_flagged(spark):
    rows = PAST[PAST["shop"] < "s2"].copy()
    rows.loc[50, "y"] *= 5
    model = FaStR(labelCol="y", keyCols="shop", timeCol="month", horizon=180).fit(
        to_spark(spark, rows)
    )
    later = FUTURE[:2].assign(y=[FUTURE["y"].iloc[0], 40])
    found = to_pandas(model.residuals(to_spark(spark, pd.concat([rows, later]))))
    flagged = found[found["outlier"]]
    assert {rows["y"][50], 40} <= set(flagged["y"]) and len(flagged) < 12


def shop_days():
    """Four keys, a promotion, and German holidays on which nothing much is sold."""
    random, days = np.random.default_rng(0), pd.date_range("2022-01-03", "2023-10-15")
    rows = pd.MultiIndex.from_product([["north", "south"], range(3), ["a", "b"], ["web"], days])
    rows = rows.to_frame(False, ["region", "store", "dept", "channel", "day"])
    rows["offer"] = random.random(len(rows)) < 0.2
    closed = rows["day"].isin(pd.to_datetime(["2022-10-03", "2023-10-03"]))
    rows["mean"] = (
        40 * 3.0 ** rows["store"] * np.where(rows["offer"], 1.5, 1) * np.where(closed, 0.2, 1)
    )
    rows["mean"] *= np.where(rows["day"].dt.dayofweek == 5, 1.4, 1)
    return rows.assign(y=random.poisson(rows["mean"]), day=rows["day"].dt.date)


SHOP_DAYS, ORIGIN = shop_days(), pd.Timestamp("2023-10-01").date()
SHOP_KEYS = ["region", "store", "dept", "channel"]
SHOP_COLUMNS = {"labelCol": "y", "keyCols": SHOP_KEYS, "timeCol": "day", "horizon": "2 weeks"}
SHOP_COLUMNS |= {"covariateCols": ["offer"], "holidays": "DE"}


@pytest.fixture(scope="module")
def shops(spark):
    return FaStR(**SHOP_COLUMNS).fit(to_spark(spark, SHOP_DAYS[SHOP_DAYS["day"] <= ORIGIN]))


def test_keys_covariates_holidays_and_totals(spark, shops):
    truth = SHOP_DAYS[SHOP_DAYS["day"] > ORIGIN]
    future = to_spark(spark, truth[[*SHOP_KEYS, "day", "offer"]])
    found = truth.merge(to_pandas(shops.forecast(future)))
    assert len(found) == 12 * 14 and np.abs(found["prediction"] / found["mean"] - 1).max() < 0.2
    for by in (["region"], []):
        totals = to_pandas(shops.forecast(future, by=by)).set_index([*by, "day"]).sort_index()
        sums = found.groupby([*by, "day"])[["prediction", "mean"]].sum()
        assert list(totals["prediction"]) == pytest.approx(list(sums["prediction"]))
        # The series are independent Poisson counts, so their total is one too.
        right = 2 * 1.645 * np.sqrt(sums["mean"])
        # Adding the series's bands would give 2.7 and 3.9 times that width.
        assert 0.9 < np.median((totals["q95"] - totals["q05"]) / right) < 2
    with pytest.warns(FitWarning, match="no term of 'mean'"):
        shops.forecast(to_spark(spark, truth))


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_the_band_of_a_total_follows_the_shocks_that_series_share(spark, shared):
    random = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(30), MONTHS]).to_frame(False, ["shop", "month"])
    rows["y"] = 100 + random.normal(0, 1, len(rows)) + np.tile(random.normal(0, shared, 66), 30)
    estimator = FaStRForecaster(labelCol="y", keyCols="shop", timeCol="month", horizon="3 months")
    total = to_pandas(estimator.fit(to_spark(spark, rows)).forecast(by=[]))
    right = 2 * 1.645 * np.sqrt(30 + (30 * shared) ** 2)
    # Summed bands would be 5.5 times too wide without shared shocks, and summed variances a
    # quarter of the right width with them.
    assert 0.8 < (total["q95"] - total["q05"]).mean() / right < 1.8


@pytest.mark.slow
def test_tasks_give_what_the_driver_gives(spark, shops, monkeypatch):
    past, future = (to_spark(spark, SHOP_DAYS[(SHOP_DAYS["day"] > ORIGIN) == n]) for n in (0, 1))
    expected, week = shops.update(future), future.where("day < '2023-10-09'")
    monkeypatch.setattr("fastr_spark.switches.ROWS_A_WORKER", 3000)
    monkeypatch.setattr("fastr_spark.ml.forecasting.filters.rows._BLOCK_CELLS", 1500)
    found = shops.update(week).update(future)
    assert predictions(found, future) == pytest.approx(predictions(expected, future), rel=1e-4)
    monkeypatch.setattr("fastr_spark.switches.TRIAL_ROWS", 4000)
    monkeypatch.setattr("fastr_spark.ml.forecasting.filters.fit._LEAST_SAMPLE", 1)
    sampled = FaStR(**SHOP_COLUMNS, numWorkers=2).fit(past)
    assert sampled.summary.workers == 2
    assert predictions(sampled, future) == pytest.approx(predictions(shops, future), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["shop"], []])
def test_update_moves_the_origin_as_a_refit_would(spark, keys, tmp_path):
    rows = PAST[PAST["shop"] < ("s2" if keys else "s1")]
    is_late = (rows["month"] >= MONTHS[57]) | (rows["shop"] == "s1")
    estimator = FaStR(labelCol="y", keyCols=keys, timeCol="month", horizon="6 months")
    estimator.fit(to_spark(spark, rows[~is_late])).save(tmp_path / "model")
    early, late = FaStRModel.load(tmp_path / "model"), to_spark(spark, rows[is_late])
    found, expected = (
        to_pandas(each.forecast()).sort_values([*keys, "month"])
        for each in (early.update(late), estimator.fit(to_spark(spark, rows)))
    )
    assert list(found["month"]) == list(expected["month"])
    assert rmse(found["prediction"], expected["prediction"]) < 0.08
    with pytest.warns(FitWarning, match="use update"):
        folded = early.foldIn(late).forecast()
    assert {each["month"] for each in folded.collect()} == set(MONTHS[57:63])


def test_odd_histories_are_forecast(spark):
    histories = {
        "one row": [5.0],
        "two rows": [5.0, 5.0],
        "zeros": [0.0] * 9,
        "negative": [-3.0] * 30,
    }
    for name, labels in histories.items():
        rows = to_spark(spark, {"t": np.arange(len(labels)), "y": labels})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            model = FaStR(labelCol="y", timeCol="t", horizon=3).fit(rows)
        found = to_pandas(model.forecast()).sort_values("t")
        assert list(found["prediction"]) == pytest.approx(labels[-1:] * 3, abs=1e-4), name
        assert (found["q05"] <= found["q95"]).all(), name


@pytest.mark.slow
def test_several_rows_at_a_time_get_one_model_for_all_series(spark, caplog):
    rows = to_spark(spark, PAST[PAST["shop"] < "s2"])
    model = FaStR(labelCol="y", timeCol="month", horizon="3 months").fit(rows)
    assert model.summary.solver == "newton" and "repeat a time" in caplog.text
    assert "sum the rows first" in " ".join(model.summary.warnings)
    assert [each["month"] for each in model.forecast(by=[]).orderBy("month").collect()] == list(
        MONTHS[60:63]
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"keyCols": ["shop"], "horizon": None}, "keyCols needs horizon"),
        ({"keyCols": ["shop"], "userCol": "shop"}, "either keyCols"),
        ({"covariateCols": ["Y"]}, "no covariate"),
        (
            {"holidays": "Atlantis", "userCol": "shop", "horizon": "1 step"},
            "does not know 'Atlantis'",
        ),
    ],
)
def test_columns_that_cannot_be_used_are_refused(spark, params, message):
    rows = to_spark(spark, SHOP_DAYS[:20].rename(columns={"region": "shop"}))
    with pytest.raises(FaStRError, match=message):
        FaStR(**{"labelCol": "y", "timeCol": "day", "horizon": 3} | params).fit(rows)


@pytest.mark.slow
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
    FUTURE.to_csv(tmp_path / "new.csv", index=False)
    newer = ["--input", tmp_path / "new.csv", "--output", tmp_path / "newer"]
    assert main(["update", "--model", *map(str, [saved, *newer])]) == 0
    assert main(["forecast", "--model", *map(str, [tmp_path / "newer", *flags[:4]]), "--by"]) == 0
    totals = pd.concat(map(pd.read_csv, (tmp_path / "out").glob("*.csv")))
    assert len(totals) == 6 and totals["month"].min() == "2021-07-01"


@pytest.mark.slow
def test_covariates_come_from_the_future_and_a_backtest_has_the_naive_errors(spark):
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"t": np.arange(60), "promo": random.integers(2, size=60)})
    rows["y"] = 3 * rows["promo"] + 5 * (rows["t"] % 5 == 0) + random.normal(0, 0.1, 60)
    estimator = FaStR(formula="y ~ promo + trend(t) + season(t, period=5)", horizon=3, maxIter=8)
    table = backtest(estimator, to_spark(spark, rows), folds=1)
    assert list(table["naive_rmse"]) == pytest.approx(list(abs(rows["y"].diff(5))[-3:]))
    assert list(table["step"]) == [1, 2, 3] and table["rmse"].max() < 0.4
    (whole,) = backtest(estimator, to_spark(spark, rows), 1, by="series").to_dict("records")
    assert whole["mase"] == pytest.approx(table["mae"].mean() / rows["y"][:57].diff(5).abs().mean())
    assert whole["wape"] == pytest.approx(table["mae"].sum() / rows["y"][57:].abs().sum())
    model = estimator.fit(to_spark(spark, rows[:57]))
    with pytest.raises(FaStRError, match="needs 'promo'"):
        model.forecast()
    found = to_pandas(model.forecast(to_spark(spark, rows[["t", "promo"]]))).sort_values("t")
    assert list(abs(found["prediction"] - rows["y"][-3:].to_numpy())) == pytest.approx(
        list(table["rmse"]), abs=1e-4
    )


@pytest.mark.slow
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
