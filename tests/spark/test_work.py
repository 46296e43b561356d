"""How much work a call takes: its workers, and Spark's jobs."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, switches
from fastr_spark.formula.parser import shorthand
from fastr_spark.frames.scan import parts
from fastr_spark.train.feed.sizing import work
from tests.frames import predictions, to_spark
from tests.local import fit, make_task
from tests.truth import ratings


def test_a_dearer_model_counts_as_more_work(tmp_path):
    rows = ratings(3000, users=1500, items=900).assign(day=np.arange(3000) // 2)

    def of(formula, **options):
        return work(make_task(rows, formula, tmp_path, **options)[0].spec, 10**6) / 10**6

    assert of(shorthand("y", "user", "item", "t", False)) == of("y ~ x") == 1
    assert of("y ~ s(t, k=100) + fac(user) + fac(day)") > 4
    assert of("y ~ fz(user, item, dim=100)") > 4


@pytest.mark.parametrize("is_here", [True, False])
def test_series_in_any_order_and_any_batches_have_their_own_neighbours(spark, monkeypatch, is_here):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"g": np.arange(360) // 60, "t": np.arange(360) % 60, "x": random.normal(size=360)}
    )
    rows["y"] = rows["x"] + pd.Series(random.normal(size=360)).groupby(rows["g"]).transform(
        lambda e: e.ewm(alpha=0.4).mean()
    )
    rows.loc[random.choice(360, 30), "x"] = np.nan
    formula, complete = "y ~ x + fac(g) + ar1(t, by=g)", rows.dropna().reset_index(drop=True)
    monkeypatch.setattr(parts.Part.sources, "__defaults__", (17,))
    monkeypatch.setattr(switches, "DRIVER_SCAN_ROWS", 1000 if is_here else 0)
    monkeypatch.setattr("fastr_spark.frames.staging.BATCH_ROWS", 17)
    model = FaStR(formula=formula).fit(to_spark(spark, rows.sample(frac=1, random_state=0)))
    in_order = fit(complete, formula)
    assert model.summary.autocorrelation == pytest.approx(
        in_order.estimates.autocorrelation, abs=1e-4
    )
    assert predictions(model, to_spark(spark, complete)) == pytest.approx(
        in_order.predict(complete), abs=1e-3
    )


@pytest.mark.slow
def test_auto_tries_its_terms_on_some_users_and_fits_all(spark, monkeypatch):
    monkeypatch.setattr(switches, "TRIAL_ROWS", 1000)
    monkeypatch.setattr("fastr_spark.ml.regression.auto._LEAST_USERS", 10)
    rows = to_spark(spark, ratings(4000)[["user", "item", "y"]])
    summary = FaStR(labelCol="y", userCol="user", itemCol="item", auto=True).fit(rows).summary
    assert (summary.rows, summary.levels["user"]) == (4000, 60)
    assert summary.baselines["rows"].between(30, 200).all()
