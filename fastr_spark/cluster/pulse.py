"""Workers show that they are alive, on threads apart from their work.

A dead worker closes its sockets, which its peers notice at once. One that is frozen or cut off
does not, and looks just like one in a long pass. So each worker answers calls on a port of its
own, and calls all the others. Rank 0 also counts its beats in the shared folder, for the driver.
"""

import os
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from fastr_spark.cluster.meeting import Meeting

_BEATS_A_SILENCE = 12
_ALIVE = "alive"


def answers(address: Sequence[str | int], seconds: float) -> bool:
    """The system accepts a connection even for a frozen process, so this waits for its reply."""
    with (
        suppress(OSError),
        socket.create_connection((str(address[0]), int(address[1])), seconds) as line,
    ):
        return bool(line.recv(1))
    return False


class Pulse:
    """One worker's, from its creation to `stop`."""

    def __init__(self, meeting: Meeting, rank: int, listener: socket.socket) -> None:
        self.meeting, self.rank, self.listener = meeting, rank, listener
        self.beat, self.stopped = meeting.silence / _BEATS_A_SILENCE, threading.Event()
        threading.Thread(target=self._answer, daemon=True).start()
        meeting.post(f"pulse-{rank}", listener.getsockname()[:2])

    def _answer(self) -> None:
        self.listener.settimeout(0.2)
        with self.listener:
            while not self.stopped.is_set():
                with suppress(OSError), self.listener.accept()[0] as line:
                    line.sendall(b"!")

    def watch(self, addresses: Sequence[Sequence[str | int]]) -> None:
        """`addresses` are those of all ranks."""
        threading.Thread(target=self._call, args=(addresses,), daemon=True).start()
        if self.rank == 0:
            threading.Thread(target=self._count, daemon=True).start()

    def _count(self) -> None:
        beats = 0
        while not self.stopped.wait(self.beat):
            # A worker that outlives its driver must not bring back a folder that was cleared.
            with suppress(OSError):
                if self.meeting.has("met"):
                    self.meeting.post(_ALIVE, beats := beats + 1)

    def _call(self, addresses: Sequence[Sequence[str | int]]) -> None:
        silent_since: dict[int, float] = {}
        while not self.stopped.wait(self.beat):
            for peer, address in enumerate(addresses):
                called = time.monotonic()
                if peer == self.rank or answers(address, self.beat):
                    silent_since.pop(peer, None)
                elif (
                    time.monotonic() - silent_since.setdefault(peer, called) > self.meeting.silence
                ):
                    self._give_up(peer, str(address[0]))

    def _give_up(self, peer: int, host: str) -> None:
        """Nothing can interrupt a collective, so the process ends, and frees its task slot."""
        if self.stopped.is_set():
            return
        problem = (
            f"Worker {self.rank} has had no answer from worker {peer} on {host} for "
            f"{self.meeting.silence:.0f} seconds."
        )
        # The shared folder may be cut off too.
        note = threading.Thread(target=self.meeting.post, args=(f"lost-{self.rank}", problem))
        note.start()
        note.join(self.beat)
        os._exit(1)

    def stop(self) -> None:
        self.stopped.set()


class Monitor:
    """The driver's view, once the workers have met."""

    def __init__(self, meeting: Meeting) -> None:
        self.meeting, self.beats = meeting, 0
        self.heard: float | None = None
        self.problem: str | None = None

    def has_lost_a_worker(self) -> bool:
        beats = self.beats
        with suppress(OSError, ValueError):
            beats = self.meeting.read(_ALIVE)
        if self.heard is None or beats != self.beats:
            self.beats, self.heard = beats, time.monotonic()
        self.problem = self.meeting.failure("lost-")
        # A little later than the workers, who know more about why.
        if not self.problem and time.monotonic() - self.heard > 1.25 * self.meeting.silence:
            self.problem = (
                f"Worker 0 has given no sign of life for {self.meeting.silence:.0f} seconds."
            )
        return bool(self.problem)


def wait_for_original(meeting: Meeting, rank: int) -> None:
    """For a further attempt at a task, which cannot join the others. If it is a speculative copy,
    its success would make Spark kill the original, and its failure would count against the stage.
    So it waits for as long as the original answers."""
    (address,) = meeting.collect([f"pulse-{rank}"], time.monotonic() + meeting.seconds)
    while answers(address, meeting.silence):
        time.sleep(1)
