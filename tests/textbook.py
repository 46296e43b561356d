"""Models from the help pages of R packages. `reference/make_textbook.R` has their answers."""

import tarfile

import numpy as np
import pandas as pd
import pytest

from tests.local import REFERENCE


def read(name):
    with tarfile.open(REFERENCE / "textbook.tar.gz") as archive:
        table = pd.read_csv(archive.extractfile(f"{name}.csv"))
    texts = {each: str for each in table if each.endswith(":text")}
    return table.astype(texts).rename(columns=lambda each: each.removesuffix(":text"))


MODELS, FACTS = read("models").set_index("number"), read("facts")


def fact(number, kind):
    return FACTS[(FACTS["number"] == number) & (FACTS["kind"] == kind)].set_index("name")["value"]


def assert_as_in_r(number, summary, predictor):
    """`predictor` is the linear predictor of each row."""
    by, ours = MODELS["by"][number], summary.coefficients.set_index("r_name")
    estimates, errors = fact(number, "estimate"), fact(number, "se")
    if by == "polr":  # Its cut points carry the levels' names.
        ours.index = [*ours.index[:-2], *estimates.index[-2:]]
    assert summary.converged and list(ours.index) == list(estimates.index)
    assert (np.abs(ours["estimate"] - estimates) < 0.1 * errors).all()
    if by == "gam":
        away = np.abs(predictor - fact(number, "fitted").to_numpy())
        assert (away < 1.96 * fact(number, "fitted se").to_numpy()).all()
        return
    assert list(ours["se"]) == pytest.approx(list(errors), rel=0.05 if by == "glmer" else 0.01)
    found = {"sd": summary.terms["sd"].dropna(), "correlation": summary.correlations["correlation"]}
    for kind, values in found.items():
        assert sorted(values) == pytest.approx(sorted(fact(number, kind)), rel=0.05)
    if by == "glm":
        assert list(ours["p"]) == pytest.approx(list(fact(number, "p")), rel=0.02, abs=1e-12)
        assert summary.devianceExplained == pytest.approx(
            fact(number, "explained").item(), abs=1e-4
        )
        aic = fact(number, "aic").item()
        assert summary.aic == (None if np.isnan(aic) else pytest.approx(aic, abs=0.01))
