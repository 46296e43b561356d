"""The entry point: exit codes, one-line errors, and the JSON run summary."""

import json
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyspark.sql import SparkSession

from fastr_spark.cli import arguments
from fastr_spark.cli.commands import Commands, finite, output_table
from fastr_spark.cli.reading import TABLE, names_table
from fastr_spark.cli.session import session
from fastr_spark.errors import (
    ClusterError,
    ConvergenceWarning,
    DivergenceError,
    FaStRError,
    FitWarning,
    StorageError,
    last_line,
)
from fastr_spark.frames.hadoop import locate
from fastr_spark.log import logger
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import Workspace
from fastr_spark.tables.failures import SPARK_ERRORS, known_cause

_WRITING_ROWS = ("predict", "recommend", "forecast", "backtest", "similar")
EXIT_CODES: dict[type[BaseException], int] = {
    ClusterError: 3,
    StorageError: 4,
    OSError: 4,
    DivergenceError: 5,
    FaStRError: 2,
    KeyboardInterrupt: 130,
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    started, args, code = time.time(), None, 0
    summary: dict[str, Any] = {"command": argv[0] if argv else None, "status": "ok"}
    try:
        args = arguments.parse(argv)
        summary["model"] = getattr(args, "model", None)
        with _naming_known_causes(args):
            _run(args, summary)
    except (Exception, KeyboardInterrupt) as error:
        code = next((number for kind, number in EXIT_CODES.items() if isinstance(error, kind)), 1)
        message = str(error) if isinstance(error, FaStRError) else last_line(error)
        if args and args.verbose:
            traceback.print_exc()
        elif code == 1:
            message += " (--verbose shows more)"
        print(f"error: {message}", file=sys.stderr)
        summary |= {"status": "failed", "error": {"type": type(error).__name__, "message": message}}
    summary |= {"exit_code": code, "started_at": started, "seconds": time.time() - started}
    path = args.summary if args else arguments.early_value(argv, "--summary")
    model = arguments.early_value(argv, "--model")
    if path and (args or not model or Location.of(path).parent != Location.of(model)):
        try:
            Location.of(path).publish(json.dumps(finite(summary), indent=1) + "\n")
        except (OSError, StorageError) as error:
            print(f"error: cannot write the run summary to {path}: {error}", file=sys.stderr)
            code = code or EXIT_CODES[StorageError]
    return code


@contextmanager
def _naming_known_causes(args: Namespace) -> Iterator[None]:
    """A full disk or a missing jar may show at any step, and not only at a table."""
    try:
        yield
    except (*SPARK_ERRORS, OSError) as error:
        if not (cause := known_cause(error)):
            raise
        places = [getattr(args, name, None) for name in ("work_dir", "model", "output")]
        where = ", ".join(filter(None, places))
        raise StorageError(f"Cannot finish {args.command} ({where}): {cause}") from error


def _run(args: Namespace, summary: dict[str, Any]) -> None:
    if threading.current_thread() is threading.main_thread():
        # A scheduler's request to stop then cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        warnings.catch_warnings(),
        session(getattr(args, "workers", None), _uses_tables(args), args.verbose) as spark,
    ):
        if not args.verbose:
            warnings.simplefilter("ignore")
            for kind in (ConvergenceWarning, FitWarning):
                warnings.simplefilter("always", kind)
            warnings.showwarning = lambda message, *where, **more: logger.warning(
                "warning: %s", message
            )
        work_dir = _work_dir(spark, args)
        is_new = not work_dir.exists()
        try:
            with Workspace(str(work_dir)) as workspace:
                commands = Commands(spark, args, workspace, summary)
                summary |= getattr(commands, args.command.replace("-", "_"))()
        finally:
            if is_new or (not args.work_dir and args.command == "fit"):
                work_dir.remove_if_empty()


def _work_dir(spark: SparkSession, args: Namespace) -> Location:
    if args.work_dir:
        return Location.of(args.work_dir)
    # Executors can reach the output's folder, and may not reach this machine's /tmp.
    writes_rows = args.command in _WRITING_ROWS and args.output and not output_table(args.output)
    if args.command not in ("fit", "fold-in", "update") and not writes_rows:
        return Location.of(tempfile.gettempdir())
    beside = args.output if writes_rows else args.model
    place = locate(spark, beside)
    folder = Location.of(f"{place if place.is_direct else Location.of(beside)}.work")
    # Spark would read its files as rows of the input, unless it is hidden.
    is_in_input = Location.of(args.input).holds(folder) if getattr(args, "input", None) else False
    return folder.parent / f".{folder.name}" if is_in_input else folder


def _uses_tables(args: Namespace) -> bool:
    sources = filter(None, (getattr(args, name, None) for name in ("input", "exclude", "items")))
    writes_table = args.command not in ("report", "demo", "fold-in", "update") and output_table(
        getattr(args, "output", None)
    )
    return bool(writes_table) or any(
        each.startswith(TABLE) or names_table(each) for each in sources
    )
