"""The filters' covariates, on series whose truth is known."""

import numpy as np
import pytest

from fastr_spark.kernels import series as kernels
from fastr_spark.ml.forecasting.strays import find_strays
from fastr_spark.train.series.covariates.choice import form_of_number
from fastr_spark.train.series.covariates.forms import Categories, Slope
from tests.core.test_filters import SEASON, TIMES, forecast, miss, noisy


def number(values, labels, column=0):
    past = values[:, :72]
    ends = np.array([past.min(), past[past > 0].min(initial=np.inf), past.max()])
    return form_of_number(column, past, labels[:, :72], ends)


def test_the_level_is_integrated_out_as_dense_algebra_does_it():
    random, (times, span, walk) = np.random.default_rng(0), (12, 3, 0.4)
    places, amounts = random.integers(0, 4, (2, 1, times)), random.normal(size=(2, 1, times))
    weights, design = random.uniform(0.5, 2, (1, times)), np.zeros((times, 4))
    np.add.at(design, (np.arange(times), places[:, 0]), amounts[:, 0])
    level, steps = np.eye(4).repeat(span, axis=0), np.diff(np.eye(4), axis=0)
    precision = level.T * weights @ level + steps.T @ steps / walk
    between = level.T * weights @ design
    products, spans, determinants = np.zeros((1, 4, 4)), np.zeros((1, 4, 4)), np.zeros(1)
    kernels.add_walk_products(
        places, amounts, weights, span, np.array([walk]), products, spans, determinants
    )
    left = design.T * weights @ design - between.T @ np.linalg.solve(precision, between)
    assert products[0] - spans[0].T @ spans[0] == pytest.approx(left)
    assert determinants[0] == pytest.approx(np.linalg.slogdet(precision)[1] + 3 * np.log(walk))


@pytest.mark.parametrize("multiplies", [True, False])
def test_correlated_covariates_get_their_effects(multiplies):
    random = np.random.default_rng(0)
    offer = random.choice(3, (10, 84), p=[0.7, 0.2, 0.1])
    price = random.normal(-1.0 * (offer > 0), 0.7)
    effect = np.array([0, 0.5, -0.3])[offer] - 0.2 * price
    truth = 10 * SEASON * np.exp(effect) if multiplies else SEASON - 1 + effect
    labels = truth + random.normal(0, 0.02 * np.abs(truth).mean(), truth.shape)
    forms = number(price, labels), Categories(1, 3)
    fit = forecast(labels, [price, offer], multiplies=multiplies, forms=forms)[2]
    slopes = fit.readings.figures[:, :, 1] * (1 if multiplies else fit.parts.size)
    assert slopes.mean(axis=0) == pytest.approx([-0.2, 0.5, -0.3], abs=0.02)


def test_the_bands_of_elasticities_and_uplifts_hold_their_rate():
    inside = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        elasticity, uplift = random.normal(-2, 0.4, (60, 1)), random.normal(0.3, 0.1, (60, 1))
        offer = 1.0 * (random.random((60, 84)) < 0.2)
        price = random.uniform(2, 9, (60, 1)) * np.exp(random.normal(-0.1 * offer, 0.1))
        level = random.normal(0, 0.03, (60, 84)).cumsum(axis=1)
        labels = noisy(
            1e4 * SEASON * price**elasticity * np.exp(level + uplift * offer), 0.15, seed + 9
        )
        forms = number(price, labels), Slope(1)
        figures = forecast(labels, [price, offer], forms=forms)[2].readings.figures
        inside.append(
            np.abs(figures[:, :, 1] - np.hstack([elasticity, uplift])) < 1.96 * figures[:, :, 2]
        )
    assert np.mean(inside, axis=(0, 1)) == pytest.approx([0.95, 0.95], abs=0.035)


def test_load_rises_with_both_heat_and_cold():
    degrees = np.random.default_rng(0).uniform(-5, 35, (3, 84))
    truth = 100 * np.exp(0.002 * (degrees - 18) ** 2)
    labels = noisy(truth, 0.02)
    assert (
        miss(forecast(labels, [degrees], forms=(number(degrees, labels),))[0], truth).max() < 0.03
    )


def test_a_price_of_zero_before_a_launch_is_no_bargain():
    price = np.random.default_rng(0).normal(1400, 20, (12, 84))
    truth = np.full((12, 84), 60.0) * SEASON
    price[:3, :67] = truth[:3, :67] = 0
    labels = noisy(truth, 0.1)
    assert miss(forecast(labels, [price], forms=(number(price, labels),))[0], truth).max() < 0.15


def test_a_stock_out_at_the_end_is_no_series_that_stopped():
    is_out = np.zeros((8, 84))
    is_out[:, 20:24] = is_out[:4, 62:72] = is_out[0, 80] = 1
    truth = 50 * SEASON * (1 - is_out)
    found, _, fit = forecast(noisy(truth), [is_out], forms=(Slope(0),))
    assert miss(found, truth).max() < 0.05 and found[0, 8] < 1e-3
    assert np.expm1(fit.readings.figures[:, 0, 1]) == pytest.approx(-np.ones(8))


@pytest.mark.parametrize("kind", ["noise", "hardly varies", "constant", "trend"])
def test_a_useless_covariate_does_no_harm(kind):
    truth, harms = np.full((8, 84), 100.0) * SEASON, []
    for seed in range(8):
        random, labels = np.random.default_rng(100 + seed), noisy(truth, 0.1, seed)
        values = {
            "noise": random.normal(size=(8, 84)),
            "hardly varies": np.where(
                TIMES >= 72, 65.9, 49.9 - 0.1 * (random.random((8, 84)) < 0.03)
            ),
            "constant": np.where(TIMES >= 72, 1500.0, np.full((8, 84), 1400.0)),
            "trend": TIMES + random.normal(100, 0.1, (8, 84)),
        }[kind]
        found, _, fit = forecast(labels, [values], forms=(number(values, labels),))
        harms.append(miss(found, truth).mean() - miss(forecast(labels)[0], truth).mean())
    assert np.mean(harms) < 0.01
    assert np.isnan(fit.readings.figures[:, 0, 1]).all() == (kind == "constant")


@pytest.mark.parametrize(
    ("extra", "rows", "kept", "warns"),
    [
        ([3400], 1, 200, True),
        ([-19000], 2, 200, True),
        ([205], 1, 201, True),
        ([200], 1, 201, False),
        ([260], 30, 201, False),
    ],
)
def test_only_few_rows_far_from_the_others_are_stray(extra, rows, kept, warns):
    times = np.sort([*range(200), *extra]) + 19000.0
    found = find_strays(times, np.where(times == extra[0] + 19000, rows, 30), "date")
    assert found.is_kept.sum() == kept and bool(found.cautions) == warns
    assert found.is_kept[times != extra[0] + 19000].all()
