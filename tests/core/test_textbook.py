"""Formulas as they are typed in R mean the same here."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest

from fastr_spark.train.levels import joining
from tests.local import fit
from tests.textbook import MODELS, assert_as_in_r, fact, read


def fit_model(number):
    each = MODELS.loc[number]
    rows = read(each["set"])
    model = fit(rows, each["formula"], family=each["family"])
    return model.summary(), model.predictor(rows).distribution(None).predictors["mean"]


fitted = cache(fit_model)


@pytest.mark.parametrize("number", MODELS.index)
def test_a_model_runs_as_typed(number):
    assert_as_in_r(number, *fitted(number))


@pytest.mark.parametrize("number", [1, 9, 15, 19, 20, 28])
def test_and_so_with_every_key_sharded(number, monkeypatch):
    monkeypatch.setattr(joining, "joined_keys", lambda spec, rows: [])
    summary, predictor = fit_model(number)
    assert_as_in_r(number, summary, predictor)
    assert summary.aic == pytest.approx(fitted(number)[0].aic, abs=0.3)


def test_aic_differences_have_rs_sign():
    """Where R's is at least 2, the least that is read as a difference."""

    def aic(number):
        each = MODELS.loc[number]
        if "te(" not in each["formula"]:
            return fitted(number)[0].aic
        # Our te() has P-spline margins, which make it another model than R's.
        return fit(read(each["set"]), each["formula"][:-1] + ", bs='cr')").summary().aic

    labels, signs = MODELS["formula"].str.partition("~")[0], []
    for _, models in MODELS.groupby(["set", "by", "family", labels]):
        for one, other in combinations(models.index, 2):
            theirs = fact(one, "aic").item() - fact(other, "aic").item()
            if abs(theirs) >= 2:
                signs.append(np.sign(aic(one) - aic(other)) == np.sign(theirs))
    assert len(signs) >= 10 and all(signs)


def test_degrees_of_freedom_of_a_balanced_design_are_its_subjects_less_one():
    assert list(fitted(1)[0].coefficients["df"]) == pytest.approx([17, 17], rel=0.03)
