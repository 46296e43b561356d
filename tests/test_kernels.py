import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg

from fastr_spark.spec import bases
from fastr_spark.spec.inputs import Input
from fastr_spark.spec.terms import Variable
from fastr_spark.train import kernels
from fastr_spark.train.design import Lookup
from fastr_spark.train.group import Group
from fastr_spark.train.likelihood import Tally
from fastr_spark.train.sharding import distinct_codes
from fastr_spark.train.worker import prepare
from tests.local import make_task
from tests.truth import ratings

AXIS = Input(Variable("x"), "float")


def test_splines_are_scipys_and_hold_their_boundary_value():
    x, step = np.linspace(0, 1, 30), 1.002 / 5
    expected = interpolate.BSpline.design_matrix(x, -0.001 + step * np.arange(-3, 9), 3).toarray()
    spline = bases.Spline(AXIS, 8)
    assert spline.dense({AXIS.name: x}) == pytest.approx(expected)
    assert spline.dense({AXIS.name: np.array([-5.0, 9.0])}) == pytest.approx(expected[[0, -1]])


def test_a_cyclic_spline_meets_itself():
    ends = bases.CyclicSpline(AXIS, 6).dense({AXIS.name: np.array([0, 1 - 1e-9, 1.0])})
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


def test_the_compiled_gradient_is_torchs(tmp_path, monkeypatch):
    """The torch pass is also the one that a GPU would run."""
    data = ratings(500).assign(third=np.arange(500) % 7)
    formula = "y ~ x + vc(s(t), by=user) + fz(user, item, third, dim=20)"
    formula += " + vf(s(t), by=(user, item)); scale ~ fac(item)"
    adam, _ = prepare(make_task(data, formula, tmp_path, solver="adam")[0], Group(), str(tmp_path))
    lookup = Lookup(adam.design, next(adam.problem.feed.batches()))
    lookup.weights[:] = np.random.default_rng(0).normal(0, 0.2, len(lookup.weights))
    compiled = adam._slope(lookup, Tally(adam.state, False))
    monkeypatch.setattr(type(adam), "on_device", True)
    assert np.abs(compiled).max() > 1
    assert compiled == pytest.approx(
        adam._slope(lookup, Tally(adam.state, False)), rel=1e-3, abs=1e-3
    )
