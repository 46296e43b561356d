"""Every writing command, with folder and table, each format and each mode."""

import pytest
from pyspark.sql import DataFrame

from fastr_spark import FaStR, FaStRModel, backtest
from fastr_spark.model.bases.base import CURVE_POINTS
from fastr_spark.tables.finding import FORMATS
from tests.frames import command
from tests.shops import FORECAST, ROWS, SHOPS, sales

ROWS_WRITTEN = {
    "predict": ROWS,
    "forecast": 3 * SHOPS,
    "backtest": 3,
    "averages": SHOPS,
    "recommend": 2 * SHOPS,
    "similar": 2 * SHOPS,
    "effects": SHOPS,
    "fit": SHOPS,
    "avg-curves": CURVE_POINTS,
    "changes": 1,
}


@pytest.fixture(scope="module", autouse=True)
def results_worked_out_once(commands):
    """They are the same in every cell, which differ in how they are written."""

    def once(function):
        results = []

        def remembered(*arguments, **keywords):
            if not results:
                found = function(*arguments, **keywords)
                results.append(found.localCheckpoint() if isinstance(found, DataFrame) else found)
            return results[0]

        return remembered

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fastr_spark.cli.commands.backtest", once(backtest))
        methods = "avgPredictions", "avgCurves", "changes", "forecast", "recommend", "similar"
        for method in methods:
            patch.setattr(FaStRModel, method, once(getattr(FaStRModel, method)))
        yield


@pytest.fixture(scope="module")
def commands(shops, tmp_path_factory):
    """Each command up to its flag for the output."""
    folder = tmp_path_factory.mktemp("commands")
    FaStR(**FORECAST).fit(shops.rows).save(folder / "forecast")
    sales()[["shop", "price"]].drop_duplicates("shop").to_parquet(folder / "shops.parquet")
    model, rows = ["--model", shops.model], ["--input", shops.input]
    listed = [*model, "--input", folder / "shops.parquet", "-k", 2]
    series = ["--label", "y", "--key-cols", "shop", "--time", "day", "--horizon", "3 days"]
    fit = ["--formula", "y ~ fac(shop)", "--model", folder / "fit"]
    return {
        "predict": [*model, *rows, "--quantiles", "0.1,0.9", "--output"],
        "forecast": ["--model", folder / "forecast", "--output"],
        "backtest": [*rows, *series, "--folds", 1, "--output"],
        "averages": [*model, *rows, "--by", "shop", "--output"],
        "recommend": [*listed, "--item", "item", "--output"],
        "similar": [*listed, "--key", "shop", "--output"],
        "effects": [*model, "--tables=levels", "--output"],
        "fit": [*rows, *fit, "--tables=levels", "--effects"],
        "avg-curves": [*model, *rows, "--variable", "price", "--output"],
        "changes": [*model, "--term", "s(price)", "--output"],
    }


def test_no_writing_command_is_left_out():
    from fastr_spark.cli import arguments

    parsers = arguments._commands(arguments._Parser())
    writing = {name for name, each in parsers.items() if "--mode" in each._option_string_actions}
    assert writing == set(ROWS_WRITTEN)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("kind", ["folder", "table"])
@pytest.mark.parametrize("name", ROWS_WRITTEN)
def test_each_mode(commands, place, name, kind, format):
    """The first write names the format, and so does the one that replaces a plain folder."""
    output = place(kind, format)
    counted = output.effects("levels") if name in ("effects", "fit") else output
    is_plain = kind == "folder" and format not in ("delta", "iceberg")
    steps = [
        (["--mode", "error", "--format", format], 0, 1),
        (["--mode", "append"], 0, 2),
        (["--mode", "error"], 4, 2),
        (["--mode", "overwrite", *["--format", format] * is_plain], 0, 1),
    ]
    for flags, code, copies in steps:
        summary = command(name, *commands[name], output.flag, *flags)
        assert summary["exit_code"] == code, summary["error"]
        assert len(counted.read().collect()) == copies * ROWS_WRITTEN[name]
    if kind == "table":
        provider = "csv" if format == "tsv" else format
        assert ("Provider", provider, "") in counted.description()[0]
