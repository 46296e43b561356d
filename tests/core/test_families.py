import numpy as np
import pytest
from scipy import integrate, stats

from fastr_spark.errors import FaStRError
from fastr_spark.model.families import FAMILIES, choose_family
from fastr_spark.model.families.links import LINKS

CASES = {
    "gaussian": ({"mean": 0.4, "scale": 2.0}, stats.norm(0.4, 2)),
    "student_t": ({"mean": 0.4, "scale": 2.0, "df": 5.0}, stats.t(5, 0.4, 2)),
    "gamma": ({"mean": 3.0, "scale": 0.25}, stats.gamma(4, scale=0.75)),
    "beta": ({"mean": 0.3, "scale": 0.1}, stats.beta(3, 7)),
    "bernoulli": ({"mean": 0.3}, stats.bernoulli(0.3)),
    "binomial": ({"mean": 0.3}, stats.bernoulli(0.3)),
    "poisson": ({"mean": 7.5}, stats.poisson(7.5)),
    "negbin": ({"mean": 7.5, "scale": 0.25}, stats.nbinom(4, 4 / 11.5)),
    "tweedie": ({"mean": 2.0, "scale": 1.5, "power": 1.4}, None),
    "inflated_beta": ({"mean": 0.3, "scale": 0.1, "zero": 0.2, "one": 0.1}, None),
}


def case(name):
    values, law = CASES[name]
    return FAMILIES[name], {key: np.array(value) for key, value in values.items()}, law


@pytest.mark.parametrize("name", [name for name, (_, law) in CASES.items() if law])
def test_densities_and_quantiles_match_scipy(name):
    family, at, law = case(name)
    y = law.rvs(50, random_state=0).astype(float)
    expected = law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
    assert family.log_density(y, at) == pytest.approx(expected)
    for probability in (0.05, 0.5, 0.95):
        assert family.quantile(probability, at) == pytest.approx(law.ppf(probability))


@pytest.mark.parametrize(
    ("name", "ends", "top"), [("tweedie", [0], 60), ("inflated_beta", [0, 1], 1)]
)
def test_mixed_families_have_unit_mass_and_their_mean_and_quantiles(name, ends, top):
    family, at, _ = case(name)

    def density(y):
        return np.exp(family.log_density(np.array([y], float), at))[0]

    assert sum(map(density, ends)) + integrate.quad(density, 0, top)[0] == pytest.approx(
        1, abs=1e-4
    )
    mean = sum(y * density(y) for y in ends) + integrate.quad(lambda y: y * density(y), 0, top)[0]
    assert mean == pytest.approx(at["mean"], rel=1e-4)
    quantile = float(np.ravel(family.quantile(0.8, at))[0])
    assert density(0) + integrate.quad(density, 0, quantile)[0] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_scores_match_finite_differences_and_information_their_variance(name):
    family, at, _ = case(name)
    y = np.array([np.ravel(family.quantile(p, at))[0] for p in (np.arange(400) + 0.5) / 400])
    for parameter, value in at.items():
        score, information = family.score(parameter, y, at)
        above, below = (family.log_density(y, at | {parameter: value + h}) for h in (1e-6, -1e-6))
        assert score == pytest.approx((above - below) / 2e-6, rel=1e-3, abs=1e-4)
        approximate = parameter == "scale" and name in ("negbin", "tweedie")
        assert np.mean(information) == pytest.approx(
            np.mean(score**2), rel=0.35 if approximate else 0.12
        )
    assert family.deviance(y, at).min() > -1e-9


def test_deviances_have_their_closed_forms():
    y, mean = np.array([0.0, 1, 5]), np.array(2.0)
    assert FAMILIES["gaussian"].deviance(
        y, {"mean": mean, "scale": np.array(3.0)}
    ) == pytest.approx((y - 2) ** 2)
    expected = 2 * (y * np.log(np.maximum(y, 1e-300) / 2) - y + 2)
    assert FAMILIES["poisson"].deviance(y, {"mean": mean}) == pytest.approx(expected)


@pytest.mark.parametrize("name", LINKS)
def test_links_invert_and_know_their_slope(name):
    link, eta = LINKS[name], np.array([0.2, 0.9])
    assert link.forward(link.inverse(eta)) == pytest.approx(eta)
    slope = (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6
    assert link.slope(eta, link.inverse(eta)) + 0 * eta == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "link", "message"),
    [
        ("poison", None, "Did you mean 'poisson'"),
        ("gamma", "logit", "takes the links"),
        ("tweedie(power=3)", None, "must lie"),
    ],
)
def test_a_wrong_family_is_named(text, link, message):
    with pytest.raises(FaStRError, match=message):
        choose_family(text, link)
