"""Spark lets a job wait for ever, for its task slots or for a frozen task. This cancels it."""

import os
import re
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyspark.sql import SparkSession

from fastr_spark.errors import ClusterError
from fastr_spark.frames.sessions import is_classic, setting

_LONGEST_QUEUE_SECONDS = 7200


def meeting_seconds(spark: SparkSession) -> float:
    """How long workers wait for each other."""
    return _seconds(spark, "spark.fastr.meetingSeconds", 90)


def silence_seconds(spark: SparkSession) -> float:
    """How long a worker may give no sign of life."""
    return _seconds(spark, "spark.fastr.silenceSeconds", 60)


def checkpoint_seconds(spark: SparkSession) -> float | None:
    """How long a stage trains before it ends at a checkpoint, if the user has said."""
    name = "spark.fastr.checkpointSeconds"
    return _seconds(spark, name, 0) if _text(spark, name) else None


def _text(spark: SparkSession, name: str) -> str:
    """Serverless Databricks takes no settings of ours, so FASTR_MEETING_SECONDS serves as well."""
    variable = re.sub("([A-Z])", r"_\1", name.removeprefix("spark.")).replace(".", "_").upper()
    return setting(spark, name) or os.environ.get(variable, "")


def _seconds(spark: SparkSession, name: str, default: int) -> float:
    text = _text(spark, name) or str(default)
    with suppress(ValueError):
        if 0 < float(text) < float("inf"):
            return float(text)
    raise ClusterError(f"{name} must be a number of seconds above 0, not {text!r}.")


class Deadline:
    """Cancels the jobs that this thread starts in the block, unless `is_safe()` in time.

    While other jobs keep finishing tasks, the cluster is only busy, and the time starts anew.
    Once they are safe, they are cancelled if `is_lost()`.
    """

    def __init__(
        self,
        spark: SparkSession,
        seconds: float,
        is_safe: Callable[[], bool] = lambda: False,
        is_lost: Callable[[], bool] = lambda: False,
    ) -> None:
        self.seconds, self.is_safe, self.passed = seconds, is_safe, False
        self.is_lost = is_lost
        self._tag, self._ended = f"fastr-{uuid.uuid4().hex}", threading.Event()
        self._context: Any = spark.sparkContext if is_classic(spark) else None
        self._calls: tuple[Callable[[str], Any], ...]
        if jobs := self._context:
            self._calls = jobs.addJobTag, jobs.cancelJobsWithTag, jobs.removeJobTag
        else:
            self._calls = spark.addTag, spark.interruptTag, spark.removeTag

    def __enter__(self) -> "Deadline":
        self._calls[0](self._tag)
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        self._ended.set()
        with suppress(Exception):  # The JVM may be what failed.
            if failure:
                self._calls[1](self._tag)
            self._calls[2](self._tag)

    def _watch(self) -> None:
        started = last_change = time.monotonic()
        finished: set[tuple[int, int]] = set()
        while not self._ended.wait(min(self.seconds / 10, 3)):
            with suppress(Exception):  # A failed look must not end the watch.
                if self.is_safe():
                    return self._watch_running()
                if news := self._finished_tasks() - finished:
                    finished, last_change = finished | news, time.monotonic()
            now = time.monotonic()
            if now > min(last_change, started + _LONGEST_QUEUE_SECONDS) + self.seconds:
                self.passed = True
                self._calls[1](self._tag)
                return

    def _watch_running(self) -> None:
        while not self._ended.wait(1):
            with suppress(Exception):
                if self.is_lost():
                    self._calls[1](self._tag)
                    return

    def _finished_tasks(self) -> set[tuple[int, int]]:
        """By active stage that has any."""
        if not self._context:
            return set()
        tracker = self._context.statusTracker()
        stages = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
        return {(each.stageId, each.numCompletedTasks) for each in stages if each.numCompletedTasks}
