"""The jars of Delta and Iceberg for the installed Spark. Maven fetches them on first use.

python -m tests.platforms.jars ARGUMENT ...   runs Python with those arguments, on a Spark with both
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pyspark

CACHE = Path.home() / ".cache/fastr_spark-tests/jars"
SPARK = ".".join(pyspark.__version__.split(".")[:2])
LAKEHOUSE = {
    "3.5": [
        "io.delta:delta-spark_2.12:3.2.0",
        "io.delta:delta-storage:3.2.0",
        "org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.11.0",
    ],
    "4.1": [
        "io.delta:delta-spark_4.1_2.13:4.3.1",
        "io.delta:delta-storage:4.3.1",
        "org.apache.iceberg:iceberg-spark-runtime-4.1_2.13:1.11.0",
    ],
}


def fetched(artifact):
    _, name, version = artifact.split(":")
    jar = CACHE / f"{name}-{version}.jar"
    if not jar.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        copy = ["dependency:copy", f"-Dartifact={artifact}", f"-DoutputDirectory={CACHE}"]
        subprocess.run(["mvn", "--quiet", "--batch-mode", *copy], check=True, cwd=CACHE)
    return jar


def class_path():
    return ":".join(str(fetched(artifact)) for artifact in LAKEHOUSE[SPARK])


def lakehouse_settings(folder):
    """Delta in the session's catalog, and Iceberg in the catalog `ice`."""
    return {
        "spark.driver.extraClassPath": class_path(),
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.ice.type": "hadoop",
        "spark.sql.catalog.ice.warehouse": f"{folder}/ice",
        "spark.sql.warehouse.dir": f"{folder}/warehouse",
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def lakehouse_environment(folder):
    """In which every new Spark has those settings, under `spark-submit` too."""
    lines = [f"{name} {value}\n" for name, value in lakehouse_settings(folder).items()]
    Path(folder, "spark-defaults.conf").write_text("".join(lines))
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SPARK_", "PYSPARK_"))}
    return plain | {"SPARK_CONF_DIR": str(folder), "SPARK_LOCAL_IP": "127.0.0.1"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        python = [sys.executable, *sys.argv[1:]]
        sys.exit(subprocess.run(python, env=lakehouse_environment(temporary)).returncode)
