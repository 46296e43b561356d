"""Effects tables, recommendations, plots, the report, MLflow and the notebook."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from pyspark.sql import functions as F

from fastr_spark import FaStR, FaStRError
from fastr_spark.cli import arguments
from tests.frames import plan, predictions, to_pandas, to_spark
from tests.truth import ratings

DATA = ratings()
DATABRICKS = Path(__file__).parent.parent.parent / "jobs" / "databricks"


@pytest.fixture(scope="module")
def tables(ratings_model):
    return {name: to_pandas(frame) for name, frame in ratings_model.effects().items()}


def test_the_tables_have_the_promised_columns(tables):
    promised = {
        "terms": "edf lam sd variance",
        "coefficients": "name estimate se",
        "levels": "level n estimate se",
        "curves": "level x estimate se lower upper",
        "curve_summary": "x mean sd q05 q50 q95",
        "factors": "key level values curves",
    }
    for name, columns in promised.items():
        assert list(tables[name])[:2] == ["parameter", "term"] and len(tables[name])
        assert {*columns.split(), "fit_id", "fitted_at"} <= set(tables[name])
    assert list(tables["history"]["iteration"]) == list(range(1, len(tables["history"]) + 1))


def test_the_tables_agree_with_the_data_and_each_other(spark, tables, ratings_model, ratings_frame):
    users = tables["levels"].query("term == 'fac(user)'")
    assert dict(zip(users["level"].astype(int), users["n"], strict=True)) == dict(
        DATA["user"].value_counts()
    )
    parts = to_pandas(ratings_model.contributions(ratings_frame))
    for _, term in tables["terms"][2:].iterrows():
        assert term["variance"] == pytest.approx(parts[term["term"]].var(ddof=0), rel=1e-3)
    summaries = tables["curve_summary"].sort_values("x").groupby("term")
    varying = "vf(s(t), by=(user, item))"
    pairs = to_pandas(ratings_model.curves("vf(s(t, k=5), by=(user,item))", ratings_frame))
    for term, curves in (("vc(s(t), by=user)", tables["curves"]), (varying, pairs)):
        sd = curves[curves["term"] == term].groupby("x")["estimate"].std(ddof=0)
        assert summaries.get_group(term)["sd"].to_numpy() == pytest.approx(sd.to_numpy(), rel=1e-4)
    with pytest.raises(FaStRError, match="pairs you want"):
        ratings_model.curves(varying)


@pytest.mark.ci
def test_effects_are_overwritten_or_appended(spark, ratings_frame, tmp_path):
    frame = ratings_frame.withColumn("user", F.concat(F.lit("=1+"), "user"))
    model = FaStR(formula="y ~ fac(user)").fit(frame)
    for mode, copies in (("overwrite", 1), ("append", 2)):
        model.writeEffects(table="default.study", mode=mode)
        assert spark.table("default.study_levels").count() == 60 * copies
    for _ in range(2):
        model.writeEffects(path=tmp_path, format="csv")
    levels = pd.concat(map(pd.read_csv, (tmp_path / "levels").glob("*.csv")))
    assert len(levels) == 60 and levels["level"].str.startswith("'=1+").all()
    (tmp_path / "curves" / "notes.txt").write_text("mine")
    with pytest.raises(FaStRError, match="left alone"):
        model.writeEffects(path=tmp_path)
    with pytest.raises(FaStRError, match="not a table name"):
        model.writeEffects(table="x; DROP TABLE study_levels")


@pytest.mark.parametrize("excludes", [False, True])
def test_recommendations_equal_scoring_every_pair(spark, ratings_model, ratings_frame, excludes):
    users = pd.DataFrame({"user": [0, 7, 999], "x": 0.5})
    seen = DATA[:600]
    found = ratings_model.recommend(
        to_spark(spark, users), 4, 0.3, to_spark(spark, seen) if excludes else None
    )
    every = users.merge(pd.DataFrame({"item": range(30), "t": 0.3}), how="cross")
    every["prediction"] = predictions(ratings_model, to_spark(spark, every))
    if excludes:
        every = every[
            ~every.set_index(["user", "item"]).index.isin(seen.set_index(["user", "item"]).index)
        ]
    expected = (
        every.sort_values(["user", "prediction"], ascending=[True, False]).groupby("user").head(4)
    )
    listed = to_pandas(found).sort_values(["user", "rank"])
    assert list(listed["item"]) == list(expected["item"])
    assert listed["prediction"].to_numpy() == pytest.approx(expected["prediction"], abs=1e-5)
    assert not re.search("Cartesian|NestedLoop", plan(found))


def test_plots_show_the_tables_numbers_and_a_bounded_sample(ratings_model, tables, monkeypatch):
    smooth = tables["curves"].query("term == 's(t)'")
    assert ratings_model.plot("s(t)").axes[0].lines[0].get_ydata() == pytest.approx(
        smooth["estimate"]
    )
    assert ratings_model.plot().axes[0].lines[0].get_ydata() == pytest.approx(
        tables["history"]["train_loss"]
    )
    curves = tables["curves"].query("term == 'vc(s(t), by=user)'")
    moves = (curves["estimate"] / curves["se"]).groupby(curves["level"]).agg(np.ptp)
    named = ratings_model.plot("vc(s(t), by=user)").axes[0].get_legend().get_texts()[:4]
    assert {each.get_text() for each in named} == set(moves.nlargest(4).index)
    monkeypatch.setattr("fastr_spark.reporting.plots._MOST_CURVES", 10)
    assert len(ratings_model.plot("vc(s(t), by=user)").axes[0].lines) == 10 + 3
    with pytest.raises(FaStRError, match=r"Did you mean 'fac\(user\)'"):
        ratings_model.plot("fac(usr)")


def test_the_report_stands_alone_and_keeps_text_as_text(spark):
    names = np.array(["a", "<script>alert(1)</script>", r"$\bad{$"])
    data = DATA.assign(kind=names[DATA["item"] % 3], other=names[DATA["user"] % 3])
    formula = "y ~ kind + fac(other) + fac(user) + te(t, x)"
    formula += " + fz(user, item, dim=2) + vf(s(t), by=(user, item), dim=1)"
    page = FaStR(formula=formula, maxIter=3).fit(to_spark(spark, data)).report()
    assert "<script" not in page and "kind=&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6
    assert "are not drawn: fac(other)." in page


@pytest.mark.ci
def test_the_report_leads_with_accuracy_and_movers_and_sees_a_bent_qq_plot(spark):
    random, g = np.random.default_rng(0), np.arange(6000) % 40
    t = random.random(len(g))
    y = (
        np.sin(3 * t)
        + 3 * t * (g == 7)
        + random.normal(size=40)[g]
        + random.exponential(0.3, len(g))
    )
    rows = pd.DataFrame({"g": [f"<b>{each}" for each in g], "t": t, "y": y})
    model = FaStR(formula="y ~ s(t) + fac(g) + vc(s(t), by=g)").fit(to_spark(spark, rows[1000:]))
    held_out = to_spark(spark, rows[:1000])
    page = model.report(held_out, highlight=["<b>3"])
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == [
        "What was predicted, and how well",
        "The common trend",
        "Who moved",
        "Checks",
    ]
    assert f"(RMSE) is {model.evaluate(held_out)['rmse']:.3g}" in page
    assert "<b>" not in page and "<tbody><tr><th>&lt;b&gt;7</th>" in page
    assert "a long upper tail" in page and "No problem" not in page
    legend = model.plot("vc(s(t), by=g)", highlight=["<b>3", "<b>9"]).axes[0].get_legend()
    assert [each.get_text() for each in legend.get_texts()][:3] == ["<b>3", "<b>9", "median"]
    with pytest.raises(FaStRError, match="no level 'nobody'"):
        model.plot("fac(g)", highlight="nobody")


@pytest.mark.ci
def test_the_notebooks_cells_run(spark, tmp_path):
    source, shown = (DATABRICKS / "notebook.py").read_text(), []
    values = {"volume": str(tmp_path), "effects": "default.notebook", "simulated_rows": "5000"}
    widgets = SimpleNamespace(
        text=lambda name, default, label: values.setdefault(name, default), get=values.get
    )
    scope = {
        "spark": spark,
        "dbutils": SimpleNamespace(widgets=widgets),
        "display": shown.append,
        "displayHTML": shown.append,
    }
    assert source.startswith("# Databricks notebook source\n")
    for cell in source.split("# COMMAND ----------"):
        exec(cell, scope)
    assert "<table" in shown[0] and shown[-1].count() > 0
    assert spark.table("default.notebook_levels").count() == sum(
        scope["model"].summary.levels.values()
    )


def test_the_bundles_job_passes_databricks_own_model_and_has_our_flags():
    from databricks.bundles.jobs import Job

    text = (DATABRICKS / "databricks.yml").read_text()
    bundle = yaml.safe_load(text)
    assert set(re.findall(r"\$\{var\.(\w+)\}", text)) == set(bundle["variables"])
    job = bundle["resources"]["jobs"]["nightly"]
    task = Job.from_dict(job).tasks[0].spark_python_task
    assert (DATABRICKS / task.python_file).exists()
    assert arguments.parse(["fit", *task.parameters]).timeCol == "ts"
    with pytest.raises(ValueError, match="max_runs"):
        Job.from_dict(job | {"max_runs": 1})
