"""What the solvers promise, against known truths and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fastr_spark import switches
from fastr_spark.errors import DivergenceError, FaStRError
from fastr_spark.reporting.curves import Grid
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location
from fastr_spark.train import stopping, worker
from fastr_spark.train.adam.solver import Adam
from fastr_spark.train.newton.solver import Newton
from fastr_spark.train.parallel.group import Group
from tests.local import LocalFit, fit, make_task, rmse
from tests.truth import EQUATION_4, coverage, ratings

DATA = ratings()
TENTH = np.arange(len(DATA)) % 10 == 0


def test_both_solvers_reach_the_ridge_solution(solver):
    model = fit(
        DATA, "y ~ x + fac(user, lam=30) + fac(item, lam=200)", solver=solver, tol=1e-6, patience=8
    )
    design = np.column_stack(
        [np.ones(len(DATA)), DATA["x"], np.eye(60)[DATA["user"]], np.eye(30)[DATA["item"]]]
    )
    penalty = np.diag([0, 0, *[30] * 60, *[200] * 30])
    expected = design @ np.linalg.solve(design.T @ design + penalty, design.T @ DATA["y"])
    assert rmse(model.predict(DATA), expected) < (1e-5 if solver == "newton" else 0.01)


def test_equation_4_is_recovered(solver):
    assert rmse(fit(DATA, EQUATION_4, solver=solver).predict(DATA), DATA["mean"]) < 0.14


@pytest.mark.parametrize(
    ("term", "edf"), [("s(t, df=4)", 4), ("fac(user, df=20)", 20), ("vc(s(t), by=item, df=3)", 90)]
)
def test_df_fixes_the_degrees_of_freedom(term, edf):
    found = list(fit(DATA, f"y ~ {term}").estimates.terms.values())[-1]
    assert found.edf == pytest.approx(edf, rel=0.03)


def test_an_impossible_df_is_refused():
    with pytest.raises(FaStRError, match=r"df=30 is out of reach for s\(t\).* to 9 degrees"):
        fit(DATA, "y ~ s(t, df=30)")


def test_terms_without_signal_shrink_away_and_the_others_stay():
    random = np.random.default_rng(1)
    data = DATA.assign(noise=random.random(len(DATA)), other=random.integers(50, size=len(DATA)))
    idle = ["s(noise)", "fac(other)", "vc(s(noise), by=item)", "fz(other, item)"]
    model = fit(data, " + ".join([EQUATION_4, *idle]))
    assert max(model.term(name).variance for name in idle) < 5e-4
    assert model.term("fz(user, item)").variance > 0.1


def test_single_precision_changes_nothing(monkeypatch):
    double = fit(DATA, EQUATION_4, max_iter=10)
    monkeypatch.setattr(switches, "SINGLE_PRECISION_ROWS", 100)
    single = fit(DATA, EQUATION_4, max_iter=10)
    assert 0 < np.abs(single.predict(DATA) - double.predict(DATA)).max() < 1e-3
    errors = [each.predictor(DATA).standard_error("mean") for each in (single, double)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


def test_nearly_noiseless_labels_keep_double_precision(monkeypatch):
    data = DATA.assign(y=np.random.default_rng(0).normal(DATA["mean"], 1e-3))
    double = rmse(fit(data, EQUATION_4, max_iter=25).predict(data), data["mean"])
    monkeypatch.setattr(switches, "SINGLE_PRECISION_ROWS", 100)
    assert rmse(fit(data, EQUATION_4, max_iter=25).predict(data), data["mean"]) < 1.05 * double


def test_no_single_row_takes_more_than_a_sweep_of_patience():
    patience = [stopping.patience_for(rows) for rows in range(1, 10_000_000, 9973)]
    assert (patience[0], patience[-1]) == (6, 1) and set(np.diff(patience)) == {0, -1}


def test_the_schedule_of_large_data_is_shorter_and_as_good(monkeypatch):
    options = {"held_out": TENTH, "returns_held_out": True}
    small = fit(DATA, EQUATION_4, **options)
    monkeypatch.setattr(switches, "FULL_EFFORT_ROWS", 100)
    monkeypatch.setattr(switches, "SINGLE_PRECISION_ROWS", 100)
    large = fit(DATA, EQUATION_4, **options)
    assert large.estimates.converged and large.sweeps < small.sweeps
    assert large.estimates.history[-1].validation_loss is None  # The held-out rows have joined.
    errors = [rmse(each.predict(DATA), DATA["mean"]) for each in (large, small)]
    assert errors[0] < 1.05 * errors[1]


def test_a_higher_rank_does_not_overfit():
    train, test = DATA[~TENTH], DATA[TENTH]
    high = EQUATION_4.replace("dim=2", "dim=12").replace("dim=1)", "dim=3)")
    low, high = (rmse(fit(train, each).predict(test), test["y"]) for each in (EQUATION_4, high))
    assert high < low + 0.005


def test_smooths_and_level_curves_are_centred(solver):
    model = fit(DATA, "y ~ s(t) + fac(user) + vc(s(t), by=user)", solver=solver, max_iter=5)
    parts = model.predictor(DATA.assign(user=7)).contributions("mean")
    for name in ("s(t)", "vc(s(t), by=user)"):
        assert abs(parts[name].mean()) < 1e-4 < parts[name].std()


def test_level_curves_carry_the_level_when_no_fac_does():
    alone, beside = (
        fit(DATA, f"y ~ x + s(t) + vc(s(t), by=user){fac}") for fac in ("", " + fac(user)")
    )
    assert rmse(alone.predict(DATA), beside.predict(DATA)) < 0.005


@pytest.mark.slow
def test_the_product_penalty_straightens_the_pairs_curves(solver):
    def bends(options):
        formula = f"{EQUATION_4[:-1]}, penalty='product'{options})"
        model = fit(DATA, formula, solver=solver, max_iter=20)
        assert rmse(model.predict(DATA), DATA["mean"]) < 0.17
        return np.diff(model.estimates.arrays["pairs/vf(s(t), by=(user, item))"], n=2).std()

    assert bends(", lam=(1, 0.1)") < 0.3 * min(bends(", lam=(1, 0)"), bends(""))


def test_two_fits_report_the_same_factors():
    def factors(seed):
        model = fit(
            DATA,
            "y ~ x + s(t) + fac(user) + fac(item) + fz(user, item, dim=2)",
            seed=seed,
            tol=1e-7,
        )
        grid, found = Grid(model.spec, model.spec.effects[-1]), []
        for side in grid.sides:
            weights = unpack(
                model.tables[side.block]["weights"], model.spec.tables[side.block].width
            )
            found.append(
                grid.latent(side, weights, model.estimates.arrays[f"rotation/{side.name}"])[..., 0]
            )
        product = (found[0][DATA["user"]] * found[1][DATA["item"]]).sum(axis=1)
        assert product == pytest.approx(
            model.predictor(DATA).contributions("mean")["fz(user, item)"], abs=1e-5
        )
        return np.vstack(found)

    first = factors(1)
    assert first[:, 0].std() > first[:, 1].std()
    assert first == pytest.approx(factors(2), abs=0.02)


def test_bands_cover_the_truth():
    shares = pd.DataFrame([coverage("gaussian", seed) for seed in range(10)]).mean()
    assert shares[["level effects", "level curves"]].between(0.91, 0.98).all()
    # Twenty slopes and ten smooths are few; benchmarks/coverage.py has the narrow limits.
    assert (shares[["slopes", "global smooth"]] > 0.84).all()


def test_predictive_intervals_cover_held_out_rows():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"t": random.random(12000), "user": random.integers(100, size=12000)})
    a, b = random.normal(size=(2, 100))[:, data["user"]]
    data["y"] = random.normal(np.sin(5 * data["t"]) + a, np.exp(np.cos(4 * data["t"]) + 0.3 * b))
    model, test = fit(data[:8000], "y ~ s(t) + fac(user); scale ~ s(t) + fac(user)"), data[8000:]
    at = model.predictor(test).distribution(None).values
    low, high = (model.spec.response.family.quantile(p, at) for p in (0.05, 0.95))
    assert 0.88 < test["y"].between(low, high).mean() < 0.92


def test_implicit_feedback_learns_from_who_met_whom(solver):
    random = np.random.default_rng(0)
    user = np.repeat(np.arange(1200), 6)
    camp = np.where(random.random(len(user)) < 0.9, user % 2, 1 - user % 2)
    data = pd.DataFrame({"user": user, "item": 2 * random.integers(20, size=len(user)) + camp})
    data["mean"] = user % 2 - 0.5
    data["y"] = random.normal(data["mean"], 2)
    formula, held_out = (
        "y ~ fac(user) + fz(user, item, dim=2, implicit={})",
        random.random(len(user)) < 0.1,
    )
    plain, implicit = (
        fit(data, formula.format(on), solver=solver, held_out=held_out, max_iter=20).predict(data)
        for on in (False, True)
    )
    assert rmse(implicit, data["mean"]) < 0.8 * rmse(plain, data["mean"])


def test_attributes_predict_unseen_levels(solver):
    random = np.random.default_rng(0)
    user, item = random.integers(40, size=8000), random.integers(200, size=8000)
    data = pd.DataFrame(
        {"user": user, "item": item, "genre": np.array(list("abc"))[item % 3], "age": item // 3 % 5}
    )
    data["mean"] = random.normal(size=(40, 3))[user, item % 3] + 0.3 * data["age"]
    data["y"] = random.normal(data["mean"], 0.5)
    formula = "y ~ fac(user) + fac(item) + fz(user, item, dim=3, attributes=item(genre, age))"
    model, new = fit(data[item < 180], formula, solver=solver, max_iter=30), data[item >= 180]
    assert rmse(model.predict(new), new["mean"]) < 0.3 * new["mean"].std()


def test_adam_stops_early_and_restores_its_best_epoch():
    data = DATA[:1500].assign(y=np.random.default_rng(0).normal(size=1500))
    options = {"solver": "adam", "held_out": TENTH[:1500], "family": "gaussian(scale=1)"}
    model = fit(data, "y ~ fz(user, item, lam=0.001)", **options)
    losses = [each.validation_loss for each in model.estimates.history]
    assert model.estimates.converged and min(losses) < losses[-1] - 0.01
    squares = rmse(model.predict(data[TENTH[:1500]]), data["y"][TENTH[:1500]]) ** 2
    assert (squares + np.log(2 * np.pi)) / 2 == pytest.approx(min(losses), abs=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_a_diverging_fit_says_so(family):
    with pytest.raises(DivergenceError, match="Lower stepSize"):
        fit(ratings(family=family), EQUATION_4, family=family, solver="adam", step_size=1e3)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_resumed_fit_equals_an_unbroken_one(solver, damaged, tmp_path, monkeypatch):
    options = {
        "solver": solver,
        "max_iter": 8,
        "held_out": TENTH,
        "returns_held_out": solver == "newton",
    }
    task, indexes = make_task(DATA, EQUATION_4, tmp_path, **options)
    task = replace(task, checkpoints=Location.of(tmp_path / "checkpoints"))
    kind = Newton if solver == "newton" else Adam
    iterate = kind.iterate
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            kind, "iterate", lambda self, number: iterate(self, number) if number < 5 else 1 / 0
        )
        worker.train(task, Group())
    for file in (tmp_path / "checkpoints").glob("*.npz") if damaged else ():
        file.write_bytes(file.read_bytes()[:500])
    resumed = LocalFit.read(task, indexes, worker.train(task, Group()))
    assert (resumed.estimates.resumed_from == 0) == damaged
    assert resumed.predict(DATA) == pytest.approx(
        fit(DATA, EQUATION_4, **options).predict(DATA), abs=1e-5
    )
