"""The filters, on series whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fastr_spark.kernels import series as kernels
from fastr_spark.model.bands import Bands
from fastr_spark.train.series.design import Block, Cycle, Design
from fastr_spark.train.series.forecaster import Forecaster
from fastr_spark.train.series.parts import running_medians

MONTHS = np.array([0.8, 0.75, 0.9, 1, 1.1, 1.2, 1.3, 1.25, 1, 0.9, 0.8, 1])
TIMES = np.arange(84)
SEASON = MONTHS[TIMES % 12]


def forecast(labels, covariates=(), groups=(), multiplies=True, forms=()):
    """Of the last year, from the rest. Also its 90% band and the fit."""
    covariates = np.reshape(covariates, (-1, *labels.shape))
    groups = np.array(groups, int).reshape(-1, len(labels))
    year = Cycle(12, 12.0, TIMES, 0.0 * TIMES, 12.0)
    sizes = tuple(each.max() + 1 for each in groups)
    design = Design((year,), 12, multiplies, forms, sizes)
    forecaster = Forecaster(design, are_counts=np.nanmax(labels % 1) == 0)
    found = forecaster.fit(Block(labels, covariates, groups).before(72))
    mean, bands = found.parts.forecast(covariates[:, :, 72:]), forecaster.bands
    variance = bands.variance(found.spreads[:, None], mean / found.parts.size, np.arange(1, 13))
    return mean, [bands.quantile(each, mean, variance) for each in (0.05, 0.95)], found


def noisy(truth, sd=0.04, seed=0):
    return truth * (1 + np.random.default_rng(seed).normal(0, sd, np.shape(truth)))


def miss(found, truth):
    return np.abs(found - truth[:, 72:]).sum(axis=1) / np.abs(truth[:, 72:]).sum(axis=1)


def test_running_medians_are_pandass():
    values = np.random.default_rng(0).normal(size=(2, 40))
    values[0, [3, 20]] = np.nan
    for row, found in zip(values, running_medians(values, 3), strict=True):
        expected = pd.Series(row).dropna().rolling(7, center=True).median().dropna()
        assert found[expected.index] == pytest.approx(expected.to_numpy())
    assert running_medians(values, 2, 5, False)[1, -1] == np.median(values[1, 19::5])


def test_a_moving_ratio_keeps_a_line_and_loses_a_season():
    line, found = 3 + 0.5 * TIMES[None], np.empty((1, 84))
    kernels.moving_ratios(line + 5 * (SEASON - SEASON.mean()), np.ones((1, 84)), 12.0, False, found)
    assert found == pytest.approx(line)


def test_a_filter_ends_at_the_posterior_mean_of_its_model():
    random, (walk, bend, fade, start) = np.random.default_rng(0), (0.3, 0.02, 0.9, 0.5)
    values, precisions = random.normal(size=(1, 20)).cumsum(axis=1), random.uniform(0.5, 2, (1, 20))
    precisions[0, 8] = 0
    # The states as sums of independent shocks: the first level and slope, then two a step.
    level, slope, levels = np.eye(40)[0] * 1e4, np.eye(40)[1] * start**0.5, []
    for t in range(20):
        if t:
            level = level + fade * slope + walk**0.5 * np.eye(40)[2 * t]
            slope = fade * slope + bend**0.5 * np.eye(40)[2 * t + 1]
        levels.append(level)
    design = np.array(levels)
    shocks = np.linalg.solve(
        design.T * precisions @ design + np.eye(40), design.T * precisions @ values[0]
    )
    states, members = np.zeros((1, 2, 1)), np.array([[walk], [bend], [fade], [start]])
    kernels.filter_levels(
        values, values, precisions, precisions < 0, precisions, members, np.array([3]),
        np.ones((1, 1)), np.zeros(1, bool), np.zeros((1, 1, 1)), states,
    )  # fmt: skip
    assert states.ravel() == pytest.approx([level @ shocks, slope @ shocks], rel=1e-5)


def test_count_quantiles_have_the_nearest_tail():
    mean, variance, counts = np.array([0.3, 2.0, 30.0]), np.array([0.9, 5.0, 90.0]), np.arange(200)
    found = Bands((1,), 1, True, True, tail=1e6).quantile(0.95, mean, variance)
    chances = stats.nbinom.cdf(counts[:, None], mean**2 / (variance - mean), mean / variance)
    assert list(found) == list(np.abs(chances - 0.95).argmin(axis=0))


def test_sizes_that_differ_a_millionfold_are_forecast_alike_and_within_their_bands():
    truth = np.geomspace(1, 1e6, 60)[:, None] * SEASON
    labels = noisy(truth, np.resize([[0.02], [0.1]], (60, 1)))
    labels[0, 7] = -2
    found, (low, high), _ = forecast(labels)
    assert miss(found, truth).max() < 0.06
    inside = (low <= labels[:, 72:]) & (labels[:, 72:] <= high)
    assert all(0.83 < inside[each].mean() < 0.97 for each in (np.s_[::2], np.s_[1::2], np.s_[:20]))


def test_each_series_has_its_own_speed():
    random = np.random.default_rng(0)
    walks = 100 * np.exp(random.normal(0, 0.05, (20, 84)).cumsum(axis=1))
    labels = np.vstack([walks, noisy(np.full((20, 84), 100.0), 0.2)])
    ideal = np.append(walks[:, 71], np.full(20, 100.0))
    past = pd.DataFrame(labels[:, :72].T)
    shared = [past.ewm(alpha=each).mean().iloc[-1].to_numpy() for each in np.linspace(0.02, 1, 50)]
    own, *others = (
        np.abs(each / ideal - 1).mean() for each in (forecast(labels)[0][:, 0], *shared)
    )
    assert own < 0.8 * min(others)


@pytest.mark.parametrize("trend", [100 + 10.0 * TIMES, 100 * 1.025**TIMES])
def test_steady_growth_goes_on(trend):
    truth = (trend * SEASON)[None]
    assert miss(forecast(noisy(truth, 0.01))[0], truth) < 0.02


def test_a_wild_label_and_a_bad_half_year_are_flagged_and_forgotten():
    truth = np.linspace(100, 200, 8)[:, None] * SEASON
    labels = noisy(truth, 0.03)
    labels[:, 40:46] *= [0.5, 0.1, 0.15, 0.4, 0.5, 0.6]
    labels[0, 68] *= 10
    found, _, fit = forecast(labels)
    flags = fit.parts.outliers
    assert miss(found, truth).max() < 0.04 and flags[0, 68] and flags[:, 40:46].mean() > 0.9
    assert flags[:, :38].mean() < 0.02


def test_series_that_start_or_stop_leave_the_steady_ones_alone():
    truth = np.full((12, 84), 80.0) * SEASON
    truth[0, 60:], truth[1, :62] = 0, 0
    found = forecast(1.0 * np.random.default_rng(0).poisson(truth))[0]
    assert found[0].max() < 4 and miss(found[1:], truth[1:]).max() < 0.1


def test_lumpy_counts_keep_their_mean_and_get_whole_bands():
    random = np.random.default_rng(0)
    labels = 1.0 * (random.random((100, 84)) < 0.25) * (1 + random.poisson(3, (100, 84)))
    found, (low, high), _ = forecast(labels)
    assert found.mean() == pytest.approx(1, rel=0.1) and not low.any() and not (high % 1).any()
    assert 0.03 < (labels[:, 72:] > high).mean() < 0.08


def test_a_short_series_borrows_the_season_of_its_group():
    group = np.arange(20) % 2
    truth = 50 * np.where(group[:, None], SEASON, 2 - SEASON)
    labels = noisy(truth)
    labels[:2, :69] = np.nan
    assert miss(forecast(labels, groups=[group])[0], truth)[:2].max() < 0.06


def test_shocks_that_a_group_shares_are_no_season():
    group, random = np.arange(300) % 30, np.random.default_rng(0)
    labels = noisy(100 + random.normal(0, 10, (30, 84))[group], sd=0.02)
    labels[:, :46] = np.nan
    waves = forecast(labels, groups=[group])[0].std(axis=1)
    assert waves.mean() < 2  # The shocks have 10, and their mean over two turns has 7.


def test_a_spike_that_was_seen_once_stays_if_most_series_share_it():
    truth = np.full((20, 84), 100.0) * np.where(TIMES % 12 == 11, 4, 1)
    labels = noisy(truth)
    labels[:, :58] = np.nan
    assert forecast(labels)[0][:, 11] == pytest.approx(truth[:, -1], rel=0.2)


def test_a_few_values_that_grow_by_a_steady_amount_beat_the_line_through_their_ends():
    truth, errors = 10 + 5.0 * np.arange(25), []
    for seed in range(20):
        labels = truth[None, :20] + np.random.default_rng(seed).normal(0, 2, 20)
        block = Block(labels, np.zeros((0, 1, 20)), np.zeros((0, 1), int))
        fit = Forecaster(Design((), 5, multiplies=True), are_counts=False).fit(block)
        line = labels[0, -1] + np.ptp(labels[0, [0, -1]]) / 19 * np.arange(1, 6)
        errors.append(np.abs([fit.parts.forecast(np.zeros((0, 1, 5)))[0], line] - truth[20:]))
    ours, of_the_line = np.mean(errors, axis=(0, 2))
    assert ours < of_the_line


def test_leaning_all_the_way_is_the_seasonal_naive_forecast():
    labels = noisy(np.full((3, 1), 50.0) * SEASON, 0.2)
    found = forecast(labels)[2].parts.leaning(12, np.ones(3)).forecast(np.zeros((0, 3, 12)))
    assert found == pytest.approx(labels[:, 60:72])
