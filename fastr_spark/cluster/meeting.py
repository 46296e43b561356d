"""What the workers of one attempt and their hub say to each other: lines of JSON on a socket.

Each worker has one line to the hub, and none to the others. It says `hello` and is told where rank
0 listens. From then on it sends a `beat` now and then, which the hub echoes, and at last `bye`.
"""

import json
import secrets
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

INTERFACE = "GLOO_SOCKET_IFNAME"
OPEN_PORTS = (
    f"Executors must reach each other on any TCP port; {INTERFACE} picks the network interface."
)
Address: TypeAlias = tuple[str, int]
_BEATS_A_SILENCE = 12
_LONGEST_MESSAGE = 1 << 16


@dataclass(frozen=True)
class Meeting:
    size: int
    seconds: float = 90.0
    """How long those who have come wait for one more."""
    silence: float = 60.0
    """After so many seconds without a sign of life, a worker counts as lost."""
    token: str = field(default_factory=secrets.token_hex)
    """The hub hears only those who know it."""

    @property
    def beat(self) -> float:
        return self.silence / _BEATS_A_SILENCE

    def why_not_met(self, arrived: int) -> str:
        return (
            f"Only {arrived} of {self.size} workers reported within {self.seconds:.0f} seconds. "
            "The others got no task slot. Free the cluster of other jobs, lower numWorkers, or "
            "wait longer by raising the Spark setting spark.fastr.meetingSeconds."
        )


@dataclass(frozen=True)
class Status:
    """All that the driver knows of an attempt while it runs."""

    arrived: int = 0
    met: bool = False
    """Whether all have come. A problem before that is no loss of a worker."""
    problem: str | None = None
    is_loss: bool = False
    progress: tuple[dict[str, Any], ...] = ()
    beats: int = 0
    """Of the hub itself."""


class Line:
    """One connection. Any thread may send, and one receives."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection, self.waiting = connection, b""
        self.sending = threading.Lock()

    def send(self, **message: Any) -> None:
        """A broken line shows at the next `receive`."""
        with self.sending, suppress(OSError):
            self.connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, seconds: float) -> dict[str, Any]:
        """Raises `TimeoutError` after so long a silence, or another `OSError` if it is closed."""
        self.connection.settimeout(seconds)
        while b"\n" not in self.waiting:
            more = self.connection.recv(4096)
            if not more or len(self.waiting) > _LONGEST_MESSAGE:
                raise ConnectionError("The connection was closed.")
            self.waiting += more
        text, _, self.waiting = self.waiting.partition(b"\n")
        try:
            return dict(json.loads(text))
        except (ValueError, TypeError) as error:
            raise ConnectionError("The other side is no part of the fit.") from error

    def close(self) -> None:
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
        self.connection.close()


def listen(host: str, port: int = 0) -> socket.socket:
    """On this one address, rather than on all."""
    family, _, _, _, address = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[
        0
    ]
    return socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
