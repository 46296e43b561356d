"""The entry point: exit codes, one-line errors, and the JSON run summary."""

import json
import signal
import sys
import threading
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from pyspark.sql import SparkSession

from fastr_spark.cli import arguments
from fastr_spark.cli.commands import Commands, finite, output_table
from fastr_spark.cli.reading import TABLE, names_table
from fastr_spark.cli.session import session
from fastr_spark.cluster.homes import workspace_in
from fastr_spark.errors import (
    ClusterError,
    ConvergenceWarning,
    DivergenceError,
    DriftError,
    FaStRError,
    FitWarning,
    StorageError,
    last_line,
)
from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.sessions import existing_session
from fastr_spark.log import logger
from fastr_spark.storage.locations import Location
from fastr_spark.tables.failures import SPARK_ERRORS, known_cause

_WRITING_ROWS = ("predict", "recommend", "forecast", "backtest", "similar")
EXIT_CODES: dict[type[BaseException], int] = {
    ClusterError: 3,
    StorageError: 4,
    OSError: 4,
    DivergenceError: 5,
    DriftError: 6,
    FaStRError: 2,
    KeyboardInterrupt: 130,
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    started, args, code = time.time(), None, 0
    summary: dict[str, Any] = {"command": argv[0] if argv else None, "status": "ok"}
    summary["started_at"] = started
    places: dict[str, Location] = {}
    try:
        args = arguments.parse(argv)
        summary["model"] = getattr(args, "model", None)
        with _naming_known_causes(args):
            _run(args, summary, places)
    except (Exception, KeyboardInterrupt) as error:
        code = next((number for kind, number in EXIT_CODES.items() if isinstance(error, kind)), 1)
        message = str(error) if isinstance(error, FaStRError) else last_line(error)
        if args and args.verbose:
            traceback.print_exc()
        elif code == 1:
            message += " (--verbose shows more)"
        print(f"error: {message}", file=sys.stderr)
        summary |= {"status": "failed", "error": {"type": type(error).__name__, "message": message}}
        if isinstance(error, DriftError):
            summary["drift"] = list(error.drift)
    summary |= {"exit_code": code, "seconds": time.time() - started}
    path = args.summary if args else arguments.early_value(argv, "--summary")
    model = arguments.early_value(argv, "--model")
    if path and (args or not model or Location.of(path).parent != Location.of(model)):
        try:
            place = places.get("summary") or locate(existing_session(), path)
            place.publish(json.dumps(finite(summary), indent=1) + "\n")
        except (OSError, StorageError, *SPARK_ERRORS) as error:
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


def _run(args: Namespace, summary: dict[str, Any], places: dict[str, Location]) -> None:
    """`places` gets that of the summary, which only the session can find."""
    if threading.current_thread() is threading.main_thread():
        # A scheduler's request to stop then cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    if args.summary and Location.of(args.summary).is_local:  # Spark takes a while to start.
        _mark_as_running(Location.of(args.summary), summary)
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
        if args.summary:
            places["summary"] = locate(spark, args.summary)
            _mark_as_running(places["summary"], summary)
        work_dir = args.work_dir or _beside_the_output(spark, args)
        with ExitStack() as cleanup:
            if work_dir:
                folder = locate(spark, work_dir)
                if not folder.exists() or (not args.work_dir and args.command == "fit"):
                    cleanup.callback(folder.remove_if_empty)

            @cache
            def scratch() -> Location:
                return cleanup.enter_context(workspace_in(spark, work_dir)).staging

            commands = Commands(spark, args, work_dir, scratch, summary)
            summary |= getattr(commands, args.command.replace("-", "_"))()


def _mark_as_running(place: Location, summary: dict[str, Any]) -> None:
    """A process that is killed outright must not leave the last run's "ok" behind."""
    with suppress(OSError):  # The last write says what is wrong with the place.
        if place.is_published():
            running = summary | {"status": "running", "exit_code": None}
            place.publish(json.dumps(running, indent=1) + "\n")


def _beside_the_output(spark: SparkSession, args: Namespace) -> str | None:
    """The executors reach that place, and the same command finds its checkpoints there."""
    writes_rows = args.command in _WRITING_ROWS and args.output and not output_table(args.output)
    if args.command not in ("fit", "fold-in", "update") and not writes_rows:
        return None
    place = locate(spark, args.output if writes_rows else args.model)
    folder = place.parent / f"{place.name}.work"
    # Spark would read its files as rows of the input, unless it is hidden.
    source = getattr(args, "input", None)
    if source and not source.startswith(TABLE) and locate(spark, source).holds(folder):
        folder = folder.parent / f".{folder.name}"
    return str(folder)


def _uses_tables(args: Namespace) -> bool:
    sources = filter(None, (getattr(args, name, None) for name in ("input", "exclude", "items")))
    writes_table = args.command not in ("report", "demo", "fold-in", "update") and output_table(
        getattr(args, "output", None)
    )
    return bool(writes_table) or any(
        each.startswith(TABLE) or names_table(each) for each in sources
    )
