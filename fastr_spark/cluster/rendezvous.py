"""From the tasks of a barrier stage to a torch process group."""

import gc
import json
import os
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

import psutil

from fastr_spark.cluster.storage import Location
from fastr_spark.errors import ClusterError
from fastr_spark.imports import collector_paused

if TYPE_CHECKING:
    from fastr_spark.train.group import Group

_FAILED = "failed: "
_MEETING_SECONDS = 600
_LOOPBACK = "127.0.0.1"
_INTERFACE = "GLOO_SOCKET_IFNAME"
# A dead peer closes its sockets and is noticed at once. This is for a peer that is only slow.
_TIMEOUT = timedelta(hours=2)


@contextmanager
def process_group(
    rank: int, hosts: Sequence[str], all_gather: Callable[[str], list[str]], gpu: str | None = None
) -> Iterator["Group"]:
    """`hosts` has each rank's host as Spark knows it, and `all_gather` shares one string a rank."""
    try:
        size, address = len(hosts), own_address(rank, hosts)
        # Our own socket, so that rank 0 listens on this one address rather than on all.
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener = socket.create_server((address, 0), family=family) if rank == 0 else None
    except OSError as error:
        problem = f"Worker {rank} has no route to the others at {sorted(set(hosts))}: {error}"
        all_gather(_FAILED + problem)  # The others would wait for this one.
        raise ClusterError(problem) from error
    with ThreadPoolExecutor(1) as pool, collector_paused():
        # Importing torch takes seconds, which the wait for the others can share.
        shared = pool.submit(
            all_gather, f"{address}:{listener.getsockname()[1]}" if listener else ""
        )
        import torch
        import torch.distributed as dist

        from fastr_spark.train.group import Group
    for message in shared.result():
        if message.startswith(_FAILED):
            raise ClusterError(message.removeprefix(_FAILED))
    host, _, port = next(filter(None, shared.result())).rpartition(":")
    device = "cpu"
    if gpu is not None and torch.cuda.is_available():
        # Where a task sees only its own GPU, that one is number 0.
        device = f"cuda:{gpu if torch.cuda.device_count() > 1 else 0}"
        torch.cuda.set_device(device)
    socket_number = listener.detach() if listener else None
    store = dist.TCPStore(host, int(port), size, rank == 0, master_listen_fd=socket_number)
    chosen_by_user = _INTERFACE in os.environ
    if not chosen_by_user and (interface := _interface(address)):
        # Left alone, gloo goes by the host name, which often resolves to loopback.
        os.environ[_INTERFACE] = interface
    try:
        backend = "gloo" if device == "cpu" else "cpu:gloo,cuda:nccl"
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=_TIMEOUT)
        group = Group(rank, size, device)
        yield group
        group.sum(0)
    finally:
        if not chosen_by_user:
            os.environ.pop(_INTERFACE, None)
        if dist.is_initialized():
            # A DDP module in a reference cycle would keep gloo's threads alive past this point.
            gc.collect()
            dist.destroy_process_group()


def gather_through(folder: Location, rank: int, size: int, message: str) -> list[str]:
    """Every rank's message, by way of the shared folder.

    Spark's `allGather` takes a second, and before Spark 3.5.3 it leaves a thread behind that keeps
    `spark-submit` from ever ending.
    """
    (folder / f"{rank}.json").publish(json.dumps(message))
    names, deadline = [f"{each}.json" for each in range(size)], time.monotonic() + _MEETING_SECONDS
    while not set(names) <= folder.children().keys():
        if time.monotonic() > deadline:
            raise ClusterError(f"Not all {size} workers reported in {folder}. Do they all see it?")
        time.sleep(0.05 if folder.is_local else 0.5)
    return [(folder / name).read_json() for name in names]


def own_address(rank: int, hosts: Sequence[str]) -> str:
    """The address by which this machine reaches the other ranks."""
    others = [host for host in hosts if host != hosts[rank]]
    if not others:
        return _LOOPBACK
    family, _, _, _, peer = socket.getaddrinfo(others[0].strip("[]"), 9, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as route:
        route.connect(peer)  # Picks a route, and sends nothing.
        return str(route.getsockname()[0])


def _interface(address: str) -> str | None:
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.address == address for each in addresses):
            return str(name)
    return None
