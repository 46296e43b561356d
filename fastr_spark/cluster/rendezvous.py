"""From Spark tasks that run at the same time to a torch process group."""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import psutil

from fastr_spark.cluster.attendance import Attendance
from fastr_spark.cluster.meeting import INTERFACE, OPEN_PORTS, Address
from fastr_spark.errors import ClusterError
from fastr_spark.imports import collector_paused

if TYPE_CHECKING:
    from fastr_spark.train.parallel.group import Group

_Result = TypeVar("_Result")
# For a peer that is alive but never comes. The hub notices every other kind of loss.
_PEER_TIMEOUT = timedelta(hours=2)


@contextmanager
def process_group(attendance: Attendance, gpu: str | None = None) -> Iterator["Group"]:
    """`gpu` is the address of this rank's on its machine."""
    meeting, rank = attendance.meeting, attendance.rank
    # Importing torch takes seconds, which the wait for the others shares.
    with collector_paused():
        import torch
        import torch.distributed as dist

        from fastr_spark.train.parallel.group import Group
    chosen_by_user = INTERFACE in os.environ
    try:
        leader = attendance.leader.result()
        if not chosen_by_user and (interface := _interface(attendance.host)):
            # Left alone, gloo goes by the host name, which often resolves to loopback.
            os.environ[INTERFACE] = interface
        try:
            # Some of torch's waits ignore their timeout, so this thread keeps the time itself.
            handle = _in_background(partial(_connect, attendance, leader)).result(meeting.seconds)
        except (OSError, RuntimeError) as error:
            said = str(error).partition("\n")[0] or f"no answer in {meeting.seconds:.0f} seconds"
            problem = f"Worker {rank} on {attendance.host} cannot connect to the others: {said}."
            attendance.fail(f"{problem} {OPEN_PORTS}")
            raise ClusterError(f"{problem} {OPEN_PORTS}") from error
        device = "cpu"
        if gpu is not None and torch.cuda.is_available():
            # Where a task sees only its own GPU, that one is number 0.
            device = f"cuda:{gpu if torch.cuda.device_count() > 1 else 0}"
            torch.cuda.set_device(device)
        group = Group(rank, meeting.size, device, handle, report=attendance.report)
        del handle
        try:
            yield group
            group.sum(0)
        finally:
            group.leave()
    finally:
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


def _connect(attendance: Attendance, leader: Address) -> Any:
    """The process group to work in. It is gloo's, which unlike NCCL lets ranks share a GPU.

    The default group only proves, under a short timeout, that all ranks reach each other.
    """
    import torch.distributed as dist

    size, rank, listener = attendance.meeting.size, attendance.rank, attendance.listener
    timeout = timedelta(seconds=attendance.meeting.seconds)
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


def _interface(address: str) -> str | None:
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.address == address for each in addresses):
            return str(name)
    return None
