"""What stays the same from night to night, and what a night leaves behind."""

import gc
import json
import time

import numpy as np
import pandas as pd
import pytest

from fastr_spark import FaStR, FaStRError, FaStRModel, LocalModel
from fastr_spark.cli.commands import Commands
from fastr_spark.cli.main import main
from fastr_spark.frames import readers
from fastr_spark.ml import persistence
from tests.frames import setting, to_spark
from tests.shops import BY_PRICE, ROWS, SHOPS, small_fit

TWO = ["levels", "fits"]


def runs_in(tables):
    return {
        name: sorted(row[0] or "" for row in each.select("run_id").collect())
        for name, each in tables.items()
    }


@pytest.mark.parametrize("is_table", [False, True])
def test_a_run_replaces_itself_and_old_fits_go(spark, shops, tmp_path, is_table):
    place = {"table": "nights"} if is_table else {"path": tmp_path}

    def append(model, run, **more):
        model.writeEffects(**place, mode="append", tables=TWO, runId=run, **more)
        if is_table:
            return {name: spark.table(f"nights_{name}") for name in TWO}
        return FaStRModel.readEffects(tmp_path)

    odd = "it's ${x} \\"
    shops.by_day.writeEffects(**place, tables="levels")  # As an earlier release left it.
    append(shops.by_price, odd)
    tables = append(shops.by_day, odd, keep=2)
    assert runs_in(tables) == {"levels": [""] * SHOPS + [odd] * SHOPS, "fits": [odd]}
    fit, summary = tables["fits"].first(), shops.by_day.summary
    assert (fit.fit_id, fit.formula, fit.rows) == (summary.fitId, summary.formula, ROWS)
    assert (fit.loss, fit.warnings) == (summary.loss, summary.warnings)
    assert runs_in(append(shops.by_day, odd))["fits"] == [odd]
    tables = append(shops.by_price, "later", keep=2)
    assert runs_in(tables) == {"levels": [odd] * SHOPS + ["later"] * SHOPS, "fits": [odd, "later"]}
    if is_table:
        assert all(each.description for each in spark.catalog.listColumns("nights_levels"))


def test_a_run_is_taken_out_of_files_that_somebody_merged(spark, shops, tmp_path):
    for run in "ab":
        shops.by_day.writeEffects(tmp_path / "own", mode="append", tables="levels", runId=run)
    merged = spark.read.parquet(str(tmp_path / "own/levels")).coalesce(1)
    merged.write.parquet(str(tmp_path / "merged/levels"))
    shops.by_price.writeEffects(tmp_path / "merged", mode="append", tables="levels", runId="b")
    found = (
        FaStRModel.readEffects(tmp_path / "merged")["levels"].groupBy("run_id", "fit_id").count()
    )
    ids = shops.by_day.summary.fitId, shops.by_price.summary.fitId
    assert sorted(map(tuple, found.collect())) == [("a", ids[0], SHOPS), ("b", ids[1], SHOPS)]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"runId": ""}, "runId must be"),
        ({"keep": 0}, "keep must be"),
        ({"keep": 2, "tables": "levels"}, "goes by the table fits"),
        ({"runId": "a", "format": "csv"}, "cannot take rows out"),
    ],
)
def test_a_run_that_cannot_work_is_refused(shops, tmp_path, keywords, message):
    with pytest.raises(FaStRError, match=message):
        shops.by_day.writeEffects(tmp_path, mode="append", **keywords)
    assert not list(tmp_path.iterdir())


def test_predictions_name_their_fit(shops):
    scored = shops.by_price.copy().setFitIdCol("fit").transform(shops.rows)
    local = LocalModel.load(shops.model).transform(shops.rows.limit(1).toPandas(), fitIdCol="fit")
    assert scored.first()["fit"] == local["fit"][0] == shops.by_price.summary.fitId


@pytest.mark.ci
@pytest.mark.parametrize("workers", [1, 2])
def test_factors_keep_their_places_from_night_to_night(spark, workers):
    """Three tastes of equal size have no order or sign of their own."""
    random = np.random.default_rng(0)
    u, i = random.integers(0, 100, 6000), random.integers(0, 40, 6000)
    a, b = (np.linalg.qr(random.normal(size=(n, 3)))[0] * n**0.5 for n in (100, 40))
    rows = pd.DataFrame({"u": u, "i": i, "y": (a[u] * b[i]).sum(1) + random.normal(0, 1, 6000)})

    def factors(model):
        table = model.effects()["factors"].toPandas().sort_values(["key", "level"])
        return np.stack(table["values"]), table

    estimator = FaStR(formula="y ~ fz(u, i, dim=3)", maxIter=15)
    first = estimator.fit(to_spark(spark, rows[:5000]))
    second = estimator.setParams(initialModel=first, numWorkers=workers).fit(to_spark(spark, rows))
    (before, _), (now, table) = factors(first), factors(second)
    assert np.diag(np.corrcoef(before.T, now.T)[:3, 3:]).min() > 0.99
    vectors = dict(zip(zip(table["key"], table["level"], strict=True), now, strict=True))
    row = second.contributions(to_spark(spark, rows[:1])).first()
    assert vectors["u", str(u[0])] @ vectors["i", str(i[0])] == pytest.approx(
        row["fz(u, i)"], abs=1e-4
    )


def overwrite_twice(model, path):
    for _ in range(2):
        model.write().overwrite().save(path)


def test_a_loaded_model_outlives_its_folder_or_says_so(spark, shops, tmp_path, monkeypatch):
    shops.by_price.save(tmp_path / "model")
    linked = FaStRModel.load(tmp_path / "model").transform(shops.rows)
    monkeypatch.setattr(persistence, "is_local", lambda spark: False)
    apart = FaStRModel.load(tmp_path / "model").setFitIdCol("fit")
    scored = apart.transform(shops.rows)
    overwrite_twice(shops.by_day, tmp_path / "model")
    gc.collect()
    with setting(spark, "spark.sql.files.ignoreMissingFiles", "true"):
        assert linked.collect() == shops.by_price.transform(shops.rows).collect()
        with pytest.raises(Exception, match="does not exist"):
            scored.collect()
    with pytest.raises(FaStRError, match="are gone"):
        apart.transform(shops.rows)
    assert apart.newest().transform(shops.rows).first()["fit"] == shops.by_day.summary.fitId
    assert apart.newest() is apart.newest()


@pytest.mark.ci
def test_a_stream_on_a_cluster_outlives_two_overwrites(spark, shops, tmp_path, monkeypatch):
    monkeypatch.setattr(persistence, "is_local", lambda spark: False)
    shops.by_price.save(tmp_path / "model")
    shops.rows.write.parquet(source := str(tmp_path / "rows"))
    stream = spark.readStream.schema(shops.rows.schema).parquet(source)
    writer = FaStRModel.load(tmp_path / "model").transform(stream).writeStream
    query = writer.queryName("outliving").format("memory").start()
    try:
        query.processAllAvailable()
        overwrite_twice(shops.by_day, tmp_path / "model")
        gc.collect()
        small_fit(shops.rows, BY_PRICE)
        shops.rows.write.mode("append").parquet(source)
        query.processAllAvailable()
    finally:
        query.stop()
    expected = shops.by_price.transform(shops.rows).collect()
    assert sorted(spark.table("outliving").collect()) == sorted(2 * expected)


def test_tables_go_with_the_last_thing_that_reads_them(spark, shops, tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "_PAUSES_A_COLLECTION", 0)
    monkeypatch.setattr(readers, "_next_collection", 0)
    estimator = FaStR(formula=BY_PRICE, workDir=tmp_path)

    def left_after_a_fit():
        gc.collect()
        estimator.fit(shops.rows)
        gc.collect()
        return len(list(tmp_path.glob("fit-*")))

    assert left_after_a_fit() == 0
    estimator.fit(shops.rows).transform(shops.rows).select("prediction").createTempView("kept")
    rdd = estimator.fit(shops.rows).transform(shops.rows).rdd
    gc.collect()
    time.sleep(1.5)  # Py4J lets go of the JVM's objects once a second.
    assert left_after_a_fit() == 2
    assert spark.table("kept").where("prediction > 0").count() == rdd.count() == ROWS
    spark.catalog.dropTempView("kept")
    del rdd
    assert any(left_after_a_fit() < 2 for _ in range(20))


def test_a_run_that_is_killed_leaves_no_old_ok(shops, tmp_path, monkeypatch):
    summary, seen = tmp_path / "run.json", []
    summary.write_text('{"status": "ok", "exit_code": 0}')
    monkeypatch.setattr(Commands, "evaluate", lambda _: seen.append(summary.read_text()) or {})
    assert main(["evaluate", "--model", "m", "--input", "i", "--summary", str(summary)]) == 0
    assert (json.loads(seen[0])["status"], json.loads(seen[0])["exit_code"]) == ("running", None)
    assert json.loads(summary.read_text())["status"] == "ok"
