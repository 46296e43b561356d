"""What a reader concludes from a fit: its common trend, its tests, and its clusters."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStRError, switches
from fastr_spark.model.common_trend import CommonTrend, Move
from fastr_spark.reporting.curves import Grid
from fastr_spark.storage.cells import unpack
from tests.local import fit, rmse

SHORTHAND = (
    "y ~ fac(u) + fac(i) + s(t) + vc(s(t), by=u) + vc(s(t), by=i) + vf(s(t), by=(u, i), dim=2)"
)


def common_rise(users=60, count=6000):
    """All rows rise together, six items also wander, and users differ in how fast they rise."""
    random = np.random.default_rng(0)
    u, i, t = random.integers(0, users, count), random.integers(0, 6, count), random.random(count)
    waves = random.normal(0, 0.6, (6, 4))
    own = ((waves - waves.mean(axis=0))[i] * np.cos(np.pi * np.outer(t, [1, 2, 3, 4]))).sum(axis=1)
    speeds = random.normal(size=users)
    own += (speeds - speeds.mean())[u] * (1 + i / 6) * (t - 0.5)
    y = random.normal(0.3 * np.tanh(7 * t - 3) + own, 0.3)
    return pd.DataFrame({"u": u, "i": i, "t": t, "y": y})


@pytest.mark.parametrize("solver", ["newton", "adam"])
def test_a_trend_that_all_share_is_the_smooths_and_no_prediction_moves(monkeypatch, solver):
    rows = common_rise()
    model = fit(rows, SHORTHAND, solver=solver, max_iter=15)
    grid = Grid(model.spec, model.spec.sides["s(t)"][0].effect)
    estimate, se = grid.of_global(model.estimates)
    truth = 0.3 * np.tanh(7 * grid.axes[0].values - 3)
    assert np.std(estimate - truth) < 0.2 * np.std(truth)
    for name, block in model.spec.tables.items():
        means = unpack(model.tables[name]["weights"], block.width).mean(axis=0)
        assert np.abs(means[1:]).max() < 1e-5
    if solver == "newton":
        assert model.term("s(t)").test.p < 1e-20 and model.term("s(t)").edf > 3
        assert np.mean(np.abs(estimate - estimate.mean() - truth + truth.mean()) < 2 * se) > 0.8
    monkeypatch.setattr(CommonTrend, "_common_smooth", lambda *_: None)
    unmoved = fit(rows, SHORTHAND, solver=solver, max_iter=15)
    assert rmse(model.predict(rows), unmoved.predict(rows)) < 1e-5
    for name, block in model.spec.tables.items():
        moved, before = (unpack(m.tables[name]["weights"], block.width) for m in (model, unmoved))
        assert Move.stored(model.estimates.arrays, block).undone(moved) == pytest.approx(
            before, abs=1e-4
        )


def test_small_levels_take_over_their_factors_doubt_as_large_ones_do(monkeypatch):
    rows = common_rise(users=1000, count=4000)
    whole = fit(rows, SHORTHAND, max_iter=8)
    monkeypatch.setattr(switches, "WOODBURY_LEVELS", 1)
    small = fit(rows, SHORTHAND, max_iter=8)
    ratios = small.predictor(rows).standard_error("mean") / whole.predictor(rows).standard_error(
        "mean"
    )
    assert 0.95 < ratios.min() < ratios.max() < 1.5


def test_zero_sum_curves_need_a_smooth_and_may_have_another_size():
    rows = common_rise().assign(i=lambda table: table["i"].astype(str))
    with pytest.raises(FaStRError, match=r"Add that term"):
        fit(rows, 'y ~ s(t, i, bs="sz")')
    free, summed = (
        fit(rows, f"y ~ s(t, k=20) + s(i, t, {e})") for e in ('bs="fs"', 'bs="sz", id=1')
    )
    assert np.abs(unpack(summed.tables["key0"]["weights"], 10).sum(axis=0)).max() < 1e-5
    assert rmse(free.predict(rows), summed.predict(rows)) < 2e-3


def test_a_smooths_test_sees_many_waves_and_has_mgcvs_degrees():
    """mgcv has F = 12.9 on 42.5 degrees of freedom, with thin plates."""
    random, day = np.random.default_rng(0), np.repeat(np.arange(365), 3)
    y = 2 * np.cos(2 * np.pi * 12 * day / 364) + random.normal(size=365)[day]
    rows = pd.DataFrame({"d": 1.0 * day, "day": day, "y": y + random.normal(size=len(day))})
    term = fit(rows, "y ~ s(d, k=60) + fac(day)").term("s(d)")
    assert term.test.p < 2e-16 and term.edf < term.test.df < 59
    assert term.test.statistic / term.test.df == pytest.approx(12.9, rel=0.2)


def test_singletons_are_no_clusters():
    random, unit = np.random.default_rng(13), np.r_[np.repeat(np.arange(8), 10), np.arange(8, 200)]
    rows = pd.DataFrame(random.normal(size=(len(unit), 2)), columns=["x", "y"]).assign(unit=unit)
    every, some = (
        fit(each, "y ~ x | unit", cluster="unit").summary() for each in (rows, rows[:80])
    )
    assert every.clusters == 8 and "only 8 clusters" in every.warnings[0]
    columns = ["se", "df", "p"]
    assert every.coefficients[columns].to_numpy() == pytest.approx(
        some.coefficients[columns], rel=1e-4
    )


@pytest.mark.parametrize(("treated", "warns"), [(1, True), (2, True), (10, False)])
def test_a_contrast_in_few_clusters_warns(treated, warns):
    random, firm = np.random.default_rng(14), np.repeat(np.arange(50), 20)
    y = random.normal(size=50)[firm] + random.normal(size=1000)
    rows = pd.DataFrame({"firm": firm, "plan": np.where(firm < treated, "b", "a"), "y": y})
    said = fit(rows, "y ~ plan", cluster="firm").summary().warnings
    assert ["tell about plan=b" in each for each in said] == [True] * warns


@pytest.mark.parametrize("regions", [1, 3])
def test_fixed_effects_that_no_row_links_warn(regions):
    random, worker = np.random.default_rng(17), np.random.default_rng(0).integers(0, 90, 900)
    rows = pd.DataFrame(
        {"worker": worker, "firm": random.integers(0, 5, 900) + 5 * (worker % regions)}
    )
    said = (
        fit(rows.assign(y=random.normal(size=900)), "y ~ 1 | worker + firm", batch_size=100)
        .summary()
        .warnings
    )
    assert ["into 3 groups" in each for each in said] == [True] * (regions > 1)
