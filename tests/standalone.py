"""A real standalone cluster from the pyspark package, on loopback."""

import os
import socket
import sys
import time
from contextlib import contextmanager, suppress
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
def started(command, log, **options):
    """A process that ends with the block, with all that it started."""
    with open(log, "w") as output:
        process = psutil.Popen(
            list(map(str, command)), stdout=output, stderr=output, env=ENVIRONMENT, **options
        )
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


@contextmanager
def cluster(folder):
    """Yields the master's URL and the two worker processes."""
    port = free_port()
    url, launcher = f"spark://127.0.0.1:{port}", ["bash", SPARK_HOME / "bin" / "spark-class"]

    def node(kind, name, *flags):
        command = [
            *launcher,
            f"org.apache.spark.deploy.{kind}",
            "--host",
            "127.0.0.1",
            "--webui-port",
            free_port(),
        ]
        return started([*command, *flags], folder / f"{name}.log")

    def worker(name):
        return node(
            "worker.Worker", name, "--cores", 1, "--memory", "1g", "--work-dir", folder / name, url
        )

    with node("master.Master", "master", "--port", port):
        wait_until(lambda: "ALIVE" in (folder / "master.log").read_text(), 90)
        with worker("one") as one, worker("two") as two:
            wait_until(
                lambda: (folder / "master.log").read_text().count("Registering worker") == 2, 90
            )
            yield url, [one, two]
