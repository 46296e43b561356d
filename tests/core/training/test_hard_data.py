"""Thin data and hard numbers, under both solvers."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark.errors import DivergenceError
from fastr_spark.train.newton.safeguard import Safeguard
from fastr_spark.train.newton.solver import Newton
from fastr_spark.train.priors.smoothing import Smoother
from tests import awkward
from tests.local import fit, rmse
from tests.truth import EQUATION_4, ratings

DATA = ratings(1200, users=20, items=10)
ADDITIVE = "y ~ x + s(t) + fac(user) + vc(s(t), by=user)"


def near(solver, exact=1e-3, noisy=0.08):
    """Adam ends within its minibatch noise of an answer."""
    return exact if solver == "newton" else noisy


def test_a_constant_covariate_changes_nothing(solver):
    model = fit(DATA.assign(c=7.0), "y ~ x + c + s(c)", solver=solver)
    line = np.polyval(np.polyfit(DATA["x"], DATA["y"], 1), DATA["x"])
    assert rmse(model.predict(DATA.assign(c=9.0)), line) < near(solver)


def test_three_distinct_times_give_their_means(solver):
    data = DATA.assign(t=np.arange(1200) % 3, y=DATA["x"] * 0.1 + (np.arange(1200) % 3 == 1))
    means = data.groupby("t")["y"].transform("mean")
    assert rmse(fit(data, "y ~ s(t, k=10)", solver=solver).predict(data), means) < 0.02


def test_a_key_with_one_level(solver):
    data = DATA.assign(user=0, item=0)
    expected = fit(data, "y ~ x + s(t)").predict(data)
    assert rmse(fit(data, EQUATION_4, solver=solver).predict(data), expected) < 0.08


def test_every_level_seen_once(solver):
    model = fit(
        DATA.assign(user=np.arange(1200), item=np.arange(1200)),
        EQUATION_4,
        solver=solver,
        max_iter=30,
    )
    unseen = DATA.assign(user=-1, item=-1)
    assert rmse(model.predict(unseen), fit(DATA, "y ~ x + s(t)").predict(DATA)) < 0.25


@pytest.mark.parametrize(
    ("family", "value"),
    [
        ("gaussian", 3.5),
        ("gaussian", 0),
        ("poisson", 0),
        ("bernoulli", 1),
        ("gamma", 2),
        ("beta", 0.25),
    ],
)
def test_a_constant_label_is_predicted(solver, family, value):
    model = fit(DATA.assign(y=value), EQUATION_4, family=family, solver=solver, max_iter=15)
    assert model.predict(DATA) == pytest.approx(value, abs=0.02)


def test_collinear_columns(solver):
    data = DATA.assign(
        twice=2 * DATA["x"] + 1, kind=(DATA["user"] % 2).astype(str), odd=DATA["user"] % 2
    )
    expected = fit(data, "y ~ x + odd + s(t)").predict(data)
    found = fit(data, "y ~ x + twice + kind + odd + t + s(t)", solver=solver).predict(data)
    assert rmse(found, expected) < near(solver, 0.02)


@pytest.mark.parametrize("rows", [1, 3])
def test_a_handful_of_rows(solver, rows):
    found = fit(DATA[:rows], EQUATION_4, solver=solver, max_iter=20).predict(DATA[:rows])
    assert rmse(found, DATA["y"][:rows]) <= DATA["y"][:rows].std(ddof=0) + 0.01


def test_users_only_in_the_validation_rows_get_the_prior_mean(solver):
    model = fit(DATA, EQUATION_4, solver=solver, held_out=DATA["user"] == 3, max_iter=5)
    own = DATA[DATA["user"] == 3]
    assert np.array_equal(model.predict(own), model.predict(own.assign(user=-1)))


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_rescaling_a_gaussian_label_rescales_the_answer(solver, factor, shift):
    plain = fit(DATA, EQUATION_4, solver=solver, max_iter=8)
    scaled = fit(DATA.assign(y=DATA["y"] * factor + shift), EQUATION_4, solver=solver, max_iter=8)
    assert (scaled.predict(DATA) - shift) / factor == pytest.approx(plain.predict(DATA), abs=2e-3)
    assert scaled.term("fac(user)").sd / factor == pytest.approx(
        plain.term("fac(user)").sd, rel=1e-2
    )


@pytest.mark.parametrize("family", ["poisson", "negbin", "tweedie"])
def test_counts_that_mix_zero_and_a_million(solver, family):
    big = DATA["user"] % 2 == 1
    data = DATA.assign(y=np.random.default_rng(0).poisson(1e6, 1200) * big)
    found = fit(data, "y ~ x + fac(user)", family=family, solver=solver).predict(data)
    assert found[big] == pytest.approx(1e6, rel=near(solver, 1e-3, 0.03))
    assert found[~big].max() < 1


def test_separable_labels_stay_finite(solver):
    data = DATA.assign(y=(DATA["x"] > 0).astype(float))
    model = fit(data, ADDITIVE, family="bernoulli", solver=solver, max_iter=30)
    assert np.isfinite(model.estimates.arrays["weights"]).all()
    assert np.mean((model.predict(data) > 0.5) == data["y"]) > 0.97


def test_labels_without_noise_are_fitted_exactly():
    data = DATA.assign(y=DATA["x"] + DATA["user"] % 5 + DATA["item"] % 3)
    assert rmse(fit(data, "y ~ x + fac(user) + fac(item)").predict(data), data["y"]) < 1e-4


def test_a_weight_of_2_is_a_repeated_row_and_0_a_missing_one(solver):
    weights = np.arange(1200) % 3
    weights[[DATA["t"].idxmin(), DATA["t"].idxmax()]] = 1
    formula = EQUATION_4 if solver == "newton" else ADDITIVE
    weighted = fit(DATA.assign(w=weights), formula, weight="w", solver=solver, max_iter=30)
    repeated = fit(DATA.loc[DATA.index.repeat(weights)], formula, solver=solver, max_iter=30)
    assert rmse(weighted.predict(DATA), repeated.predict(DATA)) < near(solver)


def test_a_poisson_offset_equals_the_weighted_rate_model(solver):
    random = np.random.default_rng(0)
    exposure = random.uniform(0.5, 20, 1200)
    counts = random.poisson(exposure * np.exp(0.5 * DATA["mean"]))
    data = pd.concat([DATA, pd.DataFrame({"log": np.log(exposure), "exposure": exposure})], axis=1)
    offset = fit(data.assign(y=counts), ADDITIVE, family="poisson", offset="log", solver=solver)
    rates = fit(
        data.assign(y=counts / exposure),
        ADDITIVE,
        family="poisson",
        weight="exposure",
        solver=solver,
    )
    assert rmse(
        np.log(offset.predict(data, offset="log") / exposure), np.log(rates.predict(data))
    ) < near(solver)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gaussian", "log"),
        ("gamma", "inverse"),
        ("gamma", "identity"),
        ("poisson", "sqrt"),
        ("poisson", "identity"),
        ("bernoulli", "cloglog"),
    ],
)
def test_other_links_give_the_group_means(solver, family, link):
    random, group = np.random.default_rng(0), np.arange(1200) % 3
    y = (
        random.random(1200) < 0.2 + 0.2 * group
        if family == "bernoulli"
        else random.poisson(200 + 300 * group)
    )
    data = pd.DataFrame({"group": group.astype(str), "y": y.astype(float)})
    found = fit(data, "y ~ group", family=f"{family}(link={link})", solver=solver).predict(data)
    assert found == pytest.approx(data.groupby("group")["y"].transform("mean"), rel=near(solver))


def test_tweedies_power_does_not_creep_where_the_labels_lie_far_from_1():
    random = np.random.default_rng(0)
    x, exposure = random.random(3000), random.uniform(0.1, 1, 3000)
    root = np.sqrt(300 * np.exp(x))
    claims = random.poisson(root * exposure / 75)
    y = np.where(claims > 0, random.gamma(np.maximum(claims, 1), 75 * root / exposure), 0)
    rows = pd.DataFrame({"x": x, "y": y, "w": exposure})
    model = fit(rows, "y ~ x", family="tweedie", weight="w", precision=True)
    assert model.estimates.converged and model.sweeps < 10
    assert model.summary().parameters["power"] == pytest.approx(1.5, abs=0.05)


def test_an_update_that_does_harm_is_taken_back(monkeypatch):
    rows, formula = ratings(1000), "y ~ s(t) + fac(user)"
    expected, update, calls = fit(rows, formula), Smoother.update, []

    def erring(self, moments):
        update(self, moments)
        if self.name.startswith("fac") and len(calls) < 4 and not calls.append(1):
            self.prior.precisions *= 1e4 if len(calls) == 4 else 1

    monkeypatch.setattr(Smoother, "update", erring)
    verdicts, accepts = [], Safeguard.accepts
    monkeypatch.setattr(
        Safeguard, "accepts", lambda *given: verdicts.append(accepts(*given)) or verdicts[-1]
    )
    model = fit(rows, formula)
    assert verdicts[:5] == [True] * 4 + [False]
    assert model.predict(rows) == pytest.approx(expected.predict(rows), abs=2e-3)


AWKWARD = {
    "a level of Student's t lies far off": 102,
    "outliers make steps of gamma swing": 128,
    "Pearson's scale moves against the objective": 178,
    "the step of ar1 misleads": 200,
    "two penalties trade along a ridge": 257,
}


@pytest.mark.parametrize("trouble", AWKWARD)
def test_an_awkward_fit_converges(trouble):
    case = awkward.draw(AWKWARD[trouble])
    model = case.fit()
    assert model.estimates.converged and awkward.deviance_over_constants(case, model) < 0.5


def test_two_penalties_on_the_same_weights_stay_within_reach(monkeypatch):
    monkeypatch.setattr("fastr_spark.train.priors.smoothing._WIDEST_RATIO", 10.0)
    line = DATA.assign(y=50 * DATA["x"] + np.random.default_rng(0).normal(size=1200))
    smooth, null = fit(line, "y ~ trend(x)").estimates.precisions["trend(x)#0"]
    assert 1e-5 < smooth / null < 1e5


def test_a_fit_that_ends_worse_than_a_constant_is_an_error(monkeypatch):
    finish = Newton.finish

    def wrecking(self):
        found = finish(self)
        self.state.replicated[1] += 3
        return found

    monkeypatch.setattr(Newton, "finish", wrecking)
    with pytest.raises(DivergenceError, match="times the deviance of a constant"):
        fit(ratings(500), "y ~ x")


def test_an_unseen_level_has_the_mean_levels_implicit_features():
    """Users with many rows rate lower, so a user without any would be taken to rate highest."""
    random = np.random.default_rng(0)
    counts = random.integers(5, 40, 200)
    user = np.repeat(np.arange(200), counts)
    rows = pd.DataFrame({"user": user, "item": random.integers(100, size=len(user))})
    rows["y"] = random.normal(-np.log(counts[user]), 0.3)
    model = fit(rows, "y ~ fac(user) + fz(user, item, dim=2, implicit=True)", max_iter=15)
    found = model.predict(rows.assign(user=-1)).mean()
    assert found == pytest.approx(-np.log(counts).mean(), abs=0.1)
