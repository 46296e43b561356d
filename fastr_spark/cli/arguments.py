"""The commands' flags, from the command line and from a TOML file."""

import argparse
import re
import tomllib
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from fastr_spark.cli.reading.options import TYPES
from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.sessions import existing_session
from fastr_spark.ml.forecasting.backtest import GROUPINGS
from fastr_spark.ml.kinds import FaStRParams
from fastr_spark.scoring.ranking.top_k import ORDERS
from fastr_spark.scoring.residuals import TYPES as RESIDUALS
from fastr_spark.storage.locations import Location
from fastr_spark.tables.finding import FORMATS
from fastr_spark.tables.writing import MODES
from fastr_spark.version import __version__


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


FIT_PARAMS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(
        ("formula", "labelCol", "userCol", "itemCol", "timeCol", "family", "link"), str
    ),
    **dict.fromkeys(("weightCol", "offsetCol", "trialsCol", "validationIndicatorCol"), str),
    **dict.fromkeys(("solver", "handleInvalid", "weightType", "initialModel", "horizon"), str),
    **dict.fromkeys(("coldStartStrategy", "holidays", "standardErrors", "clusterCol"), str),
    "onDrift": str,
    **dict.fromkeys(("keyCols", "covariateCols"), _names),
    **dict.fromkeys(("maxIter", "seed", "batchSize", "patience", "maxRetries"), int),
    **dict.fromkeys(("tol", "stepSize", "validationFraction"), float),
}
FIT_SWITCHES = ("implicit", "auto", "select")
PREDICT_PARAMS = (
    "predictionCol",
    "linkPredictionCol",
    "seCol",
    "lowerCol",
    "upperCol",
    "parametersCol",
    "fitIdCol",
    "coldStartStrategy",
)
_TABLE_HINT = "a folder, or table:NAME for a catalog table"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise FaStRError(f"{message}. See {self.prog} --help.")


def _types(text: str) -> dict[str, str]:
    pairs = dict(each.rpartition("=")[::2] for each in _names(text))
    if "" in pairs or not set(pairs.values()) <= set(TYPES):
        raise argparse.ArgumentTypeError(f"write COLUMN=TYPE, with a type from {', '.join(TYPES)}")
    return pairs


def _add_param(
    parser: argparse.ArgumentParser, name: str, kind: Callable[[str], Any] = str
) -> None:
    flag = "--" + re.sub("([A-Z])", r"-\1", name).lower()
    flags = (
        [flag, flag.removesuffix("-col")] if name in FIT_PARAMS and name.endswith("Col") else [flag]
    )
    metavar = "COLUMN" if name.endswith("Col") else flag[2:].upper()
    parser.add_argument(
        *flags, dest=name, type=kind, metavar=metavar, help=getattr(FaStRParams, name).doc
    )


def _add_input(parser: argparse.ArgumentParser, what: str, required: bool = True) -> None:
    parser.add_argument(
        "--input", required=required, help=f"{what}: a file, a folder or a catalog table"
    )
    parser.add_argument(
        "--input-version",
        type=int,
        metavar="N",
        help="read this version of a Delta table, or snapshot of an Iceberg table",
    )
    group = parser.add_argument_group("reading text files (each is found out if not given)")
    group.add_argument("--input-format", choices=FORMATS)
    group.add_argument("--columns", type=_names, help="the names, for a file with no header: a,b,c")
    group.add_argument("--delimiter", type=lambda text: "\t" if text in ("tab", "\\t") else text)
    group.add_argument("--encoding", help="such as utf-8 or cp1250")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--date-order", choices=("dmy", "mdy"))
    group.add_argument("--na-values", type=_names, help="what a missing value looks like: NA,-999")
    group.add_argument(
        "--types", type=_types, help=f"such as zip=text,day=date; from {', '.join(TYPES)}"
    )


def _add_output(parser: argparse.ArgumentParser, *flags: str, required: bool = True) -> None:
    parser.add_argument(*flags, dest="output", required=required, help=_TABLE_HINT)
    parser.add_argument("--format", choices=FORMATS, help="of a new output; Parquet by default")
    parser.add_argument("--mode", choices=MODES, default="overwrite", help="if the output exists")


def _commands(top: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    helps = {
        "fit": "fit a model and save it",
        "predict": "add predictions to rows",
        "forecast": "predict every series over the model's horizon",
        "backtest": "measure forecast errors over rolling origins",
        "evaluate": "score a model on labelled rows",
        "averages": "average a model's predictions, or a column's effect on them",
        "avg-curves": "average a model's predictions as a column runs over its grid",
        "changes": "test how far each level's curve moved",
        "effects": "write a model's effects tables",
        "recommend": "list the best items for users",
        "similar": "list the nearest levels by their factors",
        "fold-in": "add the new levels of some rows to a model",
        "update": "let a model learn from newer rows",
        "report": "write one HTML page about a model",
        "demo": "fit the 336,776 New York flights of 2013",
    }
    subparsers = top.add_subparsers(dest="command", required=True)
    parsers = {
        n: subparsers.add_parser(n, help=h, description=h, allow_abbrev=False)
        for n, h in helps.items()
    }
    for name, parser in parsers.items():
        if name not in ("demo", "backtest"):
            parser.add_argument("--model", required=True, help="the saved model's folder")
        parser.add_argument(
            "--work-dir", help="a folder for staged rows and checkpoints, wherever Spark reaches"
        )
        parser.add_argument("--config", help="a TOML file of flags; those given here win")
        parser.add_argument(
            "--summary", help="write a JSON run summary to this file, also on failure"
        )
        parser.add_argument(
            "--verbose", action="store_true", help="show Spark's log, and tracebacks"
        )

    fit, predict, recommend = parsers["fit"], parsers["predict"], parsers["recommend"]
    _add_input(fit, "the training rows")
    _add_output(fit, "--effects", required=False)
    forecast, backtest = parsers["forecast"], parsers["backtest"]
    for parser in (fit, backtest):
        for name, kind in FIT_PARAMS.items():
            _add_param(parser, name, kind)
        for name in FIT_SWITCHES:
            doc = getattr(FaStRParams, name).doc
            parser.add_argument(f"--{name}", action="store_true", default=None, help=doc)
        parser.add_argument("--workers", type=int, help=FaStRParams.numWorkers.doc)
    _add_input(backtest, "all rows")
    _add_output(backtest, "--output", required=False)
    backtest.add_argument("--folds", type=int, default=3, help="the number of origins")
    backtest.add_argument("--by", choices=GROUPINGS, default="step", help="what a row stands for")
    forecast.add_argument(
        "--by",
        type=lambda text: _names(text) if text else (),
        nargs="?",
        const=(),
        help="sum the series for each value of these columns, or without any sum them all",
    )
    _add_input(forecast, "covariates over the horizon", required=False)
    _add_output(forecast, "--output")
    forecast.add_argument("--chart", help="also write a fan chart to this PNG file")
    _add_input(predict, "the rows to score")
    _add_output(predict, "--output")
    for name in PREDICT_PARAMS:
        _add_param(predict, name)
    predict.add_argument(
        "--exclude-terms",
        dest="excludeTerms",
        action="append",
        metavar="TERM",
        help="a term to leave out; may be repeated",
    )
    predict.add_argument("--residuals", choices=RESIDUALS, help="add this type of residual")
    predict.add_argument("--contributions", action="store_true", help="add a column for each term")
    predict.add_argument("--draws", type=int, help="add so many simulated labels")
    predict.add_argument("--seed", type=int, default=0, help="of those draws")
    averages = parsers["averages"]
    _add_input(averages, "the rows to average over")
    _add_output(averages, "--output", required=False)
    change = averages.add_mutually_exclusive_group()
    change.add_argument("--comparison", metavar="COLUMN", help="the effect of one unit or category")
    change.add_argument("--slope", metavar="COLUMN", help="the derivative by this column")
    averages.add_argument("--by", type=_names, help="average within the groups of these columns")
    curves, changes = parsers["avg-curves"], parsers["changes"]
    _add_input(curves, "the rows to average over")
    curves.add_argument("--variable", required=True, metavar="COLUMN", help="the curves' axis")
    curves.add_argument("--by", type=_names, help="give a curve for each group of these columns")
    changes.add_argument("--term", required=True, help="such as 'vc(s(day), by=store)'")
    for end, usual in (("start", "first"), ("end", "last")):
        changes.add_argument(
            f"--{end}", help=f"a number or an ISO date; each level's {usual} by default"
        )
    for parser in (curves, changes):
        _add_output(parser, "--output")
    parsers["report"].add_argument(
        "--highlight",
        action="append",
        metavar="LEVEL",
        help="a level to draw in colour; may be repeated",
    )
    _add_input(
        parsers["report"], "labelled rows, best held out, to score and check", required=False
    )
    for parser in (predict, forecast):
        parser.add_argument(
            "--quantiles",
            type=lambda text: [float(p) for p in _names(text)],
            help="add these, such as 0.05,0.95",
        )
    _add_input(parsers["evaluate"], "labelled rows")
    _add_output(parsers["effects"], "--output", "--effects")
    for parser in (fit, parsers["effects"]):
        parser.add_argument(
            "--tables", type=_names, help="the effects tables to write, such as terms,levels"
        )
        parser.add_argument(
            "--run-id", help="this run's name; appending it again replaces its rows"
        )
        parser.add_argument("--keep", type=int, metavar="N", help="keep only the last N fits")
    _add_param(parsers["update"], "onDrift")
    _add_param(forecast, "fitIdCol")
    _add_input(recommend, "the users")
    _add_output(recommend, "--output")
    evaluate, similar = parsers["evaluate"], parsers["similar"]
    for parser in (recommend, evaluate, similar):
        parser.add_argument("--k", "-k", "--top", type=int, default=10, help="the length of a list")
    evaluate.add_argument("--ranking", action="store_true", help="NDCG, recall and MAP instead")
    evaluate.add_argument("--exclude", help="pairs of user and item to leave out of the lists")
    recommend.add_argument("--items", help="the candidate items")
    recommend.add_argument("--by", choices=ORDERS, default="prediction", help="what to rank by")
    _add_input(similar, "the levels")
    _add_output(similar, "--output")
    similar.add_argument("--key", required=True, help="their column")
    for parser in (parsers["fold-in"], parsers["update"]):
        _add_input(parser, "labelled rows")
        parser.add_argument("--output", help="the new model's folder; --model by default")
    recommend.add_argument(
        "--time", help="a number or an ISO date, if the input has no time column"
    )
    recommend.add_argument(
        "--exclude", help="pairs of user and item to leave out, such as the training rows"
    )
    recommend.add_argument("--item-col", "--item", help="the key to rank")
    recommend.add_argument("--user-col", "--user", help="the key whose pairs --exclude lists")
    parsers["report"].add_argument("--output", required=True, help="the HTML file")
    parsers["demo"].add_argument(
        "--output", default="demo-output", help="the folder for the results"
    )
    parsers["demo"].add_argument("--workers", type=int, default=2)
    return parsers


def early_value(argv: Sequence[str], flag: str) -> str | None:
    """One flag's value, whatever is wrong with the others."""
    parser = _Parser(prog="fastr-spark", add_help=False, allow_abbrev=False)
    parser.add_argument(flag, dest="value", nargs="?")
    value: str | None = parser.parse_known_args(argv)[0].value
    return value


def parse(argv: Sequence[str]) -> argparse.Namespace:
    top = _Parser(prog="fastr-spark", description="Factorized Structured Regression on Spark.")
    top.add_argument("--version", action="version", version=__version__)
    parsers = _commands(top)
    if argv and argv[0] in parsers and (config := early_value(argv[1:], "--config")):
        argv = [argv[0], *_flags_from(config, argv[0], parsers), *argv[1:]]
    args = top.parse_args(argv)
    if getattr(args, "input_version", None) is not None and not args.input:
        raise FaStRError("--input-version needs --input.")
    for name in ("tables", "run_id", "keep"):
        if getattr(args, name, None) is not None and not args.output:
            raise FaStRError(f"--{name.replace('_', '-')} needs --effects.")
    if (
        args.summary
        and args.command == "fit"
        and Location.of(args.summary).parent == Location.of(args.model)
    ):
        raise FaStRError(
            "--summary must lie outside the model's folder, which holds the model alone."
        )
    return args


def _flags_from(path: str, command: str, parsers: dict[str, argparse.ArgumentParser]) -> list[str]:
    """Keys at the top serve every command that has the flag, and `[fit]` serves `fit` alone."""
    try:
        with locate(existing_session(), path).open() as stream:
            table = tomllib.loads(stream.read().decode("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise FaStRError(f"Cannot read the configuration {path}: {error}") from error
    sections = {name: table.pop(name) for name in parsers if isinstance(table.get(name), dict)}
    known = {name: set(parser._option_string_actions) for name, parser in parsers.items()}
    flags = []
    for keys, allowed in (
        (table, set().union(*known.values())),
        (sections.get(command, {}), known[command]),
    ):
        for key, value in keys.items():
            flag = "--" + re.sub("([A-Z])", r"-\1", key).lower().replace("_", "-")
            if flag not in allowed:
                hint = suggestion(key, sorted(each.lstrip("-") for each in allowed))
                raise FaStRError(f"{path} has the unknown key {key!r}. {hint}")
            if flag in known[command] and value is not False:
                flags.append(flag if value is True else f"{flag}={_as_flag(value)}")
    return flags


def _as_flag(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
