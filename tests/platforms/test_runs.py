"""A night that is killed at any step and run again, as a reader who follows `fits` sees it."""

from collections import Counter
from itertools import count

import pytest

from fastr_spark.tables.delta import DeltaTable
from fastr_spark.tables.iceberg import IcebergTable
from tests.shops import SHOPS

TABLES = ["levels", "fits"]


class Killed(BaseException):
    """As under kill -9, nothing is put back. Each step is one commit, so it is taken or not."""


def held(output):
    return {
        name: Counter(map(tuple, output.effects(name).read().select("run_id", "fit_id").collect()))
        for name in TABLES
    }


def kill_at(patch, step):
    steps = count()

    def mortal(method):
        def take(*arguments):
            if next(steps) == step:
                raise Killed
            method(*arguments)

        return take

    for kind in (DeltaTable, IcebergTable):
        for name in ("write", "remove"):
            patch.setattr(kind, name, mortal(getattr(kind, name)))


@pytest.mark.parametrize(
    ("where", "is_same_fit"),
    [
        ("delta-folder", False),
        ("iceberg-table", True),
        pytest.param("delta-table", True, marks=pytest.mark.slow),
        pytest.param("iceberg-folder", False, marks=pytest.mark.slow),
    ],
)
def test_a_killed_night_is_never_half_there_and_ends_up_there_once(
    shops, place, where, is_same_fit
):
    format, kind = where.split("-")
    output, run = place(kind, format), "night's ${2}"

    def write(model, run=run):
        model.writeEffects(
            **output.keywords, format=format, mode="append", tables=TABLES, runId=run
        )

    def next_model():
        listed = {fit for name, fit in held(output)["fits"] if name == run}
        return shops.by_price if shops.by_day.summary.fitId in listed else shops.by_day

    write(shops.by_price, "night 1")
    write(shops.by_day)
    for step in count():
        model = shops.by_day if is_same_fit else next_model()
        with pytest.MonkeyPatch.context() as patch:
            kill_at(patch, step)
            try:
                write(model)
                break
            except Killed:
                found = held(output)
                assert all(found["levels"][entry] == SHOPS for entry in found["fits"])
                assert is_same_fit or run in dict(list(found["fits"]))
        write(model)
        entries = [("night 1", shops.by_price.summary.fitId), (run, model.summary.fitId)]
        assert held(output) == {
            "levels": dict.fromkeys(entries, SHOPS),
            "fits": dict.fromkeys(entries, 1),
        }
    assert step == 4


@pytest.mark.parametrize("where", ["iceberg-table", "delta-table"])
def test_old_fits_go_and_an_overwrite_unlists_first(spark, shops, place, monkeypatch, where):
    format, kind = where.split("-")
    output = place(kind, format)
    keywords = output.keywords | {"format": format, "tables": TABLES}
    shops.by_price.writeEffects(**keywords)
    shops.by_day.writeEffects(**keywords, mode="append", runId="b", keep=1)
    entry = "b", shops.by_day.summary.fitId
    assert held(output) == {"levels": {entry: SHOPS}, "fits": {entry: 1}}
    assert all(each.metadata["comment"] for each in output.effects("levels").read().schema)
    kill_at(monkeypatch, 2)
    with pytest.raises(Killed):
        shops.by_price.writeEffects(**keywords)
    assert not held(output)["fits"]
