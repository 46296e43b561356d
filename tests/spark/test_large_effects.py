"""Effects tables that the tasks write themselves, and the choice of tables."""

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRError, FaStRModel, switches
from tests.frames import command, contents, to_pandas, to_spark
from tests.truth import EQUATION_4, ratings

LARGE = ["levels", "curves", "factors"]


def texts(frame):
    return frame.dtypes, sorted(map(repr, frame.collect()))


@pytest.fixture(
    scope="module", params=["2024-01-01", pytest.param("1850-01-01", marks=pytest.mark.slow)]
)
def dated(request, spark):
    """With text ids and a key of two columns."""
    rows = ratings(600, users=8, items=5)
    days = pd.Timestamp(request.param) + pd.to_timedelta((300 * rows["t"]).astype(int), "D")
    rows = rows.assign(t=days.dt.date, user='"ü,' + rows["user"].astype(str))
    estimator = FaStR(formula=f"{EQUATION_4} + fac(user, item)", maxIter=2)
    return estimator.fit(to_spark(spark, rows)), request.param


def test_the_tasks_files_hold_what_spark_would_write(spark, dated, tmp_path, monkeypatch):
    monkeypatch.setattr(switches, "DIRECT_EFFECT_NUMBERS", 0)
    model, first_day = dated
    model.writeEffects(tmp_path, tables=LARGE)
    found, expected = FaStRModel.readEffects(tmp_path), model.effects()
    for name in LARGE:
        assert texts(found[name]) == texts(expected[name])
    # Arrow cannot say which calendar early dates are in.
    is_sparks = any((tmp_path / "curves").glob("*.snappy.parquet"))
    assert is_sparks == (first_day < "1900")


def test_either_writer_appends_to_the_other(spark, shops, tmp_path, monkeypatch):
    shops.by_price.writeEffects(tmp_path, tables="levels")
    monkeypatch.setattr(switches, "DIRECT_EFFECT_NUMBERS", 0)
    shops.by_price.writeEffects(tmp_path, tables="levels", mode="append")
    once = shops.by_price.effects()["levels"]
    assert texts(spark.read.parquet(str(tmp_path / "levels"))) == texts(once.union(once))
    assert len(pd.read_parquet(tmp_path / "levels")) == 2 * once.count()


def test_the_summary_of_curves_is_that_of_the_curves(ratings_model, monkeypatch):
    term = "term = 'vc(s(t), by=user)'"
    tables = ratings_model.effects()
    curves = to_pandas(tables["curves"].where(term)).groupby("x")["estimate"]
    summary = to_pandas(tables["curve_summary"].where(term)).sort_values("x")
    assert np.allclose(summary["mean"], curves.mean(), atol=1e-6)
    assert np.allclose(summary["sd"], curves.std(ddof=0), atol=1e-6)
    assert np.allclose(summary["q50"], curves.quantile(0.5, interpolation="lower"), atol=1e-6)

    monkeypatch.setattr(switches, "SUMMARY_LEVELS", 30)
    sampled = to_pandas(ratings_model.effects()["curve_summary"].where(term)).sort_values("x")
    assert np.allclose(sampled[["mean", "sd"]], summary[["mean", "sd"]])
    assert 0 < np.abs((sampled["q50"] - summary["q50"]) / summary["sd"]).max() < 0.6


def test_only_the_named_tables_are_written(shops, tmp_path):
    shops.by_day.writeEffects(tmp_path, tables=["terms", "levels"])
    terms = contents(tmp_path / "terms")
    summary = command("effects", "--model", shops.model, "--output", tmp_path, "--tables=levels")
    assert summary["exit_code"] == 0 and contents(tmp_path / "terms") == terms
    fits = {n: each.first()["fit_id"] for n, each in FaStRModel.readEffects(tmp_path).items()}
    assert list(fits) == ["terms", "levels"] and fits["terms"] != fits["levels"]
    with pytest.raises(FaStRError, match="no effects table 'curve'.*curves"):
        shops.by_day.writeEffects(tmp_path, tables=["curve"])
