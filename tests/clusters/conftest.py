"""Real HDFS, YARN and an S3 store on loopback. Maven and micromamba fetch them on first use."""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from tests.platforms.jars import CACHE, fetched
from tests.standalone import QUICK_JVM, SPARK_HOME, free_port, started, wait_until

ROOT = Path(__file__).parents[2]
HADOOP = [
    "org.apache.hadoop:hadoop-client-minicluster:3.4.2",
    *(f"org.bouncycastle:{name}-jdk18on:1.82" for name in ("bcprov", "bcpkix", "bcutil")),
    "javax.xml.bind:jaxb-api:2.2.11",
    "javax.activation:activation:1.1.1",
    "junit:junit:4.13.2",
    "org.mockito:mockito-all:1.10.19",
]
S3A = ["org.apache.hadoop:hadoop-aws:3.4.2", "software.amazon.awssdk:bundle:2.29.52"]
USER, PASSWORD = "fastr", "for-tests-only"
# No client finds keys or an endpoint in its environment. They are in Spark's settings alone.
NO_CLOUD = {"AWS_ENDPOINT_URL": "http://127.0.0.1:1", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ.update(NO_CLOUD)


def class_path(artifacts):
    return ":".join(str(fetched(each)) for each in artifacts)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """The endpoint of a MinIO that has the bucket `lake`."""
    home, folder, port = CACHE.parent / "minio", tmp_path_factory.mktemp("s3"), free_port()
    if not (home / "bin/minio").exists():
        create = ["create", "--quiet", "--yes", "--prefix", home, "--channel", "conda-forge"]
        subprocess.run(["micromamba", *create, "minio-server"], check=True)
    (folder / "data/lake").mkdir(parents=True)
    quiet = dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
    keys = {"MINIO_ROOT_USER": USER, "MINIO_ROOT_PASSWORD": PASSWORD}
    server = [home / "bin/minio", "server", "--address", f"127.0.0.1:{port}", folder / "data"]
    with started(server, folder / "log", quiet | keys | NO_CLOUD):
        wait_until(lambda: is_listening(port), 60)
        yield f"http://127.0.0.1:{port}"


@dataclass
class Yarn:
    folder: Path
    process: psutil.Process
    s3: str

    def submit(self, script, *flags, log, mode="client", **further):
        """The driver's temporary folders are on a disk that no executor sees."""
        disk, s3a = self.folder / "drivers-disk", class_path(S3A)
        disk.mkdir(exist_ok=True)
        settings = {
            "executor.instances": 2,
            "executor.memoryOverhead": "2g",
            "yarn.jars": f"local:{SPARK_HOME}/jars/*",
            "yarn.maxAppAttempts": 1,
            "pyspark.python": sys.executable,
            "ui.enabled": "false",
            "sql.shuffle.partitions": 2,
            "driver.extraClassPath": s3a,
            "executor.extraClassPath": s3a,
            "executor.extraJavaOptions": QUICK_JVM,
            "hadoop.fs.s3a.endpoint": self.s3,
            "hadoop.fs.s3a.endpoint.region": "us-east-1",
            "hadoop.fs.s3a.path.style.access": "true",
            "hadoop.fs.s3a.access.key": USER,
            "hadoop.fs.s3a.secret.key": PASSWORD,
        }
        # YARN gives a container another home, where the kernels would be compiled once more.
        variables = NO_CLOUD | {
            "SPARK_LOCAL_IP": "127.0.0.1",
            "NUMBA_CACHE_DIR": Path.home() / ".cache",
        }
        for name, value in variables.items():
            settings |= {f"executorEnv.{name}": value, f"yarn.appMasterEnv.{name}": value}
        options = [f"--conf=spark.{name}={value}" for name, value in (settings | further).items()]
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        alone = ["unshare", *as_root, "--mount", "sh", "-c"]
        alone += ['mount -t tmpfs none "$0" && cd "$0" && exec "$@"', disk]
        submit = ["bash", SPARK_HOME / "bin/spark-submit", "--master=yarn", f"--deploy-mode={mode}"]
        own = {"TMPDIR": str(disk), "JAVA_TOOL_OPTIONS": f"{QUICK_JVM} -Djava.io.tmpdir={disk}"}
        own |= {"HADOOP_CONF_DIR": str(self.folder / "conf"), "PYTHONPATH": str(ROOT)}
        return started([*alone, *submit, *options, script, *flags], log, own | NO_CLOUD)

    def hdfs(self, *words):
        paths = f"{self.folder / 'conf'}:{SPARK_HOME}/jars/*"
        shell = ["java", *QUICK_JVM.split(), "-cp", paths, "org.apache.hadoop.fs.FsShell", *words]
        return subprocess.run(shell, capture_output=True, text=True, check=True).stdout

    def kill_an_executor(self):
        for each in self.process.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                if each.name() == "java" and "ExecutorBackend" in " ".join(each.cmdline()):
                    for process in [each, *each.children(recursive=True)]:
                        process.kill()
                    return
        raise AssertionError("There is no executor to kill.")


@pytest.fixture(scope="session")
def yarn(tmp_path_factory, s3):
    folder = tmp_path_factory.mktemp("hadoop")
    java = ["java", "-Xmx1g", "--add-opens=java.base/java.lang=ALL-UNNAMED"]
    java += ["-cp", f"{SPARK_HOME}/jars/*:{class_path(HADOOP)}"]
    source = Path(__file__).with_name("OneMachine.java")
    with started([*java, source], folder / "log", NO_CLOUD, cwd=folder) as process:
        wait_until(lambda: (folder / "ready").exists() or process.poll() is not None, 180)
        assert process.poll() is None, (folder / "log").read_text()[-3000:]
        yield Yarn(folder, process, s3)
