"""The scores by which `auto` judges its trials."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR
from fastr_spark.ml.regression import auto
from fastr_spark.ml.regression.scores import AT_RANDOM, PART, TRAINING
from tests.frames import to_pandas, to_spark

pytestmark = pytest.mark.ci


def test_tasks_score_as_the_driver_does_and_the_rivals_are_damped_means(spark, monkeypatch):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"u": random.integers(0, 30, 2000), "i": random.integers(0, 8, 2000)})
    rows["t"], rows["w"] = random.uniform(0, 9, 2000), random.integers(1, 4, 2000)
    rows["y"] = 1e6 + np.sin(rows["u"] * rows["i"]) + rows["i"] / 4 + random.normal(size=2000)
    parted, of_rivals, of_models = [], auto.scores_of_rivals, auto.scores_of_models

    def kept(frame, *rest):
        parted.append(to_pandas(frame))
        return of_rivals(frame, *rest)

    def both_ways(models, held_out, *rest):
        here = of_models(models, held_out, *rest)
        with monkeypatch.context() as patch:
            patch.setattr(held_out, "is_here", False)
            in_tasks = of_models(models, held_out, *rest)
        assert [each.score for each in in_tasks] == pytest.approx([each.score for each in here])
        return here

    monkeypatch.setattr(auto, "scores_of_rivals", kept)
    monkeypatch.setattr(auto, "scores_of_models", both_ways)
    columns = {"labelCol": "y", "userCol": "u", "itemCol": "i", "timeCol": "t", "weightCol": "w"}
    model = FaStR(**columns, auto=True).fit(to_spark(spark, rows))

    seen = parted[0]
    weights = seen["w"] * (seen[PART] == TRAINING)
    left = seen["y"] - np.average(seen["y"], weights=weights)
    for key in "iu":
        sums, totals = (
            each.groupby(seen[key]).transform("sum") for each in (weights * left, weights)
        )
        left -= sums / (totals + 3)
    expected = np.average(left**2, weights=seen["w"] * (seen[PART] == AT_RANDOM)) ** 0.5
    scores = {
        (each.method, each.held_out): each.score for each in model._fitted.estimates.baselines
    }
    assert scores["level means", "random rows"] == pytest.approx(expected)
