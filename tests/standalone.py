"""A real standalone cluster from the pyspark package, on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pyspark

SPARK_HOME = Path(pyspark.__file__).parent
# Tiny jobs are over before the optimising compiler or a concurrent collector would pay.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith("PYSPARK_GATEWAY")} | {
    "SPARK_HOME": str(SPARK_HOME),
    "SPARK_LOCAL_IP": "127.0.0.1",
    "PYSPARK_PYTHON": sys.executable,
    "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    "JAVA_TOOL_OPTIONS": QUICK_JVM,
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


@contextmanager
def started(command, log, settings=None, **options):
    """A process that ends with the block, with all that it started."""
    with open(log, "w") as output:
        process = psutil.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=output,
            env=ENVIRONMENT | (settings or {}),
            **options,
        )
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


@dataclass(frozen=True)
class Host:
    """Where a process runs: on loopback, or in a network namespace."""

    address: str = "127.0.0.1"
    namespace: str | None = None

    def start(self, command, log, **options):
        inside = ["ip", "netns", "exec", self.namespace] if self.namespace else []
        return started([*inside, *command], log, {"SPARK_LOCAL_IP": self.address}, **options)

    def ip(self, *arguments):
        subprocess.run(["ip", "-n", self.namespace, *arguments], check=True)


@contextmanager
def network():
    """Three hosts on a bridge that leads nowhere else. The last two have a link named `wire`."""
    hosts = [Host(f"10.9.0.{n + 1}", f"fastr-{os.getpid()}-{n}") for n in range(3)]
    with ExitStack() as cleanup:
        for host in hosts:
            subprocess.run(["ip", "netns", "add", host.namespace], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", host.namespace])
            host.ip("link", "set", "lo", "up")
        hub, *others = hosts
        hub.ip("link", "add", "wire", "type", "bridge")
        for n, host in enumerate(others):
            peer = ["peer", "name", "wire", "netns", host.namespace]
            hub.ip("link", "add", f"port{n}", "type", "veth", *peer)
            hub.ip("link", "set", f"port{n}", "master", "wire", "up")
        for host in hosts:
            host.ip("address", "add", f"{host.address}/24", "dev", "wire")
            host.ip("link", "set", "wire", "up")
        yield hosts


@contextmanager
def cluster(folder, hosts=(Host(),) * 3):
    """Yields the master's URL and the two worker processes. `hosts` are theirs, in that order."""
    port = free_port()
    url, launcher = f"spark://{hosts[0].address}:{port}", ["bash", SPARK_HOME / "bin/spark-class"]

    def node(kind, name, host, *flags):
        command = [*launcher, f"org.apache.spark.deploy.{kind}", "--host", host.address]
        return host.start([*command, "--webui-port", free_port(), *flags], folder / f"{name}.log")

    def worker(name, host):
        flags = ["--cores", 1, "--memory", "1g", "--work-dir", folder / name, url]
        return node("worker.Worker", name, host, *flags)

    with node("master.Master", "master", hosts[0], "--port", port):
        wait_until(lambda: "ALIVE" in (folder / "master.log").read_text(), 90)
        with worker("one", hosts[1]) as one, worker("two", hosts[2]) as two:
            wait_until(
                lambda: (folder / "master.log").read_text().count("Registering worker") == 2, 90
            )
            yield url, [one, two]
