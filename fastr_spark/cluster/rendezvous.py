"""From Spark tasks that run at the same time to a torch process group."""

import gc
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import psutil

from fastr_spark.cluster.meeting import INTERFACE, OPEN_PORTS, Meeting
from fastr_spark.cluster.pulse import Pulse
from fastr_spark.errors import ClusterError
from fastr_spark.imports import collector_paused

if TYPE_CHECKING:
    from fastr_spark.train.parallel.group import Group

_Result = TypeVar("_Result")
_LOOPBACK = "127.0.0.1"
# For a peer that is alive but never comes. The module `pulse` notices every other kind of loss.
_PEER_TIMEOUT = timedelta(hours=2)


@contextmanager
def process_group(
    meeting: Meeting, rank: int, host: str, gpu: str | None = None
) -> Iterator["Group"]:
    """`host` is this rank's machine as the others can find it, and `gpu` its address there."""
    deadline = time.monotonic() + meeting.seconds
    # Importing torch takes seconds, which the wait for the others can share.
    pulses: list[Pulse] = []
    introduced = _in_background(partial(_introduce, meeting, rank, host, deadline, pulses))
    with collector_paused():
        import torch
        import torch.distributed as dist

        from fastr_spark.train.parallel.group import Group
    chosen_by_user = INTERFACE in os.environ
    try:
        try:
            address, leader, listener = introduced.result()
            if not chosen_by_user and (interface := _interface(address)):
                # Left alone, gloo goes by the host name, which often resolves to loopback.
                os.environ[INTERFACE] = interface
            # However long the import took, connecting gets its chance.
            seconds = max(deadline - time.monotonic(), meeting.seconds / 5)
            connect = partial(_connect, meeting.size, rank, leader, listener, seconds)
            # Some of torch's waits ignore their timeout, so this thread keeps the time itself.
            handle = _in_background(connect).result(seconds)
        except ClusterError as error:
            meeting.post(f"failed-{rank}", str(error))
            raise
        except (OSError, RuntimeError) as error:
            said = str(error).partition("\n")[0] or f"no answer in {meeting.seconds:.0f} seconds"
            problem = f"Worker {rank} on {host} cannot connect to the others: {said}. {OPEN_PORTS}"
            problem = meeting.failure() or problem
            meeting.post(f"failed-{rank}", problem)
            raise ClusterError(problem) from error
        if rank == 0:
            meeting.post("met", True)
        device = "cpu"
        if gpu is not None and torch.cuda.is_available():
            # Where a task sees only its own GPU, that one is number 0.
            device = f"cuda:{gpu if torch.cuda.device_count() > 1 else 0}"
            torch.cuda.set_device(device)
        group = Group(rank, meeting.size, device, handle)
        del handle
        try:
            yield group
            group.sum(0)
        finally:
            group.leave()
    finally:
        for pulse in pulses:
            pulse.stop()
        if not chosen_by_user:
            os.environ.pop(INTERFACE, None)
        if dist.is_initialized():
            # A DDP module in a reference cycle would keep gloo's threads alive past this point.
            gc.collect()
            dist.destroy_process_group()


def _in_background(work: Callable[[], _Result]) -> "Future[_Result]":
    """On a thread that, unlike a pool's, never keeps the process from ending."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _introduce(
    meeting: Meeting, rank: int, host: str, deadline: float, pulses: list[Pulse]
) -> tuple[str, tuple[str, int], socket.socket | None]:
    """This rank's address, where rank 0 listens, and on rank 0 the listening socket. This
    rank's pulse is added to `pulses` as soon as it beats."""
    meeting.post(f"host-{rank}", host)
    hosts = meeting.collect([f"host-{each}" for each in range(meeting.size)], deadline)
    others = [each for each in hosts if each != host]
    address, listener = route_to(others[0]) if others else _LOOPBACK, None
    # Our own sockets, which listen on this one address rather than on all.
    listen = partial(
        socket.create_server,
        (address, 0),
        family=socket.AF_INET6 if ":" in address else socket.AF_INET,
    )
    pulses.append(Pulse(meeting, rank, listen()))
    if rank == 0:
        listener = listen()
        meeting.post("leader", [address, listener.getsockname()[1]])
    names = ["leader", *(f"pulse-{each}" for each in range(meeting.size))]
    leader, *addresses = meeting.collect(names, deadline + 5)
    pulses[0].watch(addresses)
    return address, leader, listener


def _connect(
    size: int,
    rank: int,
    leader: tuple[str, int],
    listener: socket.socket | None,
    seconds: float,
) -> Any:
    """The process group to work in. It is gloo's, which unlike NCCL lets ranks share a GPU.

    The default group only proves, under a short timeout, that all ranks reach each other.
    """
    import torch.distributed as dist

    timeout = timedelta(seconds=seconds)
    store = dist.TCPStore(
        *leader,
        size,
        rank == 0,
        timeout,
        wait_for_workers=False,
        master_listen_fd=listener.detach() if listener else None,
        # In torch 2.4 to 2.7, the libuv server hangs on a socket that is already listening.
        use_libuv=False,
    )
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
    return dist.new_group(timeout=_PEER_TIMEOUT)


def route_to(host: str) -> str:
    """The address by which this machine reaches another."""
    family, _, _, _, peer = socket.getaddrinfo(host.strip("[]"), 9, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as route:
        route.connect(peer)  # Picks a route, and sends nothing.
        return str(route.getsockname()[0])


def _interface(address: str) -> str | None:
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.address == address for each in addresses):
            return str(name)
    return None
