"""Writes the sample checkpoint of version 2: python -m tests.stored.make_parcel_checkpoint

It was run once. The sample stays as it is.
"""

import shutil
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

from fastr_spark import FaStR
from fastr_spark.cluster import relay
from tests.frames import local_session, to_spark
from tests.truth import ratings

SAMPLE, SWEEPS = Path(__file__).parent / "checkpoints-v2", 4


@contextmanager
def far_store(spark, folder):
    """Yields a URI for a local folder, in a scheme that only Spark's JVM knows."""
    folder.mkdir(exist_ok=True)
    settings, store = spark.sparkContext._jsc.hadoopConfiguration(), f"s{uuid.uuid4().hex}"
    settings.set("fs.far.impl", "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme")
    settings.set(link := f"fs.viewfs.mounttable.{store}.link./lake", folder.as_uri())
    try:
        yield f"far://{store}/lake"
    finally:
        settings.unset(link)


def resumable_fit(spark, work_dir):
    rows = to_spark(spark, ratings(600, users=6, items=8).round(3))
    estimator = FaStR(formula="y ~ x + fac(user) + fz(user, item, dim=2)", workDir=work_dir)
    return estimator.setParams(numWorkers=2, maxIter=SWEEPS, tol=0.0).fit(rows), rows


if __name__ == "__main__":
    session, keep = local_session({"spark.fastr.checkpointSeconds": "1e-9"}), relay.keep

    def keep_then_stop(*arguments):
        keep(*arguments)
        raise InterruptedError

    with tempfile.TemporaryDirectory() as temporary, far_store(session, Path(temporary)) as uri:
        with suppress(InterruptedError), mock.patch.object(relay, "keep", keep_then_stop):
            resumable_fit(session, f"{uri}/work")
        shutil.copytree(Path(temporary, "work"), SAMPLE, ignore=shutil.ignore_patterns("*.crc"))
