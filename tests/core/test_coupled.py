"""Zero inflation, nbinom1 and the beta-binomial."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from fastr_spark.model.families import FAMILIES, INFLATED, choose_family
from fastr_spark.train.levels.joint.joint_pass import JointPass
from tests.local import fit, rmse
from tests.peers import FROM_R, assert_agrees, fit_as

COUNTS = np.arange(400.0)


def inflated(law):
    return 0.3 * (COUNTS == 0) + 0.7 * law.pmf(COUNTS)


CASES = {
    "nbinom1": (
        FAMILIES["nbinom1"],
        {"mean": 3.0, "scale": 2.0},
        stats.nbinom(1.5, 1 / 3).pmf(COUNTS),
    ),
    "betabinomial": (
        FAMILIES["betabinomial"],
        {"mean": 0.7, "scale": 0.1, "trials": 12.0},
        stats.betabinom(12, 7, 3).pmf(COUNTS[:13]),
    ),
    "poisson": (INFLATED["poisson"], {"mean": 3.0, "zero": 0.3}, inflated(stats.poisson(3))),
    "negbin": (
        INFLATED["negbin"],
        {"mean": 3.0, "scale": 0.5, "zero": 0.3},
        inflated(stats.nbinom(2, 0.4)),
    ),
    "inflated nbinom1": (
        INFLATED["nbinom1"],
        {"mean": 3.0, "scale": 2.0, "zero": 0.3},
        inflated(stats.nbinom(1.5, 1 / 3)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_family_is_its_distribution(name):
    family, values, chances = CASES[name]
    at, trials = {key: np.array([value]) for key, value in values.items()}, values.get("trials", 1)
    chances = chances[chances > 1e-14]
    counts = COUNTS[: len(chances)]
    y, orders = counts / trials, special.comb(trials, counts) if "trials" in at else 1
    assert orders * np.exp(trials * family.log_density(y, at)) == pytest.approx(chances)
    assert family.chances(y, at)[1] == pytest.approx(chances.cumsum())
    mean = chances @ y
    assert (family.expected(at), family.variance(at)) == pytest.approx(
        (mean, trials * chances @ (y - mean) ** 2)
    )
    for probability in (0.05, 0.5, 0.95):
        assert family.quantile(probability, at) == y[np.searchsorted(chances.cumsum(), probability)]

    scores, information = family.scores(y, at), family.information(at)
    for one, score in scores.items():
        above, below = (family.log_density(y, at | {one: at[one] + h}) for h in (1e-6, -1e-6))
        assert score == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-5)
    for (one, other), found in information.items():
        size = np.sqrt(information[one, one] * information[other, other])[0]
        assert found == pytest.approx(
            trials * chances @ (scores[one] * scores[other]), abs=0.2 * size
        )


@pytest.mark.parametrize(
    "model",
    [m for m in FROM_R["models"] if m["by"] == "glmmTMB"],
    ids=lambda m: f"{m['family']}, {m['formula']}",
)
def test_a_fit_is_glmmtmbs(model, monkeypatch):
    if max(model["se"]) > 3 and model["formula"].endswith("zero ~ mined"):
        # The rows hardly bound these zeros, so that Laplace's error shows: 3.6% of their own.
        monkeypatch.setattr(JointPass, "_suits_quadrature", lambda self: False)
    summary = fit_as(model).summary()
    table = summary.coefficients.set_index(["parameter", "r_name"])
    assert summary.converged and not summary.warnings
    assert_agrees(table.loc[list(zip(model["parameter"], model["name"], strict=True))], model)
    assert sorted(summary.terms["sd"].dropna()) == pytest.approx(model["sd"], rel=0.02, abs=0.01)
    assert summary.logLikelihood == pytest.approx(model["log_likelihood"][0], abs=0.2)


def counts(zero, excess, rows=4000):
    random = np.random.default_rng(0)
    x, g = random.random(rows), random.integers(20, size=rows)
    mean = np.exp(1 + np.sin(5 * x) + random.normal(0, 0.4, 20)[g])
    y = random.negative_binomial(mean / excess, 1 / (1 + excess)) * (random.random(rows) > zero * x)
    return pd.DataFrame({"x": x, "g": g, "y": y, "mean": mean * (1 - zero * x)})


@pytest.mark.parametrize("solver", ["newton", "adam"])
def test_smooths_and_levels_of_inflated_counts_are_recovered(solver):
    rows = counts(0.5, 1.0)
    model = fit(
        rows, "y ~ s(x) + fac(g); zero ~ s(x, k=5)", family="nbinom1", solver=solver, max_iter=40
    )
    assert rmse(model.predict(rows), rows["mean"]) < 0.15 * rows["mean"].std()
    assert model.summary().parameters["scale"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("formula", "family", "advice"),
    [
        ("y ~ x; zero ~ 1", "poisson", "Drop the formula for zero"),
        ("y ~ x", "nbinom1", "no overdispersion"),
    ],
)
def test_a_parameter_that_vanishes_gives_the_plain_model_and_advice(formula, family, advice):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.random(2000)})
    rows["y"] = random.binomial(8, 0.1 + 0.2 * rows["x"])
    summary, plain = (
        fit(rows, formula, family=family).summary(),
        fit(rows, "y ~ x", family="poisson").summary(),
    )
    assert summary.converged and advice in summary.warnings[0]
    assert_agrees(summary.coefficients[:2], plain.coefficients)


@pytest.mark.parametrize(
    ("text", "name", "link", "fixed"),
    [
        ("nbinom2", "negbin", "log", {}),
        ("nb(theta=2)", "negbin", "log", {"scale": 0.5}),
        ("negative.binomial(4)", "negbin", "log", {"scale": 0.25}),
        ('beta_family(link="probit")', "beta", "probit", {}),
        ("tweedie(var.power=1.5, link.power=0.5)", "tweedie", "sqrt", {"power": 1.5}),
        ("Tweedie(p=1.3)", "tweedie", "log", {"power": 1.3}),
        ("binomial(log)", "binomial", "log", {}),
        ("gamma", "gamma", "log", {}),
    ],
)
def test_rs_spellings_of_a_family(text, name, link, fixed):
    choice = choose_family(text)
    assert (choice.family.name, choice.link, choice.fixed, choice.cautions) == (
        name,
        link,
        fixed,
        (),
    )


@pytest.mark.parametrize("text", ["Gamma", "Gamma()", "tweedie(var.power=1.5)"])
def test_a_default_link_that_is_not_rs_is_announced(text):
    assert "log link" in choose_family(text).cautions[0]
    assert not choose_family(text, "log").cautions
