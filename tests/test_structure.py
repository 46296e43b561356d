"""The estimators' signatures, and that each kind of model is decided in one place."""

import inspect
import re
from pathlib import Path

import pytest

import fastr_spark
from docs import kinds
from fastr_spark import FaStR, FaStRForecaster, FaStRRecommender

SOURCE = Path(fastr_spark.__file__).parent
OWN_PLACES = (
    *("ml/regression/", "ml/forecasting/", "ml/recommending/", "ml/kinds.py"),
    *("train/clicks/", "train/series/", "model/parts/"),
)
ASKS_FOR_A_KIND = re.compile(
    r"[=!]= ?(CLICKS|FILTERS|ALTERNATING_SQUARES|\"clicks\"|\"filters\")"
    r"|\b(if|and|or|not) [\w.]*(series\.horizon|horizon\.bands|spec\.memory)\b(?![.(])"
    r"|isinstance\(.*\bClicks\b"
)


@pytest.mark.parametrize("estimator", [FaStR, FaStRForecaster, FaStRRecommender])
def test_a_signature_has_each_param_with_its_default(estimator):
    arguments = inspect.signature(estimator).parameters
    assert set(arguments) == {each.name for each in estimator().params}
    assert {each.kind for each in arguments.values()} == {inspect.Parameter.KEYWORD_ONLY}
    written_out = estimator(**{name: each.default for name, each in arguments.items()})
    assert written_out._choices().values == estimator()._choices().values
    assert written_out._choices().changed == estimator()._choices().changed


@pytest.mark.parametrize(
    ("estimator", "sort"),
    [(FaStRForecaster, "Forecast by a formula"), (FaStRRecommender, "Clicks")],
)
def test_a_kinds_estimator_has_no_param_that_the_kind_cannot_use(estimator, sort):
    limits = kinds.SORTS[sort]
    for name in (*limits.unused_params, *limits.refused_params):
        with pytest.raises(TypeError, match=f"Unknown Param '{name}'"):
            estimator(**{name: 1})


def test_the_manuals_table_of_kinds_is_current():
    assert kinds.PAGE.read_text() == kinds.page(), "Run `python -m docs.kinds`."


def test_only_a_kinds_own_code_asks_which_kind_a_model_is():
    files = {each.relative_to(SOURCE).as_posix(): each for each in SOURCE.rglob("*.py")}
    asking = {name for name, each in files.items() if ASKS_FOR_A_KIND.search(each.read_text())}
    assert "ml/kinds.py" in asking
    assert [name for name in sorted(asking) if not name.startswith(OWN_PLACES)] == []
