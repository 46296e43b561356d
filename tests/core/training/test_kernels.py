import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg

from fastr_spark import kernels
from fastr_spark.formula.terms import Variable
from fastr_spark.model.bases import b_splines
from fastr_spark.model.columns.inputs import Input
from fastr_spark.train.likelihood import Corrections
from fastr_spark.train.parallel.group import Group
from fastr_spark.train.parallel.routes import distinct_codes
from fastr_spark.train.worker import prepare
from tests.local import key_values, make_task, staged_inputs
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


@pytest.mark.parametrize("bs", ["ps", "cc", "cr"])
@pytest.mark.parametrize("dim", [1, 3, 6, 20])
def test_level_systems_match_dense_algebra(tmp_path, bs, dim):
    """Ranks on both sides of what fits a vector, and levels with more rows than a tile."""
    data = ratings(600, users=4, items=30)
    smooth = f"s(t, k=5, bs='{bs}'{', period=1' * (bs == 'cc')})"
    formula = f"y ~ x + {smooth} + fac(user) + vc({smooth}, by=user)"
    formula += f" + vf({smooth}, by=(user, item), dim={dim})"
    task, indexes = make_task(data, formula, tmp_path)
    newton, _ = prepare(task, Group(), str(tmp_path))
    state, own = newton.state, newton.passes[0]
    random, (users, items) = np.random.default_rng(dim), state.tables.values()
    items.rows[:] = random.random(items.rows.shape)
    own.gather(True, Corrections())

    inputs = staged_inputs(task.spec, data)
    x = np.hstack([side.effect.basis.dense(inputs) for side in task.spec.shared.sides])
    basis = users.block.sides[-1].effect.basis.dense(inputs)
    user, item = (
        indexes[n].get_indexer(key_values(data, t.block.key)) for n, t in state.tables.items()
    )
    spread = np.repeat(basis, dim, axis=1)
    z = np.hstack([np.ones((len(data), 1)), basis, spread * items.weights[item]])
    added = np.hstack([np.zeros((len(data), 6)), spread**2 * items.factor_variances[item]])
    precision = task.spec.response.mean.unit**2 / state.dispersion()
    prior = newton.priors[users.block.name]
    free, reduced = linalg.null_space(prior.constraints), precision * x.T @ x
    assert own.conditional == pytest.approx(reduced, rel=1e-4, abs=1e-3)
    for level, rows in enumerate(user == np.arange(4)[:, None]):
        diagonal = np.diag(added[rows].sum(axis=0) * own.levels.spread_share)
        hessian = precision * (z[rows].T @ z[rows] + diagonal) + prior.matrix()
        inverse = free @ np.linalg.inv(free.T @ hessian @ free) @ free.T
        assert users.factor_variances[level] == pytest.approx(np.diag(inverse)[6:], rel=1e-4)
        reduced = reduced - precision**2 * x[rows].T @ z[rows] @ inverse @ z[rows].T @ x[rows]
    assert own.reduced == pytest.approx(reduced, rel=1e-4, abs=1e-3)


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
