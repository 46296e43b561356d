"""Where a covariate lies, what a weight means, and degenerate designs."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark.errors import DataError
from fastr_spark.reporting.curves import coefficients
from tests.local import fit, rmse

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(2, 600))


def said(model):
    return " ".join(model.estimates.cautions)


def least_squares(x, y, weights=1.0):
    root = np.sqrt(weights) + 0 * y
    x, y = np.column_stack([np.ones(len(y)), *x]) * root[:, None], y * root
    estimates, (squares,), *_ = np.linalg.lstsq(x, y, rcond=None)
    scale = np.sqrt(squares / (len(y) - x.shape[1]))
    return estimates, scale * np.linalg.norm(np.linalg.pinv(x), axis=1), scale


def table(model):
    return np.array(
        [(c.estimate, c.se) for c in coefficients(model.spec, model.estimates)], float
    ).T


@pytest.mark.parametrize("origin", [0, 30, 200, 2000, 1.7e9])
def test_a_random_slope_survives_a_far_origin(origin):
    patient, day = np.repeat(np.arange(50), 12), np.tile(np.arange(12.0) - 5.5, 50)
    truth = X[patient] + 0.2 * X[50 + patient] * day
    rows = pd.DataFrame({"patient": patient, "day": day + origin, "y": truth + 0.3 * NOISE})
    model = fit(rows, "y ~ day + fac(patient) + vc(day, by=patient)")
    # A line for each patient, without any shrinking, has 0.3 * sqrt(2 / 12).
    assert rmse(model.predict(rows), truth) < 1.1 * 0.3 * np.sqrt(2 / 12)


@pytest.mark.parametrize(
    "x", [np.exp(1.5 * X), np.append(np.abs(X[1:]), 1e7), np.append(np.abs(X[1:]), -999)]
)
def test_knots_follow_a_crowded_covariate(x):
    truth = np.log1p(5 * np.clip(x, 0, 200))
    rows = pd.DataFrame({"x": x, "y": truth + 0.1 * NOISE})
    assert rmse(fit(rows, "y ~ s(x)").predict(rows), truth) < 2 * 0.1 * np.sqrt(10 / 600)
    assert fit(rows, "y ~ s(x, lam=1)").spec.effects[1].basis.code == "ps"


@pytest.mark.parametrize(
    ("values", "period"),
    [(np.arange(1, 13), 12), (np.arange(24), 24), (np.arange(48) / 2, 24), (np.arange(25), 24)],
)
def test_a_cycle_of_steps_finds_its_period(values, period):
    rows = pd.DataFrame({"m": np.resize(values, 600)})
    truth = np.sin(2 * np.pi * rows["m"] / period)
    model = fit(rows.assign(y=truth + 0.1 * NOISE), "y ~ s(m, bs='cc')")
    assert model.spec.effects[1].basis.input.scale == period
    assert rmse(model.predict(rows), truth) < 0.02


@pytest.mark.parametrize(("k", "warns"), [(10, True), (40, False)])
def test_a_smooth_that_needs_more_functions_says_so(k, warns):
    rows = pd.DataFrame({"x": np.arange(600) / 600})
    model = fit(rows.assign(y=np.sin(35 * rows["x"]) + 0.5 * NOISE), f"y ~ s(x, k={k})")
    assert ("Raise its k" in said(model)) == warns


@pytest.mark.parametrize("size", [1e-6, 1, 1e5])
def test_precision_weights_are_those_of_weighted_least_squares(size):
    weights = size * np.exp(np.roll(X, 1))
    rows = pd.DataFrame({"x": X, "w": weights, "y": X + NOISE * np.sqrt(size / weights)})
    model = fit(rows, "y ~ x", weight="w", precision=True)
    assert table(model) == pytest.approx(
        np.array(least_squares([X], rows["y"].to_numpy(), weights)[:2]), rel=1e-4
    )


def test_aliased_columns_are_named_and_left_out():
    rows = pd.DataFrame({"x": X, "twice": 2 * X + 1, "same": 3.0, "one": "a", "y": 1 + X + NOISE})
    model = fit(rows, "y ~ x + same + twice + one")
    assert "estimated for same, twice, one" in said(model)
    assert np.isnan(table(model)[:, 2:]).all()
    assert table(model)[:, :2] == pytest.approx(
        np.array(least_squares([X], rows["y"].to_numpy())[:2]), rel=1e-4
    )


def test_nearly_collinear_columns_are_named_and_not_shrunk():
    near = X + 1e-3 * np.roll(X, 1)
    rows = pd.DataFrame({"x": X, "near": near, "z": np.roll(X, 2), "y": X + NOISE})
    model = fit(rows, "y ~ x + near + z")
    expected = least_squares([X, near, rows["z"]], rows["y"].to_numpy())
    assert "nearly collinear: x, near." in said(model)
    assert table(model)[1] == pytest.approx(expected[1], rel=1e-3)
    assert (np.abs(table(model)[0] - expected[0]) < 0.01 * expected[1]).all()


def test_separation_is_named():
    rows = pd.DataFrame({"kind": np.resize(list("abc"), 600), "y": 1.0 * (NOISE > 0)})
    rows.loc[rows["kind"] == "c", "y"] = 0
    assert "does not bound kind=c," in said(fit(rows, "y ~ kind", family="bernoulli"))


@pytest.mark.parametrize(("noise", "sweeps"), [(1e-6, 100), (0.3, 1)])
def test_the_scale_is_remls_when_tiny_and_after_one_sweep(noise, sweeps):
    rows = pd.DataFrame({"x": X, "y": X + noise * NOISE})[:20]
    model = fit(rows, "y ~ x", max_iter=sweeps)
    _, errors, scale = least_squares([rows["x"]], rows["y"].to_numpy())
    assert model.predict(rows, parameter="scale") == pytest.approx(scale, rel=0.03)
    assert table(model)[1] == pytest.approx(errors, rel=0.03)


def test_residuals_below_single_precision_are_flagged():
    assert "upper bounds" in said(fit(pd.DataFrame({"x": X, "y": X + 1e-10 * NOISE}), "y ~ x"))


def test_a_slope_does_not_centre_the_curves_of_its_values():
    year, t = 2015 + np.arange(600) % 8, RANDOM.random(600)
    truth = 1.5 * X[year - 2015] + np.sin(6 * t)
    rows = pd.DataFrame({"year": year, "t": t, "y": truth + 0.1 * NOISE})
    assert rmse(fit(rows, "y ~ year + vc(s(t), by=year)").predict(rows), truth) < 0.05


def test_a_split_that_leaves_one_side_empty(solver):
    rows = pd.DataFrame({"x": X, "y": X + NOISE})
    model = fit(rows, "y ~ x", solver=solver, held_out=np.zeros(600, bool), max_iter=3)
    assert "validationFraction" in said(model)
    with pytest.raises(DataError, match="validationFraction"):
        fit(rows, "y ~ x", solver=solver, held_out=np.ones(600, bool))
