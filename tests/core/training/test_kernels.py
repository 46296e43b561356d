import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg, stats

from fastr_spark import kernels, switches
from fastr_spark.formula.terms import Variable
from fastr_spark.kernels.compiler import CHECKS_BOUNDS
from fastr_spark.model.bases import b_splines
from fastr_spark.model.columns.inputs import Input
from fastr_spark.train.levels.global_system import GlobalPrior
from fastr_spark.train.likelihood import Corrections
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.routes import Route, distinct_codes
from fastr_spark.train.worker import prepare
from tests.local import fit, key_values, make_task, staged_inputs
from tests.truth import ratings

AXIS = Input(Variable("x"), "float")


def test_splines_are_scipys_and_hold_their_boundary_value():
    x, step = np.linspace(0, 1, 30), 1.002 / 5
    expected = interpolate.BSpline.design_matrix(x, -0.001 + step * np.arange(-3, 9), 3).toarray()
    spline = b_splines.BSpline(AXIS, 8)
    assert spline.dense({AXIS.name: x}) == pytest.approx(expected)
    assert spline.dense({AXIS.name: np.array([-5.0, 9.0])}) == pytest.approx(expected[[0, -1]])


def test_a_cyclic_spline_meets_itself():
    ends = b_splines.CyclicSpline(AXIS, 6).dense({AXIS.name: np.array([0, 1 - 1e-9, 1.0])})
    assert ends[1:] == pytest.approx(ends[[0, 0]], abs=1e-7)
    assert ends.sum(axis=1) == pytest.approx(1)


@given(st.lists(st.integers(0, 2**31 - 2) | st.integers(0, 5), max_size=200))
def test_deduplication_agrees_with_numpy(values):
    codes = np.array(values, np.int32)
    distinct, inverse = distinct_codes(codes, 2**31 - 1)
    assert np.array_equal(np.sort(distinct), np.unique(codes))
    assert np.array_equal(distinct[inverse], codes)


@pytest.mark.parametrize("width", [2, 15, 51])
def test_level_inverses_match_lapack_under_a_constraint(width):
    random = np.random.default_rng(width)
    z, diagonal, constraint = (
        random.normal(size=(3, 80, width)),
        random.random((3, width)),
        random.random(width),
    )
    gram, found = z.transpose(0, 2, 1) @ z, np.empty((3, width, width))
    bordered = linalg.block_diag(np.eye(width), 0.0)
    bordered[-1, :-1] = bordered[:-1, -1] = constraint
    kernels.invert_levels(gram, diagonal, bordered, found)
    free = linalg.null_space(constraint[None])
    for matrix, extra, inverse in zip(gram, diagonal, found, strict=True):
        expected = free @ np.linalg.inv(free.T @ (matrix + np.diag(extra + 1)) @ free) @ free.T
        assert inverse == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("users", [4, 150])
@pytest.mark.parametrize(
    ("bs", "dim"), [("ps", 1), ("ps", 3), ("ps", 6), ("ps", 20), ("cc", 3), ("cr", 1), ("cr", 6)]
)
def test_level_systems_match_dense_algebra(tmp_path, monkeypatch, bs, dim, users):
    """Ranks on both sides of what fits a vector. Levels with more rows than a tile, and levels
    with fewer rows than weights. A contrast of which each level meets a part."""
    monkeypatch.setattr(switches, "WOODBURY_LEVELS", 1)
    data = ratings(600, users=users, items=30)
    data.loc[:39, "user"] = 0
    data["kind"] = np.random.default_rng(0).integers(25, size=600).astype(str).astype(object)
    smooth = f"s(t, k=5, bs='{bs}'{', period=1' * (bs == 'cc')})"
    formula = f"y ~ x + kind + {smooth} + fac(user) + vc({smooth}, by=user)"
    formula += f" + vf({smooth}, by=(user, item), dim={dim})"
    task, indexes = make_task(data, formula, tmp_path, batch_size=97)
    newton, _ = prepare(task, Group(), str(tmp_path))
    state, own = newton.state, newton.passes[0]
    assert (own.levels.small is not None) == (users > 4)
    random, (users, items) = np.random.default_rng(dim), state.tables.values()
    prior, shared = newton.priors[users.block.name], GlobalPrior.of(state, newton.priors)
    items.rows[:] = random.random(items.rows.shape)
    users.weights[:] = prior.centred(random.normal(0, 0.1, users.weights.shape))
    state.replicated[:] = random.normal(0, 0.1, len(state.replicated))
    before, start = users.weights.astype(float), state.replicated.copy()
    unit, scale = task.spec.response.mean.unit, state.dispersion() ** 0.5
    tally = own.gather(True, Corrections())
    step = own.step(tally, shared, may_overshoot=False)

    inputs = staged_inputs(task.spec, data)
    x = np.hstack([side.effect.basis.dense(inputs) for side in task.spec.shared.sides])
    basis = users.block.sides[-1].effect.basis.dense(inputs)
    user, item = (
        indexes[n].get_indexer(key_values(data, t.block.key)) for n, t in state.tables.items()
    )
    spread = np.repeat(basis, dim, axis=1)
    z = np.hstack([np.ones((len(data), 1)), basis, spread * items.weights[item]])
    added = np.hstack([np.zeros((len(data), 6)), spread**2 * items.factor_variances[item]])
    label = (data["y"].to_numpy() - task.spec.response.mean.shift) / unit
    left, precision = label - x @ start - (z * before[user]).sum(axis=1), (unit / scale) ** 2
    assert tally.total_loss == pytest.approx(-stats.norm.logpdf(unit * left, 0, scale).sum())
    free, reduced = linalg.null_space(prior.constraints), precision * x.T @ x
    gradient, posterior = precision * x.T @ left, 0
    covariance, close = shared.posterior(own.reduced), {"rel": 1e-4, "abs": 1e-5}
    assert own.conditional == pytest.approx(reduced, rel=1e-4, abs=1e-3)
    for level, rows in enumerate(user == np.arange(len(before))[:, None]):
        diagonal = np.diag(added[rows].sum(axis=0) * own.levels.spread_share)
        penalty = precision * diagonal + prior.matrix()
        hessian, cross = precision * z[rows].T @ z[rows] + penalty, precision * x[rows].T @ z[rows]
        inverse = free @ np.linalg.inv(free.T @ hessian @ free) @ free.T
        alone = inverse @ (precision * z[rows].T @ left[rows] - penalty @ before[level])
        reduced, gradient = reduced - cross @ inverse @ cross.T, gradient - cross @ alone
        moved = before[level] + alone - inverse @ cross.T @ step.replicated
        wider = inverse + inverse @ cross.T @ covariance @ cross @ inverse
        posterior = posterior + linalg.block_diag(wider[:6, :6], inverse[6:, 6:])
        assert users.weights[level] == pytest.approx(moved, **close)
        assert users.factor_variances[level] == pytest.approx(np.diag(inverse)[6:], rel=1e-4)
        stored = np.stack([inverse[users.block.pairs], wider[users.block.pairs]])
        assert users.covariances[level] == pytest.approx(stored, **close)
    assert own.reduced == pytest.approx(reduced, rel=1e-4, abs=1e-3)
    assert own.gradient == pytest.approx(gradient, rel=1e-4, abs=1e-3)
    found = own.moments[users.block.name].posterior
    assert linalg.block_diag(found[:6, :6], found[6:, 6:]) == pytest.approx(posterior, **close)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("factors", ["", " + fz(user, item, dim=4)"])
def test_small_levels_give_the_fit_of_whole_inverses(monkeypatch, family, factors):
    data = ratings(1500, users=500, items=12)
    data["y"] = np.floor(np.exp(data["y"] - data["y"].mean())) if family == "poisson" else data["y"]
    formula = f"y ~ s(t) + (1 + x | user) + vc(s(t), by=user){factors}"
    whole = fit(data, formula, family=family, max_iter=6)
    monkeypatch.setattr(switches, "WOODBURY_LEVELS", 1)
    monkeypatch.setattr(switches, "SPILL_BYTES", 20_000)
    monkeypatch.setattr(switches, "COVARIANCE_BYTES", 0)
    small = fit(data, formula, family=family, max_iter=6)
    assert small.predict(data) == pytest.approx(whole.predict(data), abs=1e-4)
    errors = [each.predictor(data).standard_error("mean") for each in (small, whole)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
    marginal = [each.estimates.statistics.marginal or 0 for each in (small, whole)]
    assert marginal[0] == pytest.approx(marginal[1], rel=1e-5)


def test_the_kernels_are_the_predictor_and_its_gradient(tmp_path):
    """Without the kernels, the module runs the predictor's own code in torch, as on a GPU."""
    data = ratings(500).assign(third=np.arange(500) % 7)
    formula = "y ~ x + vc(s(t), by=user) + fz(user, item, third, dim=20)"
    formula += " + vf(s(t), by=(user, item)); scale ~ fac(item)"
    adam, _ = prepare(make_task(data, formula, tmp_path, solver="adam")[0], Group(), str(tmp_path))
    module, batch, random = adam.state, next(adam.problem.feed.batches()), np.random.default_rng(0)
    for weights in (module.replicated, *(table.rows for table in module.tables.values())):
        weights[:] = random.normal(0, 0.2, weights.shape)
    slopes, found = torch.from_numpy(random.normal(size=(2, 500))), []
    for compiled in (True, False):
        module.zero_grad()
        etas = torch.stack(list(module(batch, compiled).etas.values()))
        (etas * slopes).sum().backward()
        parts = [etas.detach(), *(each.grad.to_dense() for each in module.parameters())]
        found.append(np.concatenate([each.numpy().ravel() for each in parts]))
    assert np.abs(found[0]).max() > 1
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=1e-4)


def test_sums_by_level_take_any_memory_order_and_kernels_refuse_a_wrong_one():
    """Old SciPy returns its sparse products in Fortran's order."""
    rows, sums = np.asfortranarray(np.arange(6.0).reshape(3, 2)), np.zeros((3, 2))
    Route(np.arange(3, dtype=np.int32), 3, Group()).add(rows, sums)
    assert np.array_equal(sums, rows)
    with pytest.raises(Exception, match="C-contiguous"):
        kernels.add_rows(sums, np.arange(3), rows)


@pytest.mark.skipif(not CHECKS_BOUNDS, reason="`make test-ci` runs it with NUMBA_BOUNDSCHECK=1")
def test_the_bounds_checks_reach_flat_positions():
    with pytest.raises(IndexError):
        kernels.add_rows(np.zeros((3, 2)), np.array([3]), np.ones((1, 2)))
