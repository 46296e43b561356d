"""After a write that fails or is killed, a Delta or Iceberg table is as it was."""

import json
import subprocess
import sys
from itertools import product

import pytest

from fastr_spark.tables.writing import Destination
from tests.frames import command
from tests.shops import ROWS
from tests.standalone import started, wait_until


@pytest.fixture
def failing(spark, shops):
    """An input whose last row fails, in a column that only the write needs."""
    last = "shop = 3 AND day = '2024-01-30'"
    rows = shops.rows.selectExpr("*", f"if({last}, raise_error('broken'), 'fine') AS note")
    rows.createOrReplaceTempView("failing")
    shops.rows.selectExpr("*", "'fine' AS note").createOrReplaceTempView("sound")
    return ["predict", "--model", shops.model, "--input"]


@pytest.mark.parametrize(
    "where", ["delta-folder", "delta-table", "iceberg-folder", "iceberg-table", "orc-table"]
)
def test_a_failed_write_changes_nothing(place, failing, where):
    format, kind = where.split("-")
    output = place(kind, format)
    to_output = ["--output", output.flag, "--format", format]
    assert "broken" in command(*failing, "table:failing", *to_output)["error"]["message"]
    assert command(*failing, "table:sound", *to_output, "--mode", "error")["exit_code"] == 0
    before = output.rows(), output.description()
    assert len(before[0]) == ROWS
    for mode in ("overwrite", "append"):
        summary = command(*failing, "table:failing", *to_output, "--mode", mode)
        assert "broken" in summary["error"]["message"]
        assert (output.rows(), output.description()) == before


def test_a_killed_write_changes_nothing(spark, place, lake, tmp_path):
    cases = product(("folder", "table"), ("delta", "iceberg"), ("overwrite", "append"))
    old = [(place(kind, format).create("id long"), mode) for kind, format, mode in cases]
    for output, _ in old:
        spark.sql(f"INSERT INTO {output.name} VALUES (-1)")
    new = [(place("folder", format), "error") for format in ("delta", "iceberg")]
    writes = [
        [str(output.folder), output.name if output.is_table else None, mode, output.format]
        for output, mode in old + new
    ]

    def data_files():
        return [len(list(output.folder.rglob("*.parquet"))) for output, _ in old + new]

    def are_half_way():
        assert writer.poll() is None, (tmp_path / "log").read_text()
        have_begun = all(now > then for now, then in zip(data_files(), before, strict=True))
        return have_begun and len(list(marks.iterdir())) == len(writes)

    before, marks = data_files(), tmp_path / "marks"
    marks.mkdir()
    program = [sys.executable, "-m", "tests.platforms.killed_writer", lake, marks]
    with started([*program, json.dumps(writes)], tmp_path / "log") as writer:
        wait_until(are_half_way, 200)

    assert [output.rows() for output, _ in old] == [["Row(id=-1)"]] * len(old)
    for output, mode in old + new:
        path, table = (None, output.name) if output.is_table else (str(output.folder), None)
        destination = Destination(spark, path, table, mode, output.format)
        destination.rows(destination.target(), spark.range(3)).run()
        assert output.read().count() == 3 + (mode == "append")


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=300k", "none", disk]).returncode:
        pytest.skip("Only root may mount a disk.")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("format", ["delta", "iceberg", "parquet"])
def test_a_full_disk_is_named(spark, shops, small_disk, tmp_path, format):
    many = shops.rows.crossJoin(spark.range(1000)).drop("id").selectExpr("*", "uuid() AS note")
    many.write.parquet(str(tmp_path / "many"))
    many.limit(5).write.parquet(str(tmp_path / "few"))
    output = small_disk / "scores"
    predict = ["predict", "--model", shops.model, "--output", output, "--format", format]
    assert command(*predict, "--input", tmp_path / "few")["exit_code"] == 0
    summary = command(*predict, "--input", tmp_path / "many")
    assert summary["exit_code"] == 4
    assert f"{output}: a disk is full. Free" in summary["error"]["message"]
    assert command("evaluate", "--model", shops.model, "--input", output)["metrics"]["rows"] == 5
