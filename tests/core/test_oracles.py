"""The Newton solver against mgcv and lme4. `reference/make_reference.R` made their numbers."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark.reporting.curves import coefficients
from fastr_spark.train.levels import joining
from tests.local import REFERENCE, fit, reference, rmse

FACTS = pd.read_csv(REFERENCE / "facts.csv", index_col="name")["value"]
FIXED = (
    "~ near + kind + s(x, lam=3) + fac(a, lam=2) + fac(b, lam=5) + fac(a, b, lam=20)"
    " + vc(z, by=b, lam=4)"
)
FAMILIES = {
    "beta": "beta(scale=0.05)",
    "negbin": f"negbin(scale={1 / 3})",
    "tweedie": "tweedie(power=1.4)",
    "probit": "bernoulli(link=probit)",
}


@pytest.fixture(params=["small keys joined", "all keys sharded"])
def either_plan(request, monkeypatch):
    """Small data would never reach the code that millions of levels take."""
    if request.param == "all keys sharded":
        monkeypatch.setattr(joining, "joined_keys", lambda spec, rows: [])


@pytest.mark.parametrize("label", ["gaussian", "bernoulli", "poisson", "gamma", *FAMILIES])
def test_fixed_penalties_match_mgcv(label, either_plan):
    data = reference("fixed_penalties")
    model = fit(data, label + FIXED, family=FAMILIES.get(label, label))
    expected = data[f"fitted_{label}"]
    assert model.estimates.converged
    assert np.abs(model.predict(data) - expected).max() < 1e-3 * expected.std()


def test_scale_edf_and_errors_match_mgcv():
    data = reference("fixed_penalties")
    model = fit(data, "gaussian" + FIXED)
    assert model.predict(data, parameter="scale") == pytest.approx(FACTS["fixed.scale"], rel=1e-3)
    edf = sum(term.edf for term in model.estimates.terms.values())
    assert edf == pytest.approx(FACTS["fixed.edf"], rel=1e-3)
    # Errors of predictions leave out the covariances between keys.
    ratios = model.predictor(data).standard_error("mean") / data["se_gaussian"]
    assert 0.9 < ratios.median() < 1.1


@pytest.mark.parametrize(
    ("family", "sd_share", "slope_errors", "se_share"),
    [("gaussian", 0.03, 0.1, 0.1), ("bernoulli", 0.1, 0.3, 0.15)],
)
def test_estimated_variances_match_lme4(family, sd_share, slope_errors, se_share, either_plan):
    model = fit(reference("crossed"), f"{family} ~ x + between + fac(a) + fac(b)", family=family)
    assert model.estimates.converged
    for key in "ab":
        assert model.term(f"fac({key})").sd == pytest.approx(FACTS[f"{family}.sd.{key}"], sd_share)
    for number, found in enumerate(coefficients(model.spec, model.estimates), 1):
        se = FACTS[f"{family}.se{number}"]
        assert abs(found.estimate - FACTS[f"{family}.estimate{number}"]) < slope_errors * se
        assert found.se == pytest.approx(se, rel=se_share)


def test_location_and_scale_match_gaulss():
    data = reference("location_scale")
    model = fit(data, "y ~ s(x); scale ~ s(z)")
    assert rmse(model.predict(data), data["mean"]) < 0.01 * data["mean"].std()
    assert rmse(np.log(model.predict(data, parameter="scale")), np.log(data["scale"])) < 0.01
