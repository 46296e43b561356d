"""`season`, `trend` and `ar1`."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal, stats

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import Variable
from fastr_spark.ml.forecasting.future import future_times
from fastr_spark.ml.forecasting.horizon import horizon_steps
from fastr_spark.model.bases.trend import Trend, graded
from fastr_spark.model.columns.clocks import python_zone
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.families import FAMILIES
from fastr_spark.model.periods import periods_in
from fastr_spark.model.series import Horizon, Series, quantile_by_moments
from fastr_spark.train.levels import joining
from tests.local import fit, rmse

AXIS = Input(Variable("t"), "float")


def serial_rows(groups=12, steps=60, correlation=0.7):
    random = np.random.default_rng(3)
    errors = signal.lfilter([1], [1, -correlation], random.normal(size=(groups, steps + 30)))
    rows = pd.DataFrame(
        {"g": np.repeat(np.arange(groups), steps), "t": np.tile(np.arange(steps), groups)}
    )
    rows["x"], rows["h"] = random.normal(size=len(rows)), rows["g"] // 3
    rows["y"] = 0.05 * rows["t"] + rows["x"] + 3 * np.cos(rows["g"]) + errors[:, 30:].ravel()
    return rows.sample(frac=0.85, random_state=0).sort_index()


@pytest.mark.parametrize("keys", ["", "+ fac(g)", "+ fac(g) + fac(h)"])
def test_ar1_is_generalised_least_squares_at_the_reml_correlation(keys, monkeypatch):
    monkeypatch.setattr(joining, "joined_keys", lambda spec, rows: [])
    rows = serial_rows()
    model = fit(rows, f"y ~ t + x + ar1(t, by=g) {keys}")
    t, y, x = (
        rows["t"].to_numpy(),
        rows["y"].to_numpy(),
        np.column_stack([np.ones(len(rows)), rows[["t", "x"]]]),
    )
    same = {key: rows[key].to_numpy() == rows[[key]].to_numpy() for key in "gh"}
    levels = sum(model.term(f"fac({k})").sd ** 2 * same[k] for k in "gh" if f"({k})" in keys)

    def gls(correlation, variance):
        factor = linalg.cho_factor(
            variance * same["g"] * correlation ** np.abs(t - t[:, None]) + levels
        )
        information = x.T @ linalg.cho_solve(factor, x)
        estimate = np.linalg.solve(information, x.T @ linalg.cho_solve(factor, y))
        error = y - x @ estimate
        logs = 2 * np.log(np.diag(factor[0])).sum() + np.linalg.slogdet(information)[1]
        return logs + error @ linalg.cho_solve(factor, error), estimate, information

    summary = model.summary()
    ours = summary.autocorrelation, summary.scale**2
    _, estimate, information = gls(*ours)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert (
        summary.converged
        and (abs(summary.coefficients["estimate"] - estimate) < 0.02 * errors).all()
    )
    assert list(summary.coefficients["se"]) == pytest.approx(errors, rel=0.01)
    best = optimize.minimize(lambda p: gls(*p)[0], ours, bounds=[(0, 0.99), (0.1, 99)], tol=1e-4)
    assert ours[0] == pytest.approx(best.x[0], abs=0.01)


def test_ar1_keeps_level_curves_smooth_and_their_bands_honest():
    rows = serial_rows(groups=40, steps=100)
    truth = 0.05 * rows["t"] + rows["x"] + 3 * np.cos(rows["g"])
    curves = "y ~ x + s(t) + fac(g) + vc(s(t), by=g)"
    plain, serial = fit(rows, curves), fit(rows, curves + " + ar1(t, by=g)")
    covered = [
        np.mean(
            abs(each.predict(rows) - truth) < 1.96 * each.predictor(rows).standard_error("mean")
        )
        for each in (plain, serial)
    ]
    assert covered[0] < 0.8 < 0.92 < covered[1]
    assert serial.summary().edf < 0.4 * plain.summary().edf
    assert serial.estimates.autocorrelation == pytest.approx(0.7, abs=0.04)


def test_a_trends_prior_and_drift_are_those_of_its_processes():
    """The variance of the change from the last knot but one to a time past the end."""
    trend = Trend(AXIS, graded(0.02, 12), graded(0.1, 6))
    for number, start in enumerate((trend.level_knots[-2], trend.slope_knots[-2])):
        ends = {AXIS.name: np.array([start, 1.3])}
        change = np.diff(trend.dense(ends), axis=0)[0]
        own = slice(12) if number == 0 else slice(12, None)
        covariance = np.linalg.pinv(
            trend.roughness()[number][own, own] if not number else trend.roughness()[1]
        )
        change = change[own] if not number else np.where(np.arange(18) < 12, 0, change)
        found = change @ covariance @ change + trend.drift(ends)[number][1]
        times = np.linspace(start, 1.3, 2000)
        slope = np.exp(-np.abs(times - times[:, None]) / 0.2).mean() * (1.3 - start) ** 2
        assert 4 * found == pytest.approx([1.3 - start, slope][number], rel=2e-3)


def test_a_trend_goes_on_with_a_widening_band_and_a_season_keeps_the_calendar():
    days = pd.DataFrame({"day": pd.date_range("2018-01-01", "2024-12-31")})
    december = days["day"].dt.month == 12
    days["y"] = (
        np.arange(len(days)) / 500
        + 2 * december
        + np.random.default_rng(0).normal(0, 0.1, len(days))
    )
    past, future = days[:-366], days[-366:]
    model = fit(past, "y ~ trend(day) + season(day, period='year', k=100)")
    held = fit(past, "y ~ s(day) + season(day, period='year', k=100)")
    assert rmse(model.predict(future), future["y"]) < 0.7 * rmse(held.predict(future), future["y"])
    errors = model.predictor(future).standard_error("mean")
    assert errors[0] < errors[100] < errors[-1]
    season = model.predictor(days).contributions("mean")['season(day, period="year")']
    assert np.ptp(season[days["day"].dt.strftime("%m%d") == "1201"]) < 1e-6


@pytest.mark.parametrize(
    ("last", "kind", "months", "days", "expected"),
    [
        ("2024-01-31", "date", 1, 30.4375, ["2024-02-29", "2024-03-31"]),
        ("2023-02-27", "date", 1, 30.4375, ["2023-03-27", "2023-04-27"]),
        ("2023-10-01", "date", 3, 91.3125, ["2024-01-01", "2024-04-01"]),
        ("2020-12-21", "date", 0, 7, ["2020-12-28", "2021-01-04"]),
        ("2024-03-29 23:00", "timestamp", 0, 1, ["2024-03-30 23:00", "2024-03-31 22:00"]),
    ],
)
def test_future_times_follow_the_calendar(last, kind, months, days, expected):
    unit = 86400 if kind == "date" else 1
    axis = Input(Variable("t"), kind, pd.Timestamp(last).timestamp() / unit - 365, 365)
    series = Series(axis, (), (), days * 86400 / unit, months, horizon=Horizon(2))
    assert list(future_times(series, "Europe/Berlin") * unit) == [
        pd.Timestamp(e).timestamp() for e in expected
    ]


@pytest.mark.parametrize("periods", [[], [7], [12], [24, 168]])
def test_periods_are_found_and_none_is_made_up(periods):
    random = np.random.default_rng(0)
    values = random.normal(size=3000).cumsum() * 0.1 + random.normal(0, 0.3, 3000)
    values += sum(np.resize(random.normal(size=each), 3000) for each in periods)
    assert max(periods_in(values), default=None) == max(periods, default=None)


def test_a_horizon_is_read_or_refused():
    assert horizon_steps("13 weeks", "date", 7) == horizon_steps(26, "integer", 2) == 13
    assert horizon_steps("1 year", "timestamp", 30.4375 * 86400) == 12
    for text, kind in (("13 weaks", "date"), ("soon", "date"), (0, "date"), ("2 days", "float")):
        with pytest.raises(FaStRError, match="horizon="):
            horizon_steps(text, kind, 1)


@pytest.mark.parametrize("variance", [0.01, 0.2, 3, 30])
def test_quantiles_of_amounts_are_the_gammas(variance):
    for chance in (0.5, 0.95, 0.99):
        found = quantile_by_moments(FAMILIES["gamma"], chance, np.ones(1), np.array([variance]))
        assert found == pytest.approx(
            stats.gamma.ppf(chance, 1 / variance, scale=variance), rel=0.01, abs=1e-3
        )


def test_javas_time_zones_are_read():
    noon = pd.Timestamp("2024-01-15 12:00", tz="UTC")
    hours = [noon.tz_convert(python_zone(each)).hour for each in ("GMT+08:00", "UTC-5", "Z", "PST")]
    assert hours == [20, 7, 12, 4]
