"""Grids, timelines and calendars that hold from night to night."""

import datetime
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastr_spark.formula.terms import Variable
from fastr_spark.model.bases.steady_grid import steadied
from fastr_spark.model.binding import read_formula
from fastr_spark.model.census import binned
from fastr_spark.model.columns import holidays
from fastr_spark.model.columns.inputs import Input

THANKSGIVING = (datetime.date(2023, 11, 23) - datetime.date(1970, 1, 1)).days


def grid(kind, first, last):
    time = Input(Variable("t"), kind, first, last - first)
    return np.round(time.unstage(steadied(np.linspace(0, 1, 50), time)), 4)


@given(st.integers(-4000, 20_000), st.integers(100, 4000), st.sampled_from(["date", "timestamp"]))
def test_a_grid_keeps_its_points_and_stays_nearly_even(first, days, kind):
    unit = 1 if kind == "date" else 86400
    old, new = (grid(kind, first * unit, (first + each) * unit) for each in (days, days + 1))
    assert len(set(new)) == 50 and (new[0], new[-1]) == (first * unit, (first + days + 1) * unit)
    assert len(set(old[:-1]) - set(new)) <= 1
    assert not np.any(new % unit) and np.diff(new).max() < 2.1 * (new[-1] - new[0]) / 49


@given(st.integers(0, 1000), st.integers(1, 5999))
def test_a_timeline_is_the_same_however_the_rows_are_parted(seed, cut):
    random = np.random.default_rng(seed)
    lines = np.stack([np.sort(random.uniform(0, 3e7, 6000)), np.ones(6000), random.random(6000)])
    merged = binned(*np.vstack([binned(*lines[:, :cut]), binned(*lines[:, cut:])]).T)
    np.testing.assert_allclose(merged, binned(*lines))
    assert merged[:, 1:].sum(axis=0) == pytest.approx(lines[1:].sum(axis=1))


def holiday(place):
    (expression,) = read_formula(f'~ holiday(t, country="{place}")').derived.values()
    return expression.arguments[0]


def test_a_fitted_calendar_outlasts_a_renaming(monkeypatch):
    fitted, days = (
        holidays.with_calendar(holiday("US")),
        np.array([THANKSGIVING, THANKSGIVING + 1.0]),
    )
    before = holidays.holiday_names(days, fitted).to_pylist()
    renamed = json.dumps({"Turkey Day": [THANKSGIVING]})
    monkeypatch.setattr(holidays, "_installed_calendar", lambda place: renamed)
    assert holidays.holiday_names(days, holiday("US")).to_pylist()[0] == "Turkey Day"
    assert holidays.holiday_names(days, fitted).to_pylist() == before
    assert "Thanksgiving" in before[0] and before[1] == f"after {before[0]}"


def test_an_old_models_names_are_matched_or_reported():
    formula = read_formula('~ holiday(t, country="US")')
    (name,) = formula.derived
    levels = (holidays.NONE, "Thanksgiving", "after Thanksgiving", "Day of the Unicorn")
    today = holidays.holiday_names(np.array([THANKSGIVING + 0.0]), holiday("US"))[0].as_py()
    assert holidays.todays_names(levels, holiday("US")) == [
        levels[0],
        today,
        f"after {today}",
        None,
    ]
    staged = Input(Variable(name, computed=True), "string", levels=levels)
    (caution,) = holidays.about_lost_names([staged], formula.derived)
    assert "has no Day of the Unicorn," in caution


def test_a_town_has_its_own_holiday_and_missing_years_are_named():
    peace = np.array([(datetime.date(2023, 8, 8) - datetime.date(1970, 1, 1)).days + 0.0])
    names = [
        holidays.holiday_names(peace, holiday(each))[0].as_py() for each in ("DE-Augsburg", "DE")
    ]
    assert "Peace" in names[0] and names[1] == holidays.NONE
    (caution,) = holidays.about_missing_years(holiday("DE"), "date", 3700, THANKSGIVING)
    assert "DE in 1980 to 19" in caution
    assert not holidays.about_missing_years(holiday("DE"), "date", 12_000, THANKSGIVING)
