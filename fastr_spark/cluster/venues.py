"""Where the hub runs, how a task finds it, and how the driver hears from it."""

import json
import os
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import TypeAlias

from pyspark import BarrierTaskContext, TaskContext
from pyspark.sql import SparkSession

from fastr_spark.cluster.hub import Hub
from fastr_spark.cluster.meeting import Address, Meeting, Status, listen
from fastr_spark.errors import ClusterError
from fastr_spark.frames.sessions import is_classic, is_one_machine, setting
from fastr_spark.storage.locations import Location

Directions: TypeAlias = Callable[[], AbstractContextManager[Address]]
"""Called in a task. The hub is at that address for as long as the block lasts."""
Listener: TypeAlias = Callable[[Status], None]


class Venue(ABC):
    directions: Directions

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def close(self) -> None: ...


def open_venue(
    spark: SparkSession, meeting: Meeting, board: Location | None, on_change: Listener
) -> Venue:
    """`board` is a new file that the tasks can write. Only Spark Connect has a use for it."""
    if is_classic(spark):
        return _OnDriver(spark, meeting, on_change)
    return _OnFirstWorker(spark, meeting, board, on_change)


class _OnDriver(Venue):
    def __init__(self, spark: SparkSession, meeting: Meeting, on_change: Listener) -> None:
        host = setting(spark, "spark.driver.host", "localhost")
        bound = setting(spark, "spark.driver.bindAddress", host)
        if is_one_machine(spark):  # Then no port of the fit need be open to the network.
            host = bound = "127.0.0.1"
        port = setting(spark, "spark.fastr.driverPort", "0")
        try:
            listener = listen(bound, int(port))
        except (OSError, ValueError, OverflowError) as error:
            raise ClusterError(
                f"The driver cannot listen on {bound} with spark.fastr.driverPort={port}: {error}"
            ) from error
        self.hub = Hub(meeting, listener, on_change)
        address = host.strip("[]"), self.hub.port
        self.directions = lambda: nullcontext(address)

    def status(self) -> Status:
        return self.hub.status

    def close(self) -> None:
        self.hub.close()


class _OnFirstWorker(Venue):
    """No executor reaches a client of Spark Connect. So rank 0 runs the hub, and posts its status
    on the board. Without a board the client hears nothing, and the workers watch themselves."""

    def __init__(
        self, spark: SparkSession, meeting: Meeting, board: Location | None, on_change: Listener
    ) -> None:
        self.meeting, self.board, self.on_change = meeting, board, on_change
        self.directions = _ToFirstWorker(meeting, board, setting(spark, "spark.driver.host"))
        self.latest, self.heard = Status(), time.monotonic()

    def status(self) -> Status:
        if self.board is None:
            return Status(arrived=self.meeting.size, met=True)
        with suppress(OSError, ValueError):
            posted = Status(**self.board.read_json()["status"])
            if posted != self.latest:
                self.latest, self.heard = posted, time.monotonic()
                self.on_change(posted)
        is_silent = time.monotonic() - self.heard > 1.25 * self.meeting.silence
        if self.latest.met and not self.latest.problem and is_silent:
            silence = f"Worker 0 has given no sign of life for {self.meeting.silence:.0f} seconds."
            return Status(self.latest.arrived, met=True, problem=silence, is_loss=True)
        return self.latest

    def close(self) -> None:
        self.status()


@dataclass(frozen=True)
class _ToFirstWorker:
    meeting: Meeting
    board: Location | None
    driver: str

    @contextmanager
    def __call__(self) -> Iterator[Address]:
        context = TaskContext.get()
        assert context is not None
        if context.partitionId() or context.attemptNumber():
            yield self._shared(context, None)
            return
        listener = listen(self._own_host())
        address = listener.getsockname()[:2]
        hub = Hub(self.meeting, listener, partial(self._post, address))
        try:
            yield self._shared(context, address)
            hub.wait_until_all_have_left()
        finally:
            hub.close()

    def _own_host(self) -> str:
        """The address that leads to Spark's driver."""
        with suppress(OSError):
            if self.driver:
                return _route_to(self.driver)
        return os.environ.get("SPARK_LOCAL_IP") or socket.getfqdn()

    def _post(self, address: Address, status: Status) -> None:
        if self.board:
            self.board.publish(json.dumps({"address": address, "status": asdict(status)}))

    def _shared(self, context: TaskContext, own: Address | None) -> Address:
        """Rank 0's address. Spark's `allGather` takes a second, and is for barrier stages alone."""
        if self.board is None and isinstance(context, BarrierTaskContext):
            host, port = json.loads(context.allGather(json.dumps(own))[0])
            return host, port
        deadline = time.monotonic() + self.meeting.seconds
        while own is None and self.board and time.monotonic() < deadline:
            with suppress(OSError, ValueError):
                host, port = self.board.read_json()["address"]
                return host, port
            time.sleep(0.05 if self.board.is_local else 0.5)
        if own is None:
            raise ClusterError("Worker 0 got no task slot, or does not see workDir.")
        return own


def _route_to(host: str) -> str:
    """The address by which this machine reaches another."""
    family, _, _, _, peer = socket.getaddrinfo(host.strip("[]"), 9, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as route:
        route.connect(peer)  # Picks a route, and sends nothing.
        return str(route.getsockname()[0])
