"""What R and Python's econometric packages gave on real data. `reference/make_*` wrote it."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from tests.local import REFERENCE, fit

FROM_R, FROM_PYTHON = (
    json.loads(gzip.decompress((REFERENCE / f"{name}.json.gz").read_bytes()))
    for name in ("inference", "panels")
)


def rows_of(name):
    return pd.DataFrame((FROM_PYTHON["sets"] | FROM_R["sets"])[name])


def fit_as(model, **options):
    errors = model["errors"]
    options |= {"errors": errors} if errors in ("model", "robust") else {"cluster": errors}
    return fit(rows_of(model["set"]), model["formula"], family=model["family"], **options)


def assert_agrees(table, theirs):
    """Estimates within 0.05 standard errors, and standard errors within 3%."""
    errors = np.array(theirs["se"])
    assert np.abs((table["estimate"].to_numpy() - theirs["estimate"]) / errors).max() < 0.05
    assert table["se"].to_numpy() == pytest.approx(errors, rel=0.03)
