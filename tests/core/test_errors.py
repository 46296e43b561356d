"""Robust errors, fixed effects, and what a smooth leaves to its neighbours."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

from fastr_spark import switches
from fastr_spark.errors import FormulaError
from fastr_spark.model.binding import read_formula
from tests.local import fit
from tests.peers import FROM_PYTHON, FROM_R, assert_agrees, fit_as, rows_of

WAGES = rows_of("wagepan")


def slope(model, name):
    return model.summary().coefficients.set_index("r_name").loc[name]


def named(model):
    return f"{model['formula']}, {model['errors']}"


@pytest.mark.parametrize("model", [m for m in FROM_R["models"] if m["by"] != "glmmTMB"], ids=named)
def test_coefficients_are_those_of_glm_and_sandwich(model):
    table = fit_as(model).summary().coefficients.set_index("r_name")
    assert_agrees(table.loc[model["name"]], model)


@pytest.mark.parametrize("model", FROM_PYTHON["fixed"], ids=named)
def test_fixed_effects_are_pyfixests(model):
    summary = fit_as(model).summary()
    assert summary.converged and not summary.warnings
    assert_agrees(summary.coefficients, model)
    if model["family"] == "gaussian":
        assert summary.coefficients["p"].tolist() == pytest.approx(model["p"], rel=0.02, abs=1e-9)


@pytest.mark.parametrize("replicated", [0, 1200])
@pytest.mark.parametrize("cluster", ["nr", "year", None])
def test_a_mixed_models_sandwich_is_the_dense_one(monkeypatch, cluster, replicated):
    monkeypatch.setattr(switches, "REPLICATED_WEIGHTS", replicated)
    rows = WAGES[:320]
    model = fit(rows, "lwage ~ union + educ + (1 | nr)", errors="robust", cluster=cluster)
    x, z = (
        np.column_stack([np.ones(320), rows[["union", "educ"]]]),
        np.kron(np.eye(40), np.ones((8, 1))),
    )
    noise, between = model.summary().scale ** 2, model.term("fac(nr)").sd ** 2
    precision = np.linalg.inv(noise * np.eye(320) + between * z @ z.T)
    influence = np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    errors = rows["lwage"].to_numpy() - (
        x @ influence @ rows["lwage"] if cluster == "nr" else model.predict(rows)
    )
    groups = pd.get_dummies(rows[cluster] if cluster else rows.index).to_numpy(float)
    scores, count = influence * errors @ groups, groups.shape[1]
    used = 3 if cluster == "nr" else model.summary().edf
    covariance = scores @ scores.T * count / (count - 1) * 319 / (320 - used)
    if cluster != "nr":
        covariance += between * influence @ z @ z.T @ influence.T
    assert model.summary().covariance.to_numpy() == pytest.approx(covariance, rel=2e-3, abs=1e-7)


@pytest.mark.parametrize("cluster", [None, "nr"])
def test_frequency_weights_give_the_errors_of_repeated_rows(cluster):
    rows, options = (
        WAGES[:400].assign(w=1 + np.arange(400) % 3),
        {"errors": "robust", "cluster": cluster},
    )
    weighted = fit(rows, "lwage ~ union + married | year", weight="w", **options)
    repeated = fit(
        rows.loc[rows.index.repeat(rows["w"])], "lwage ~ union + married | year", **options
    )
    assert slope(weighted, "union")["se"] == pytest.approx(slope(repeated, "union")["se"], rel=1e-4)


def test_a_share_with_its_trials_as_weights_is_one_observation():
    rows = rows_of("esoph").eval("n = ncases + ncontrols").eval("share = ncases / n")
    options = {"family": "binomial", "errors": "robust"}
    counts = fit(rows, "cbind(ncases, ncontrols) ~ agegp", **options)
    shares = fit(rows, "share ~ agegp", weight="n", **options)
    assert slope(shares, "agegp")["se"] == pytest.approx(slope(counts, "agegp")["se"], rel=1e-4)


def test_bands_and_tests_of_a_smooth_take_clustered_errors():
    """Rows that come four times each say no more than they do once."""
    random = np.random.default_rng(0)
    once = pd.DataFrame(random.normal(size=(400, 2)), columns=["x", "y"]).reset_index()
    once["y"] += 0.1 * once["x"]
    formula, copies = "y ~ s(x, k=5, fx=TRUE)", pd.concat([once] * 4)
    right, clustered = fit(once, formula, errors="robust"), fit(copies, formula, cluster="index")
    assert clustered.term("s(x)").test.p == pytest.approx(right.term("s(x)").test.p, rel=0.05)
    errors = [each.predictor(once).standard_error("mean") for each in (right, clustered)]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert fit(copies, formula).term("s(x)").test.p < right.term("s(x)").test.p / 3


def test_columns_that_fixed_effects_determine_are_left_out():
    model = fit(WAGES, "lwage ~ union + educ + exper | nr + year")
    assert "educ, exper: the fixed effects determine it" in model.summary().warnings[0]
    assert model.summary().coefficients["estimate"].isna().tolist() == [False, True, True]
    plain = fit(WAGES, "lwage ~ union + fe(nr) + fe(year)")
    assert slope(model, "union")[["estimate", "se"]].tolist() == pytest.approx(
        slope(plain, "union")[["estimate", "se"]].tolist(), rel=1e-4
    )
    assert (
        "straight line in s(exper)"
        in fit(WAGES, "lwage ~ s(exper) | nr + year").summary().warnings[0]
    )


def test_nested_fixed_effects_predict_as_contrasts_do_and_know_no_new_level():
    rows = WAGES[:400]
    absorbed, coded = (fit(rows, f"lwage ~ union {e}") for e in ("| nr + educ", "+ factor(nr)"))
    assert absorbed.predict(rows) == pytest.approx(coded.predict(rows), abs=1e-4)
    assert absorbed.summary().aic == pytest.approx(coded.summary().aic, abs=0.05)
    errors = [each.predictor(rows).standard_error("mean") for each in (absorbed, coded)]
    assert np.median(errors[0] / errors[1]) == pytest.approx(1, abs=0.1)
    assert np.isnan(absorbed.predict(rows.assign(nr=-1))).all()


def test_fixed_effects_of_few_binary_rows_get_a_warning():
    model = fit(WAGES[:800], "union ~ lwage | nr", family="bernoulli")
    assert "fe(nr) has 8 rows a level" in " ".join(model.summary().warnings)


@pytest.mark.parametrize("text", ["y ~ x | 1", "y ~ x | a | b", "y ~ x | a * b", "y ~ x || a"])
def test_other_uses_of_the_bar_are_refused(text):
    with pytest.raises(FormulaError, match="Fixed effects are keys|in brackets"):
        read_formula(text)


def confounded(seed=3):
    random = np.random.default_rng(seed)
    x = random.normal(size=300)
    z = 0.9 * x + 0.19**0.5 * random.normal(size=300)
    return pd.DataFrame({"x": x, "z": z, "y": 0.1 * x + random.normal(size=300)})


def test_a_smooth_keeps_its_line_unless_it_is_selected():
    rows = next(
        r for r in map(confounded, range(20)) if fit(r, "y ~ s(x) + z").term("s(x)").edf < 1.01
    )
    straight, smooth = (slope(fit(rows, f"y ~ {each} + z"), "z") for each in ("x", "s(x)"))
    assert smooth["estimate"] == pytest.approx(straight["estimate"], abs=0.02 * straight["se"])
    assert smooth["se"] == pytest.approx(straight["se"], rel=0.01)
    noise = rows.assign(x=np.tile([0.0, 1, 2, 3, 4], 60), y=np.repeat(rows["y"][:60].to_numpy(), 5))
    for formula, select in (
        ("y ~ s(x)", True),
        ("y ~ s(x, select=TRUE)", None),
        ('y ~ s(x, bs="cs", k=4)', None),
    ):
        assert fit(noise, formula, select=select).term("s(x)").edf < 0.05
    assert fit(noise, "y ~ s(x)").term("s(x)").edf == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("formula", "selected"),
    [
        ("s(x) + s(z) + ti(x, z)", [False, False, False]),
        ("x + s(x)", [True]),
        ("s(x) + s(x, by=f)", [False, True]),
        ("s(x, by=a) + s(x, by=b)", [False, False]),
        ("s(x) + te(x, z)", [False, True]),
        ("s(x) + fz(a, b)", [True]),
    ],
)
def test_a_line_that_another_term_has_is_still_shrunk(formula, selected):
    assert [term.select for term in read_formula(f"y ~ {formula}").terms if term.smooth] == selected


def test_a_long_tail_widens_the_errors_within_levels_but_not_their_variance():
    random, g = np.random.default_rng(0), np.arange(6000) % 40
    x, between = random.normal(size=6000), random.normal(size=40)[g]
    y = np.exp(random.normal(0, 1, 40)[g] + random.normal(0, 1.1, 6000))
    rows = pd.DataFrame({"x": x, "between": between, "g": g, "y": y})
    model = fit(rows, "y ~ x + between + (1 | g)", family="gamma")
    pearson = np.mean((y / model.predict(rows) - 1) ** 2)
    assert model.estimates.errors.dispersion > 1.5
    assert slope(model, "x")["se"] == pytest.approx((pearson / 6000) ** 0.5, rel=0.03)
    variance = model.term("fac(g)").sd ** 2 + pearson / 150
    assert slope(model, "between")["se"] == pytest.approx(
        (variance / 40) ** 0.5 / between.std(), rel=0.03
    )


def test_an_empty_cell_has_no_prediction_and_an_aliased_number_no_band():
    rows = rows_of("quine").assign(x=lambda t: t.index / 100.0, twice=lambda t: t.index / 50.0)
    is_empty = (rows["Age"] == "F0") & (rows["Eth"] == "A")
    cells = fit(rows[~is_empty], "Days ~ Age * Eth")
    assert np.array_equal(np.isnan(cells.predict(rows)), is_empty)
    numbers, other = fit(rows, "Days ~ x + twice").predictor, rows.assign(twice=-1.0)
    assert np.isfinite(numbers(rows).standard_error("mean")).all()
    assert np.isnan(numbers(other).standard_error("mean")).all()
    assert np.isfinite(numbers(other).distribution(None).mean).all()


def test_joint_tests_intervals_and_ratios_have_their_closed_forms():
    rows = rows_of("quine")
    large, small = (fit(rows, f"Days ~ Eth{each}").summary() for each in (" + Age", ""))
    f = (small.deviance - large.deviance) / 3 / large.scale**2
    test = large.anova.set_index("term").loc["Age"]
    assert test[["df", "statistic", "p"]].tolist() == pytest.approx(
        [3, 3 * f, stats.f.sf(f, 3, 141)], rel=1e-3
    )
    table = large.coefficients
    assert (table["upper"] - table["lower"]).tolist() == pytest.approx(
        (2 * stats.t.ppf(0.975, 141) * table["se"]).tolist()
    )
    assert large.ratios.empty

    births = rows_of("birthwt")
    cells = pd.crosstab(births["smoke"], births["low"]).to_numpy()
    odds, reach = (
        cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0],
        special.ndtri(0.975) * np.sum(1 / cells) ** 0.5,
    )
    (ratio,) = fit(births, "low ~ smoke", family="binomial").summary().ratios.itertuples()
    assert (ratio.kind, ratio.estimate, ratio.upper) == (
        "odds ratio",
        pytest.approx(odds, rel=1e-3),
        pytest.approx(odds * np.exp(reach), rel=1e-3),
    )


@pytest.mark.parametrize(("label", "family"), [("lwage", "gaussian"), ("union", "bernoulli")])
def test_r_squared_is_nakagawas(label, family):
    rows = WAGES[:1200]
    summary = fit(rows, f"{label} ~ exper + (1 + exper | nr)", family=family).summary()
    sds, correlation = (
        summary.terms["sd"].dropna().to_numpy(),
        summary.correlations["correlation"][0],
    )
    z = np.column_stack([np.ones(len(rows)), rows["exper"]]) * sds
    random = np.mean(z @ linalg.toeplitz([1, correlation]) * z) * 2
    fixed = np.var(rows["exper"] * summary.coefficients["estimate"][1])
    total = fixed + random + (summary.scale**2 if family == "gaussian" else np.pi**2 / 3)
    assert summary.r2 == pytest.approx(
        {"marginal": fixed / total, "conditional": (fixed + random) / total}, rel=1e-3
    )


def test_chances_that_reach_one_under_a_log_link_get_a_warning():
    x = np.linspace(0, 1, 400)
    rows = pd.DataFrame({"x": x, "y": 1.0 * (np.random.default_rng(0).random(400) < 1.5 * x)})
    assert "chances reach 1" in " ".join(
        fit(rows, "y ~ x", family="binomial(log)").summary().warnings
    )


def test_a_smooth_of_three_columns_finds_their_product():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(-1, 1, (2000, 3)), columns=list("abc"))
    truth = np.sin(2 * rows["a"]) * rows["b"] * rows["c"] ** 2
    model = fit(rows.assign(y=truth + random.normal(0, 0.1, 2000)), "y ~ te(a, b, c)")
    assert np.std(model.predict(rows) - truth) < 0.03


def test_a_surface_over_rows_on_a_thin_band_gets_no_warning_of_its_line():
    random = np.random.default_rng(0)
    t = random.random(1000)
    rows = pd.DataFrame({"a": t, "b": t**2 + random.normal(0, 0.02, 1000)})
    rows["y"] = random.normal(np.sin(150 * (rows["b"] - t**2) * t), 0.1)
    assert "straight line" not in " ".join(fit(rows, "y ~ te(a, b)").summary().warnings)
