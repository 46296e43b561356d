"""A worker's line to the hub. A thread apart from the work shows that it is alive."""

import os
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from functools import partial

from fastr_spark.cluster.meeting import Address, Line, Meeting, listen
from fastr_spark.errors import ClusterError
from fastr_spark.model.estimates import Progress

# Nothing can interrupt a collective, so the process ends, which frees its task slot.
_END_PROCESS = partial(os._exit, 1)


class Attendance:
    """From its creation to `leave`."""

    def __init__(
        self, meeting: Meeting, hub: Address, rank: int, give_up: Callable[[], None] = _END_PROCESS
    ) -> None:
        """`give_up` is called if the hub hangs up or falls silent, once all have met."""
        self.meeting, self.rank, self._give_up = meeting, rank, give_up
        try:
            self._line = Line(socket.create_connection(hub, meeting.seconds))
        except OSError as error:
            raise ClusterError(
                f"Worker {rank} cannot reach port {hub[1]} of {hub[0]}: {error}. Executors must "
                "reach the driver there. The Spark setting spark.fastr.driverPort fixes the port."
            ) from error
        self.host: str = self._line.connection.getsockname()[0]
        """This machine's address, as the hub sees it."""
        self.listener = listen(self.host) if rank == 0 else None
        self.leader: Future[Address] = Future()
        """Where rank 0 listens. It is known once all have come."""
        self._has_left = False
        own = self.listener and self.listener.getsockname()[:2]
        self._line.send(token=meeting.token, rank=rank, host=self.host, leader=own)
        threading.Thread(target=self._attend, daemon=True).start()

    def report(self, progress: Progress) -> None:
        self._line.send(progress=asdict(progress))

    def fail(self, problem: str) -> None:
        """End the attempt for all, since the others cannot find out by themselves."""
        self._has_left = True
        self._line.send(failed=problem)

    def leave(self) -> None:
        self._has_left = True
        self._line.send(bye=True)

    def _attend(self) -> None:
        problem, heard = "The meeting was called off.", time.monotonic()
        while time.monotonic() - heard < self.meeting.silence:
            try:
                message = self._line.receive(self.meeting.beat)
            except TimeoutError:
                self._line.send(beat=True)
                continue
            except OSError:
                break
            problem, heard = message.get("problem", problem), time.monotonic()
            if "leader" in message:
                self.leader.set_result(tuple(message["leader"]))
        self._line.close()
        if not self.leader.done():
            self.leader.set_exception(ClusterError(problem))
        elif not self._has_left:
            self._give_up()
