"""The one socket through which workers meet, and which watches that they stay alive.

A dead worker's line closes. One that is frozen or cut off looks to its peers like one in a long
pass, but its beats stop. Either way the hub hangs up on all, and so each worker ends its process.
"""

import hmac
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fastr_spark.cluster.meeting import Line, Meeting, Status


class Hub:
    def __init__(
        self,
        meeting: Meeting,
        listener: socket.socket,
        on_change: Callable[[Status], None] = lambda status: None,
    ) -> None:
        """`on_change` is called on a thread of its own, and at least once a beat."""
        self.meeting, self.listener, self.on_change = meeting, listener, on_change
        self.port: int = listener.getsockname()[1]
        self.status = Status()
        self._lines: dict[int, Line] = {}
        self._gone: set[int] = set()
        self._leader: list[Any] = []
        self._last_arrival, self._is_open = time.monotonic(), True
        self._changed, self._news = threading.Condition(), threading.Event()
        self._teller = threading.Thread(target=self._tell, daemon=True)
        self._teller.start()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._is_open = False
            self._changed.notify_all()
        with suppress(OSError):  # It frees the port now, and not at the end of an `accept`.
            self.listener.shutdown(socket.SHUT_RDWR)
        self._news.set()
        self._teller.join(self.meeting.beat)
        for line in list(self._lines.values()):
            line.close()

    def wait_until_all_have_left(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._gone == self._lines.keys() or not self._is_open)

    def _update(self, **changes: Any) -> None:
        with self._changed:
            self.status = replace(self.status, **changes)
        self._news.set()

    def _tell(self) -> None:
        is_open = True
        while is_open:
            self._news.wait(self.meeting.beat)
            self._news.clear()
            with self._changed:
                is_open = self._is_open
                self.status = replace(self.status, beats=self.status.beats + 1)
            with suppress(OSError):
                self.on_change(self.status)

    def _accept(self) -> None:
        self.listener.settimeout(0.2)
        with self.listener:
            while self._is_open:
                with suppress(OSError):
                    line = Line(self.listener.accept()[0])
                    threading.Thread(target=self._serve, args=(line,), daemon=True).start()
                has_waited = time.monotonic() - self._last_arrival > self.meeting.seconds
                if self.status.arrived and not self.status.met and has_waited:
                    self._end(self.meeting.why_not_met(self.status.arrived), is_loss=False)

    def _serve(self, line: Line) -> None:
        with suppress(OSError, KeyError):
            hello = line.receive(self.meeting.silence)
            if hmac.compare_digest(str(hello["token"]).encode(), self.meeting.token.encode()):
                if self._admit(hello, line):
                    self._hear(hello["rank"], hello["host"], line)
                else:
                    self._keep_waiting(hello["rank"], line)
        line.close()

    def _admit(self, hello: dict[str, Any], line: Line) -> bool:
        with self._changed:
            if hello["rank"] in self._lines or not self._is_open:
                return False
            self._lines[hello["rank"]] = line
            self._leader = hello["leader"] or self._leader
            self._last_arrival = time.monotonic()
            self._update(arrived=len(self._lines), met=len(self._lines) == self.meeting.size)
            if self.status.met:
                for each in self._lines.values():
                    each.send(leader=self._leader)
        return True

    def _hear(self, rank: int, host: str, line: Line) -> None:
        try:
            while "bye" not in (message := line.receive(self.meeting.silence)):
                if "beat" in message:
                    line.send(beat=True)
                elif "progress" in message:
                    self._update(progress=(*self.status.progress, message["progress"]))
                else:
                    self._end(message["failed"], is_loss=False)
        except TimeoutError:
            silence = f"has given no sign of life for {self.meeting.silence:.0f} seconds"
            self._end(f"Worker {rank} on {host} {silence}.", is_loss=True)
        except OSError:
            self._end(f"Worker {rank} on {host} has ended unexpectedly.", is_loss=True)
        with self._changed:
            self._gone.add(rank)
            self._changed.notify_all()

    def _keep_waiting(self, rank: int, line: Line) -> None:
        """A further attempt at a task cannot join the others. If it is a speculative copy, its
        success would make Spark kill the original, and its failure would count against the stage.
        So it waits for as long as the original is there."""
        while self._is_open and rank not in self._gone:
            line.send(beat=True)
            with self._changed:
                self._changed.wait(self.meeting.beat)
        line.send(problem=f"Worker {rank} ended early, and cannot rejoin the others.")

    def _end(self, problem: str, *, is_loss: bool) -> None:
        with self._changed:
            if not self._is_open or self.status.problem:
                return
            self._update(problem=problem, is_loss=is_loss)
        self.close()
