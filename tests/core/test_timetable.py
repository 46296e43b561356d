"""The times that a forecast is for, against pandas's calendars."""

import numpy as np
import pandas as pd
import pytest
from pandas import offsets

from fastr_spark.errors import DataError
from fastr_spark.ml.forecasting.horizon import plan_times
from fastr_spark.model.binding import read_formula
from fastr_spark.model.columns.holidays import holiday_in, holiday_names

HOURS = pd.date_range("2024-02-05", periods=24 * 7 * 10, freq="h", tz="Europe/Berlin")


def days(dates):
    return dates.to_numpy("datetime64[D]").astype(float)


def future(seen, kind, horizon, zone="UTC"):
    found, cautions = plan_times(
        seen, np.quantile(np.diff(seen), 0.3, method="lower"), kind, zone, horizon
    )
    return found.future[: len(found.future) // 2], cautions


@pytest.mark.parametrize(
    "frequency",
    [
        *("D", "B", "W-TUE", "14D", "28D", "SMS", "MS", "QS-FEB", "YS", "BMS", "WOM-2THU"),
        *(offsets.MonthEnd(), offsets.BMonthEnd(), offsets.SemiMonthEnd(), offsets.BQuarterEnd()),
        *(offsets.LastWeekOfMonth(weekday=4), offsets.CustomBusinessDay(weekmask="Mon Wed Sat")),
    ],
    ids=str,
)
def test_days_go_on_as_their_calendar_does(frequency):
    times = days(pd.date_range("1990-01-01", periods=60, freq=frequency))
    seen = np.delete(times[:46], [7, 20])
    found, cautions = future(seen, "date", "14 steps")
    assert list(found) == list(times[46:]) and not cautions


def test_the_30th_of_each_month_is_februarys_last():
    dates = pd.DatetimeIndex(
        [pd.Timestamp("2021-01-30") + pd.DateOffset(months=n) for n in range(30)]
    )
    assert list(future(days(dates[:22]), "date", "8 months")[0]) == list(days(dates[22:]))


@pytest.mark.parametrize(
    "is_open",
    [
        HOURS.hour >= 0,
        HOURS.hour % 6 == 0,
        (HOURS.hour >= 8) & (HOURS.hour < 18) & (HOURS.dayofweek < 5),
        (HOURS.hour >= 9)
        & (HOURS.hour < np.where(HOURS.dayofweek == 5, 14, 20))
        & (HOURS.dayofweek < 6),
    ],
)
def test_opening_hours_follow_the_local_clock_through_daylight_saving(is_open):
    seconds = np.array([each.timestamp() for each in HOURS[is_open]])
    known = np.sum(HOURS[is_open] < "2024-03-25")
    found = future(seconds[:known], "timestamp", "40 steps", "Europe/Berlin")[0]
    assert list(found) == list(seconds[known : known + 40])


def test_a_horizon_in_weeks_counts_only_the_days_that_occur():
    assert len(future(days(pd.bdate_range("2024-01-01", periods=48)), "date", "2 weeks")[0]) == 10


def test_days_that_are_missing_at_random_make_no_rule():
    for seed in range(10):
        seen = 19_000.0 + np.flatnonzero(np.random.default_rng(seed).random(120) < 0.6)
        assert set(np.diff(future(seen, "date", "14 days")[0])) == {1}


def test_months_as_rounded_years_do_not_drift():
    times = 2001 + np.arange(212) / 12
    found, cautions = future(times[:200].round(3), "float", 1)
    assert found == pytest.approx(times[200:], abs=1e-3) and not cautions


def test_uneven_times_are_said_to_be():
    seen = np.random.default_rng(0).uniform(3, 9, 50).cumsum()
    assert "unevenly" in future(seen, "float", 30)[1][0]


@pytest.mark.parametrize(
    "seen", [[202211, 202212, 202301], [20224, 20231], [20230130, 20230131, 20230201]]
)
def test_dates_written_as_numbers_are_explained(seen):
    with pytest.raises(DataError, match="Turn the column into a date"):
        future(np.array(seen, float), "integer", "2 steps")


def test_a_holiday_names_its_day_and_those_beside_it():
    around = np.append(days(pd.date_range("2024-10-01", periods=5)), np.nan)
    unity = "German Unity Day"
    expected = ["(none)", f"before {unity}", unity, f"after {unity}", "(none)", None]
    daily, weekly = (
        holiday_in(*read_formula(f"y ~ holiday(t, {options})").derived.values())
        for options in ('country="DE"', 'country="de", days=7')
    )
    assert holiday_names(around, daily).to_pylist() == expected
    assert holiday_names(around[[0, 3]], weekly).to_pylist() == [unity, "(none)"]
