"""`bs="cr"` against mgcv's. `reference/make_splines.R` made the numbers."""

import numpy as np
import pytest

from fastr_spark.errors import DataError
from tests.local import fit, reference, staged_inputs

DATA = reference("splines")


def test_the_basis_the_penalty_and_the_fit_are_mgcvs():
    model = fit(DATA, "y ~ s(x, bs='cr', k=8)", select=True)
    basis, weights = model.spec.effects[1].basis, np.cos(np.arange(1, 9))
    values = basis.dense(staged_inputs(model.spec, DATA))
    assert values @ weights == pytest.approx(DATA["combination"], abs=1e-7)
    interval = np.median(np.diff(basis.knots)) * basis.input.scale
    assert weights @ basis.roughness()[0] @ weights / interval**3 == pytest.approx(
        DATA["curvature"][0]
    )
    assert (np.abs(model.predict(DATA) - DATA["fitted"]) < 0.1 * DATA["se"]).all()
    assert model.predictor(DATA).standard_error("mean") == pytest.approx(DATA["se"], rel=0.02)


def test_too_few_values_for_the_knots():
    with pytest.raises(DataError, match="needs k=10 distinct values, and x has 3"):
        fit(DATA.assign(x=np.arange(300) % 3), "y ~ s(x, bs='cr')")
