"""Several keys, and little information a level: against lme4, closed forms and invariances."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

from fastr_spark import switches
from fastr_spark.reporting.curves import coefficients
from fastr_spark.storage.cells import unpack
from fastr_spark.train.levels import joining
from fastr_spark.train.levels.joint import equations, joint_pass, krylov, scratch, sizes
from fastr_spark.train.parallel.group import Group
from tests.designs import differences, draw
from tests.local import fit, key_values, reference, staged_inputs
from tests.truth import ratings

PEERS = reference("designs")


@pytest.fixture(autouse=True)
def all_keys_sharded(monkeypatch):
    monkeypatch.setattr(joining, "joined_keys", lambda spec, rows: [])


def assert_agrees(seed):
    design = draw(seed)
    model = fit(design.rows, design.formula, family=design.our_family)
    found = differences(model, PEERS[PEERS["seed"] == seed])
    assert model.estimates.converged and not model.estimates.cautions
    assert found["sd"] < 0.05 and found["estimate"] < 0.1 and found["se"] < 0.05, found


@pytest.mark.parametrize("seed", PEERS["seed"].unique())
def test_random_designs_agree_with_lme4_and_mgcv(seed):
    assert_agrees(seed)


@pytest.mark.parametrize("seed", [4, 10, 41])
def test_so_do_keys_among_the_replicated_weights(seed, monkeypatch):
    monkeypatch.setattr(joining, "joined_keys", joining.affordable_keys)
    assert_agrees(seed)


def test_so_do_many_segments_and_panels_on_disk(monkeypatch):
    monkeypatch.setattr(switches, "SCRATCH_BYTES", 0)
    monkeypatch.setattr(scratch, "_FILE_BYTES", 50_000)
    monkeypatch.setattr(sizes, "SEGMENT_NUMBERS", 0)
    monkeypatch.setattr(sizes, "_PANEL_NUMBERS", 0)
    monkeypatch.setattr(equations, "MOST_PROBES", 32)
    assert_agrees(6)


def dense_covariance(model, rows):
    """Of all weights, from the whole design matrix; and that matrix."""
    spec, inputs, designs, priors = model.spec, staged_inputs(model.spec, rows), [], []
    for block in (spec.shared, *spec.tables.values()):
        x = np.hstack([side.effect.basis.dense(inputs) for side in block.sides])
        if block.index:
            codes = model.indexes[block.name].get_indexer(key_values(rows, block.key))
            x = (np.eye(block.levels)[codes][:, :, None] * x[:, None]).reshape(len(rows), -1)
        designs.append(x)
        own = [model.estimates.precisions[side.name] or (0,) for side in block.sides]
        priors += [each[0] for each in own] * block.levels
    x = np.hstack(designs)
    precision = (spec.response.mean.unit / model.predict(rows, parameter="scale")) ** 2
    return linalg.inv(precision * x.T @ x + np.diag(priors)), x


@pytest.mark.parametrize(("seed", "share"), [(2, 1e-3), (3, 0.15), (13, 0.15), (6, 0.15)])
def test_level_variances_are_the_dense_inverses(seed, share):
    """Exactly for nested keys. For others within the noise of the draws, with no bias."""
    design = draw(seed)
    rows = design.rows.assign(y=np.random.default_rng(0).normal(design.rows["y"].clip(-3, 3), 0.3))
    model = fit(rows, design.formula + " + vc(between, by=b)" * (seed == 2))
    covariance, x = dense_covariance(model, rows)
    expected, found = np.diag(covariance)[model.spec.shared.width :], []
    for name, block in model.spec.tables.items():
        pairs = unpack(model.tables[name]["covariances"], 2 * len(block.pairs[0]))
        found += [*pairs[:, len(block.pairs[0]) + np.diag(block.pair_positions)].ravel()]
    assert found == pytest.approx(expected, rel=share)
    assert np.mean(found / expected) == pytest.approx(1, abs=0.005)
    shared = slice(model.spec.shared.width)
    assert model.estimates.arrays["covariance"] == pytest.approx(
        covariance[shared, shared], rel=2e-3, abs=1e-7
    )
    if seed == 2:
        errors = model.spec.response.mean.unit * np.sqrt(((x @ covariance) * x).sum(axis=1))
        assert np.median(model.predictor(rows).standard_error("mean") / errors) == pytest.approx(
            1, abs=0.05
        )


def test_lanczos_draws_have_the_inverse_as_covariance(tmp_path):
    random = np.random.default_rng(0)
    root, scales = random.normal(size=(12, 30)), random.uniform(1, 5, (12, 1))
    solver = krylov.Krylov(lambda x: root @ root.T @ x, lambda x: x / scales, Group())
    draws = solver.draw(np.diag(np.sqrt(scales[:, 0])), 1e-9, tmp_path)
    assert draws @ draws.T == pytest.approx(np.linalg.inv(root @ root.T), abs=1e-8)


@pytest.mark.parametrize("family", ["gamma", "negbin", "poisson(link=sqrt)"])
def test_one_key_maximises_the_integrated_likelihood(family):
    """SciPy's densities, summed over a fine grid of the level effect, and a general optimiser."""
    random, level = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    effect, grid = random.normal(0, 0.7, 200)[level], np.linspace(-6, 6, 121)
    densities = {
        "gamma": lambda eta, s: stats.gamma(1 / s, scale=s * np.exp(eta)),
        "negbin": lambda eta, s: stats.nbinom(1 / s, 1 / (1 + s * np.exp(eta))),
        "poisson(link=sqrt)": lambda eta, s: stats.poisson((3 + eta / 2) ** 2),
    }
    y = densities[family](effect, 0.6).rvs(random_state=random)

    def loss(values):
        at = densities[family](values[0] + values[1] * grid[:, None], np.exp(values[2]))
        logs = (at.logpdf(y) if family == "gamma" else at.logpmf(y)).reshape(len(grid), -1, 3)
        return -np.log(
            integrate.trapezoid(np.exp(logs.sum(axis=2)).T * stats.norm.pdf(grid), grid)
        ).sum()

    mean, sd, _ = optimize.minimize(loss, [0, 0.5, -0.5]).x
    mean, sd = (3 + mean / 2, sd / 2) if "sqrt" in family else (mean, sd)
    model = fit(pd.DataFrame({"level": level, "y": y}), "y ~ fac(level)", family=family)
    (intercept,) = coefficients(model.spec, model.estimates)
    assert model.term("fac(level)").sd == pytest.approx(abs(sd), rel=0.01)
    assert abs(intercept.estimate - mean) < 0.05 * intercept.se


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 8, 13])
def test_units_names_and_order_move_no_prediction(seed):
    design, random = draw(seed), np.random.default_rng(seed)
    rows = design.rows.assign(x=3e4 - 250 * design.rows["x"])
    for key in set("abc") & set(rows):
        rows[key] = random.permutation(rows[key].max() + 1)[rows[key]]
    if "w" in rows:
        rows["w"] = 1e6 + rows["w"] / 7
    first = fit(design.rows, design.formula, family=design.our_family).predict(design.rows)
    second = fit(rows.sample(frac=1, random_state=0), design.formula, family=design.our_family)
    # The draws for crossed keys follow the levels' codes, which follow their names.
    share = 5e-3 if design.structure in ("crossed", "partly nested") else 5e-4
    assert np.abs(second.predict(rows) - first).max() < share * first.std()


def test_a_key_nested_in_one_with_factors_is_flagged():
    rows = draw(1).rows.assign(item=lambda rows: rows.index % 7)
    model = fit(rows, "y ~ fac(a) + fac(b) + fz(a, item, dim=1)", max_iter=3)
    assert "b is nested in a" in " ".join(model.estimates.cautions)


def test_crossed_keys_beside_factors_keep_the_errors_of_a_precise_solve(monkeypatch):
    monkeypatch.setattr(switches, "REPLICATED_WEIGHTS", 0)
    rows = ratings(3000).assign(day=np.arange(3000) // 20, room=np.arange(3000) * 7 % 130)
    rows["y"] += np.sin(rows["day"]) + np.cos(rows["room"])
    formula = "y ~ x + s(t) + fac(day) + fac(room) + fz(user, item, dim=2)"
    quick = fit(rows, formula).summary().coefficients
    monkeypatch.setattr(joint_pass, "precision_for", lambda *given: joint_pass.EXACT)
    precise = fit(rows, formula).summary().coefficients
    assert np.all(np.abs(quick["estimate"] - precise["estimate"]) < 0.05 * precise["se"])
    assert quick["se"].tolist() == pytest.approx(precise["se"].tolist(), rel=0.02)
