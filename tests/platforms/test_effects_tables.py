"""Effects tables are ours: they gain columns, and an overwrite may change their types."""

import pytest

from fastr_spark import FaStRError, FaStRModel
from fastr_spark.tables.names import USUAL_TABLES
from tests.frames import contents
from tests.shops import SHOPS

LAYOUT = "PARTITIONED BY (fit_id) COMMENT 'the owner says' TBLPROPERTIES ('team' = 'pricing')"
TWO = ["levels", "curves"]
"""Each table takes Delta some seconds, so most tests write only these."""
OLD_CURVES = "term string COMMENT 'which', x double, estimate double, note string, fit_id string"


@pytest.fixture(params=["delta-folder", "delta-table", "iceberg-table", "orc-table"])
def output(request, place):
    format, kind = request.param.split("-")
    return place(kind, format)


def with_old_curves(spark, output):
    curves = output.effects("curves").create(OLD_CURVES, LAYOUT)
    spark.sql(f"INSERT INTO {curves.name} VALUES ('s(price)', 0.5, 1.0, 'kept', 'old')")
    return curves


def layout_of(table):
    lines, properties = table.description()
    names = [line[0] for line in lines]
    kept = ("Comment", "Location", "Provider", "Type", "term")
    partitions = lines[names.index("# Partition Information") + 2][0]
    return {line for line in lines if line[0] in kept}, partitions, properties["team"]


def test_an_append_adds_columns_and_new_tables_join_the_format(spark, shops, output):
    curves = with_old_curves(spark, output)
    before = layout_of(curves)
    shops.by_price.writeEffects(**output.keywords, mode="append", tables=TWO)
    assert layout_of(curves) == before
    found, new = curves.read(), shops.by_price.effects()["curves"]
    assert found.where("note = 'kept' AND x = 0.5 AND se IS NULL").count() == 1
    assert found.where("note IS NULL").select(new.columns).collect() == new.collect()
    assert ("Provider", output.format, "") in output.effects("levels").description()[0]


def test_another_kind_of_axis_is_refused_whole_or_overwrites(spark, shops, output, lake):
    curves = with_old_curves(spark, output)
    before, files = layout_of(curves), contents(output.folder.parent)
    with pytest.raises(FaStRError, match="nothing was written.*'x' is double.*date"):
        shops.by_day.writeEffects(**output.keywords, mode="append")
    assert contents(output.folder.parent) == files

    shops.by_day.writeEffects(**output.keywords, tables=TWO)
    assert layout_of(curves) == before
    new = shops.by_day.effects()["curves"]
    assert curves.read().select(new.columns).collect() == new.collect()
    assert "note" in curves.read().columns


@pytest.mark.parametrize("layout", ["CLUSTER BY (term)", "PARTITIONED BY (term)"])
def test_a_delta_table_keeps_its_layout_and_location_under_new_types(
    spark, shops, place, tmp_path, layout
):
    output = place("table", "delta")
    curves = output.effects("curves").create(OLD_CURVES, f"{layout} LOCATION '{tmp_path}/own'")
    detail = f"DESCRIBE DETAIL {curves.name}"
    kept = ["id", "location", "partitionColumns", "clusteringColumns", "properties"]
    before = spark.sql(detail).select(kept).collect()
    shops.by_day.writeEffects(**output.keywords, tables="curves")
    assert spark.sql(detail).select(kept).collect() == before
    assert dict(curves.read().dtypes)["x"] == "date"


@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_effects_are_read_back_through_their_format(shops, place, format):
    folder = place("folder", format).folder
    shops.by_day.writeEffects(folder, format=format, tables=TWO)
    shops.by_price.writeEffects(folder)
    tables = FaStRModel.readEffects(folder)
    assert list(tables) == list(USUAL_TABLES) and tables["levels"].count() == SHOPS
    assert tables["curves"].collect() == shops.by_price.effects()["curves"].collect()


@pytest.mark.parametrize("mode", ["overwrite", "append"])
@pytest.mark.parametrize("where", ["delta-folder", "iceberg-table"])
def test_when_the_last_table_fails_the_others_are_put_back(spark, shops, place, where, mode):
    """`curves` changes its columns on the way, `levels` only its rows, and `terms` is new."""
    format, kind = where.split("-")
    output = place(kind, format)
    curves, levels = with_old_curves(spark, output), output.effects("levels")
    earlier = shops.by_day.effects()["levels"]
    levels.create(", ".join(" ".join(each) for each in earlier.dtypes))
    earlier.write.insertInto(levels.name)
    output.effects("history").create("owner string NOT NULL, fit_id string")
    before = [(each.rows(), each.read().dtypes) for each in (curves, levels)]
    model = shops.by_day if mode == "overwrite" else shops.by_price
    with pytest.raises(FaStRError, match="Cannot write .*history") as failure:
        model.writeEffects(**output.keywords, mode=mode, tables=["terms", *TWO, "history"])
    assert "put back" not in str(failure.value)
    assert [(each.rows(), each.read().dtypes) for each in (curves, levels)] == before
    terms = output.effects("terms")
    assert not (spark.catalog.tableExists(terms.name) if terms.is_table else terms.folder.exists())
