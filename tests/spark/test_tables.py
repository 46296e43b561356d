"""Reading and writing tables and folders, without any jar. `tests/platforms` has the rest."""

import shutil
from pathlib import Path

import pytest

from fastr_spark import FaStRError, FaStRModel
from fastr_spark.tables.columns import Differences, would_change
from fastr_spark.tables.names import literal, name_parts, quoted_table
from tests.frames import command, contents
from tests.shops import ROWS, SHOPS, small_fit


def refusal(summary, code):
    assert summary["exit_code"] == code
    return summary["error"]["message"]


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"PAR1")
    return contents(folder)


@pytest.mark.parametrize(
    ("mark", "said"),
    [
        ("_delta_log/00000000000000000000.json", "has no Delta.*--packages"),
        ("metadata/v1.metadata.json", "has no Iceberg.*--packages"),
        ("metadata/00000-a.metadata.json", "table:NAME"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "sink of a stream"),
        ("_unknown_log/0", "other files"),
    ],
)
def test_another_systems_folder_is_left_alone(shops, tmp_path, mark, said):
    before = make(tmp_path / "levels", mark, "part-0.parquet")
    with pytest.raises(FaStRError, match=f"{tmp_path}/levels.*{said}"):
        shops.by_day.writeEffects(tmp_path)
    assert refusal(command(*shops.predict, "--output", tmp_path / "levels"), 4)
    assert contents(tmp_path) == before


def test_a_missing_jar_is_named_before_the_fit(shops, tmp_path, monkeypatch):
    monkeypatch.setattr("fastr_spark.ml.estimator.FaStR.fit", None)
    fit = ["fit", "--formula", "y ~ price", "--model", tmp_path / "model", "--input"]
    for place, format in ((tmp_path / "out", "delta"), ("table:out", "iceberg")):
        said = refusal(command(*fit, shops.input, "--effects", place, "--format", format), 4)
        assert "out" in said and f"has no {format.title()}" in said
    make(tmp_path / "sales", "_delta_log/00000000000000000000.json", "part-0.parquet")
    assert "has no Delta" in refusal(command(*fit, tmp_path / "sales"), 4)
    assert "no catalog of that name" in refusal(command(*fit, "table:ice.db.sales"), 4)


@pytest.mark.ci
def test_a_streams_sink_is_read_by_its_record(spark, shops, tmp_path):
    shops.rows.write.parquet(str(tmp_path / "rows"))
    stream = spark.readStream.schema(shops.rows.schema).parquet(str(tmp_path / "rows"))
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start(str(tmp_path / "sink"), "json").awaitTermination()
    shutil.copy(next(tmp_path.glob("sink/part-*")), tmp_path / "sink/part-of-a-failed-task.json")
    summary = command("evaluate", "--model", shops.model, "--input", tmp_path / "sink")
    assert summary["metrics"]["rows"] == ROWS
    spark.sql(f"CREATE TABLE over_a_sink USING json LOCATION '{tmp_path}/sink'")
    assert "sink" in refusal(command(*shops.predict, "--output", "table:over_a_sink"), 4)


def test_a_catalog_table_keeps_all_but_its_rows(spark, shops):
    spark.sql(
        "CREATE TABLE kept (prediction float, y double, price double, day date, item int, shop int)"
        " USING orc PARTITIONED BY (shop) COMMENT 'the owner says'"
    )
    before = spark.sql("SHOW CREATE TABLE kept").collect()
    spark.sql("INSERT INTO kept VALUES (0, 0, 0, NULL, 0, 99)")
    assert command(*shops.predict, "--output", "table:kept")["exit_code"] == 0
    said = refusal(command(*shops.predict, "--output", "table:kept", "--se-col", "se"), 4)
    assert "no column 'se'" in said
    averages = ["averages", "--model", shops.model, "--input", "default.KEPT"]
    assert "overwrite the input" in refusal(command(*averages, "--output", "table:kept"), 2)
    assert spark.sql("SHOW CREATE TABLE kept").collect() == before
    assert spark.table("kept").where("abs(prediction - y) < 1").count() == ROWS
    assert spark.table("kept").count() == ROWS


def test_a_partition_of_the_input_is_not_overwritten(shops, tmp_path):
    shops.rows.selectExpr("*", "1 part").write.partitionBy("part").parquet(str(tmp_path / "rows"))
    before = contents(tmp_path)
    flags = ["--input", tmp_path / "rows", "--output", tmp_path / "rows/part=1"]
    assert "overwrite the input" in refusal(command(*shops.predict, *flags), 2)
    assert "neither" in refusal(command(*shops.predict, *flags, "--input-version", 0), 2)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("value", "kind", "fits"),
    [
        ("7L", "int", True),
        ("3000000000L", "int", False),
        ("16777217L", "float", False),
        ("0.1D", "float", True),
        ("0.5D", "long", False),
        ("0.125D", "decimal(10,2)", False),
        ("2D", "timestamp", False),
        ("'007'", "int", False),
        ("7", "string", False),
        ("date'2024-01-01'", "timestamp", True),
        ("timestamp'2024-01-01 10:00:00'", "date", False),
        ("cast(NULL AS double)", "date", True),
    ],
)
def test_a_type_fits_if_it_keeps_the_values(spark, value, kind, fits):
    rows, table = (
        spark.sql(f"SELECT {value} `a.b`"),
        spark.sql(f"SELECT cast(NULL AS {kind}) `A.b`"),
    )
    retyped = Differences.between(rows.schema, table.schema).retyped
    assert would_change(rows, retyped, takes_text=False) == ([] if fits else retyped)
    assert len(retyped) == 1


def test_names_and_text_stay_such_in_sql(spark):
    assert name_parts(quoted_table("db.`a``b.c`", "_x")) == ["db", "a`b.c_x"]
    text = "it's \\' -- \\"
    assert spark.sql(f"SELECT {literal(text)}").first()[0] == text


def test_effects_are_appended_to_those_of_a_release_or_refused_whole(shops, tmp_path):
    """`stored/make_effects.py` wrote them."""
    folder = shutil.copytree(Path(__file__).parent.parent / "stored/effects-v1", tmp_path / "out")
    before = contents(folder)
    with pytest.raises(FaStRError, match="curves, so nothing was written.*'x' is double"):
        shops.by_day.writeEffects(folder, mode="append")
    assert contents(folder) == before
    small_fit(shops.rows, "y ~ te(price, item, shop, k=3) + fac(shop)").writeEffects(
        folder, mode="append"
    )
    tables = FaStRModel.readEffects(folder)
    assert tables["levels"].count() == 2 * SHOPS
    third_axes = tables["curves"].selectExpr("term", "x3 IS NULL").distinct().collect()
    assert dict(third_axes) == {"s(price)": True, "te(price, item, shop)": False}


@pytest.mark.ci
def test_a_model_without_smooths_goes_with_any_other(shops, tmp_path):
    flat = small_fit(shops.rows, "y ~ fac(shop)")
    for model in (flat, shops.by_day, flat):
        model.writeEffects(tmp_path, mode="append")
    tables = FaStRModel.readEffects(tmp_path)
    assert tables["levels"].count() == 3 * SHOPS
    assert tables["curves"].collect() == shops.by_day.effects()["curves"].collect()


def test_a_users_table_under_the_prefix_is_not_taken_for_ours(spark, shops, tmp_path):
    shops.rows.write.saveAsTable("shop_history")
    shops.rows.write.parquet(str(tmp_path / "history"))
    for place in ({"table": "shop"}, {"path": tmp_path}):
        with pytest.raises(FaStRError, match="history has no column fit_id"):
            shops.by_day.writeEffects(**place)
    assert spark.table("shop_history").count() == ROWS
    assert not spark.catalog.tableExists("shop_terms") and not (tmp_path / "terms").exists()
