"""A write changes a table's rows and nothing else."""

import pytest

from tests.frames import command, contents, setting
from tests.shops import ROWS, SHOPS

COLUMNS = (
    "prediction double COMMENT 'it''s ours', y double, price double, day date, item int, shop int"
)
COLUMNS = COLUMNS.replace("''", "\\'")
LAYOUT = "PARTITIONED BY (shop) COMMENT 'the owner says' TBLPROPERTIES ('team' = 'pricing')"
OLD_ROW = "VALUES (0.5, 1.0, 0.1, date'2020-01-01', 1, 99)"
KINDS = ["delta-folder", "delta-table", "iceberg-folder", "iceberg-table", "orc-table"]


def owned(spark, output, columns=COLUMNS, layout=LAYOUT):
    output.create(columns, layout)
    spark.sql(f"INSERT INTO {output.name} {OLD_ROW}")
    return output


@pytest.mark.parametrize("mode", ["overwrite", "append"])
@pytest.mark.parametrize("where", [*KINDS, "parquet-table", "hive-table"])
def test_only_the_rows_change(spark, shops, place, tmp_path, where, mode):
    """The owner's columns have another order and narrower types. The session overwrites only the
    partitions that it has rows for, and the command names another format."""
    format, kind = where.split("-")
    elsewhere = f" LOCATION '{tmp_path}/own'" if kind == "table" and format != "iceberg" else ""
    output = place(kind, format).create(COLUMNS, LAYOUT + elsewhere)
    spark.sql(f"INSERT INTO {output.name} PARTITION (shop = 99) {OLD_ROW.replace(', 99', '')}")
    before = output.description()
    with setting(spark, "spark.sql.sources.partitionOverwriteMode", "dynamic"):
        summary = command(*shops.predict, "--output", output.flag, "--mode", mode, "--format=json")
    assert summary["exit_code"] == 0, summary["error"]
    found = output.read()
    assert output.description() == before
    assert found.where("shop = 99").count() == (mode == "append")
    expected = shops.by_price.transform(shops.rows).select(found.columns)
    assert sorted(found.where("shop != 99").collect()) == sorted(expected.collect())


def test_earlier_versions_stay(spark, shops, versioned):
    old = owned(spark, versioned).rows()
    first = command("evaluate", "--model", shops.model, "--input", versioned.flag)
    assert command(*shops.predict, "--output", versioned.flag)["exit_code"] == 0
    version = first["input_version"]
    past = spark.sql(f"SELECT * FROM {versioned.name} VERSION AS OF {version}")
    assert list(map(repr, past.collect())) == old


@pytest.mark.parametrize("where", KINDS)
def test_columns_that_do_not_fit_are_named(spark, shops, place, where):
    format, kind = where.split("-")
    columns = "prediction int, note double, price double, day date, item int, shop int"
    output = owned(spark, place(kind, format), columns)
    before = contents(output.folder)
    summary = command(*shops.predict, "--output", output.flag)
    assert summary["exit_code"] == 4
    message = summary["error"]["message"]
    assert all(part in message for part in ("no column 'y'", "'note'", "'prediction' is int"))
    assert "'item'" not in message
    assert contents(output.folder) == before


def test_delta_computes_its_generated_columns(spark, shops, place):
    output, tables = place("table", "delta"), spark._jvm.io.delta.tables.DeltaTable
    builder = tables.create(spark._jsparkSession).tableName(output.name)
    for name, kind in shops.by_price.transform(shops.rows).dtypes:
        builder.addColumn(name, kind)
    twice = tables.columnBuilder(spark._jsparkSession, "twice").dataType("long")
    builder.addColumn(twice.generatedAlwaysAs("2 * shop").build()).execute()
    assert command(*shops.predict, "--output", output.flag)["exit_code"] == 0
    assert output.read().where("twice = 2 * shop").count() == ROWS


def test_icebergs_hidden_partitions_and_required_columns_stay(spark, shops, place):
    columns = COLUMNS.replace("shop int", "shop int NOT NULL")
    layout = "PARTITIONED BY (months(day), bucket(2, shop))"
    output = owned(spark, place("table", "iceberg"), columns, layout)
    before = output.description()
    assert command(*shops.predict, "--output", output.flag)["exit_code"] == 0
    assert (output.read().count(), output.description()) == (ROWS, before)


def test_any_column_name_is_kept(spark, shops, versioned, tmp_path):
    rows = shops.rows.selectExpr("*", "price `unit price`", "named_struct('a b', 1) nested")
    rows.write.parquet(str(tmp_path / "rows"))
    flags = ["--input", tmp_path / "rows", "--output", versioned.flag, "--contributions"]
    for mode in ("overwrite", "append"):
        summary = command(*shops.predict, *flags, "--format", versioned.format, "--mode", mode)
        assert summary["exit_code"] == 0, summary["error"]
    terms = "intercept + `s(price)` + `fac(shop)` + `fz(shop, item)`"
    right = f"`unit price` = price AND nested.`a b` = 1 AND abs(prediction - ({terms})) < 1e-5"
    assert versioned.read().where(right).count() == 2 * ROWS


@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_a_folders_name_stays_text(spark, shops, tmp_path, format):
    folder = tmp_path / "a `b` [c]* ${env:HOME}.d'e"
    assert command(*shops.predict, "--output", folder, "--format", format)["exit_code"] == 0
    assert command(*shops.predict, "--output", folder, "--mode", "append")["exit_code"] == 0
    summary = command("evaluate", "--model", shops.model, "--input", folder)
    assert summary["exit_code"] == 0, summary["error"]
    assert summary["metrics"]["rows"] == 2 * ROWS and "input_version" in summary
    assert list(tmp_path.iterdir()) == [folder]


def test_plain_output_may_become_delta(spark, shops, place):
    output = place("folder", "delta")
    command(*shops.predict, "--output", output.flag)
    to_delta = [*shops.predict, "--output", output.flag, "--format", "delta"]
    assert "holds parquet files" in command(*to_delta, "--mode", "append")["error"]["message"]
    assert command(*to_delta)["exit_code"] == 0
    assert output.read().count() == spark.read.parquet(f"{output.folder}/*.parquet").count() == ROWS


def test_the_input_is_never_the_output(spark, shops, versioned):
    before = contents(owned(spark, versioned).folder)
    spark.sql(f"CREATE OR REPLACE TEMPORARY VIEW some AS SELECT * FROM {versioned.name}")
    inputs = {versioned.flag, versioned.folder}
    outputs = {versioned.flag, versioned.folder}
    pairs = [(source, output) for source in inputs for output in outputs]
    if versioned.is_table:
        pairs += [("table:some", versioned.flag), (versioned.name.upper(), versioned.flag)][
            : 1 if versioned.format == "iceberg" else 2
        ]
    for source, output in pairs:
        flags = ["--model", shops.model, "--input", source, "--by", "shop", "--output", output]
        summary = command("averages", *flags)
        assert summary["exit_code"] == 2 and "overwrite the input" in summary["error"]["message"]
    assert contents(versioned.folder) == before


def test_no_part_of_a_table_is_written_or_read(spark, shops, versioned):
    before = contents(owned(spark, versioned).folder)
    (partition,) = versioned.folder.rglob("shop=99")
    assert command(*shops.predict, "--output", partition)["exit_code"] == 4
    effects = ["effects", "--model", shops.model, "--output", versioned.folder]
    assert "lies inside" in command(*effects)["error"]["message"]
    summary = command("evaluate", "--model", shops.model, "--input", partition)
    assert summary["exit_code"] == 2 and "is a part of" in summary["error"]["message"]
    assert contents(versioned.folder) == before


def test_a_table_is_read_at_one_version(spark, shops, versioned):
    versioned.create("shop long, item long, day date, price double, y double")
    evaluate = ["evaluate", "--model", shops.model, "--input", versioned.flag]
    versions = []
    for rows in (shops.rows, shops.rows.where("shop = 0")):
        rows.write.insertInto(versioned.name, overwrite=True)
        summary = command(*evaluate, "--input-format", "parquet")
        assert summary["metrics"]["rows"] == rows.count()
        versions.append(summary["input_version"])
    earlier = command(*evaluate, "--input-version", versions[0])
    assert (earlier["metrics"]["rows"], earlier["input_version"]) == (ROWS, versions[0])
    absent = command(*evaluate, "--input-version", 77)
    assert absent["exit_code"] == 2 and f"latest is {versions[1]}" in absent["error"]["message"]


def test_an_iceberg_column_is_read_by_its_new_name(spark, shops, place):
    source = place("table", "iceberg")
    shops.rows.withColumnRenamed("price", "cost").writeTo(source.name).create()
    spark.sql(f"ALTER TABLE {source.name} RENAME COLUMN cost TO price")
    summary = command("averages", "--model", shops.model, "--input", source.flag, "--by", "shop")
    assert len(summary["averages"]) == SHOPS and "input_version" in summary


def test_a_catalogs_iceberg_folder_needs_its_name(spark, shops, tmp_path):
    catalog = {
        "": "org.apache.iceberg.spark.SparkCatalog",
        ".type": "jdbc",
        ".uri": "jdbc:derby:memory:iceberg;create=true",
        ".warehouse": str(tmp_path),
    }
    for name, value in catalog.items():
        spark.conf.set(f"spark.sql.catalog.listed{name}", value)
    for mode in ("error", "append"):
        flags = ["--output", "table:listed.db.scores", "--format", "iceberg", "--mode", mode]
        assert command(*shops.predict, *flags)["exit_code"] == 0
    folder = tmp_path / "db/scores"
    for flags, code in ((["--output", folder], 4), (["--input", folder, "--output", "x"], 2)):
        summary = command(*shops.predict, *flags)
        assert summary["exit_code"] == code and "table:NAME" in summary["error"]["message"]
    assert spark.table("listed.db.scores").count() == 2 * ROWS


def test_iceberg_needs_its_own_catalog(spark, shops):
    summary = command(*shops.predict, "--output", "table:astray", "--format", "iceberg")
    assert summary["exit_code"] == 4 and "not Iceberg's" in summary["error"]["message"]
    assert not spark.catalog.tableExists("astray")
