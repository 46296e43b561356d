"""Small tables into Spark and back."""

import atexit
import io
import json
import shutil
import tempfile
import uuid
from contextlib import redirect_stdout
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

_FOLDER = tempfile.mkdtemp(prefix="fastr-tests-")
atexit.register(shutil.rmtree, _FOLDER, ignore_errors=True)


def local_session(settings, cores=3):
    from pyspark.sql import SparkSession

    from fastr_spark.frames.sessions import use_own_python
    from tests.standalone import QUICK_JVM

    usual = {
        "spark.sql.shuffle.partitions": "2",
        "spark.default.parallelism": "2",
        "spark.sql.session.timeZone": "UTC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.extraJavaOptions": QUICK_JVM,
        "spark.python.daemon.module": "tests.daemon",
        "spark.executorEnv.PYTHONPATH": str(Path(__file__).parent.parent),
        # Both only cost time here: generated code is then reused, and columns are made in one call.
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    }
    session = (
        SparkSession.builder.master(f"local[{cores}]").config(map=usual | settings).getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    use_own_python(session)
    return session


def command(*argv):
    """Runs `fastr-spark` in the session at hand, and returns its run summary."""
    from fastr_spark.cli.main import main

    path = Path(_FOLDER) / "summary.json"
    code = main([*map(str, argv), "--summary", str(path)])
    summary = json.loads(path.read_text())
    assert summary["exit_code"] == code
    return summary


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def to_spark(spark, table):
    """Through Parquet, which keeps types and order, and is read without a Python task."""
    path = f"{_FOLDER}/{uuid.uuid4().hex}.parquet"
    arrow = (
        pa.table(table)
        if isinstance(table, dict)
        else pa.Table.from_pandas(table, preserve_index=False)
    )
    parquet.write_table(arrow, path, coerce_timestamps="us", allow_truncated_timestamps=True)
    # Spark 3.5 asks which calendar another program's ancient dates are in.
    return spark.read.option("datetimeRebaseMode", "CORRECTED").parquet(path)


def to_pandas(frame):
    return pd.DataFrame(frame.collect(), columns=frame.columns)


def plan(frame):
    with redirect_stdout(io.StringIO()) as text:
        frame.explain()
    return text.getvalue()


def predictions(model, frame):
    return np.array(
        [row[0] for row in model.transform(frame).select("prediction").collect()], float
    )


def setting(spark, name, value):
    from fastr_spark.frames.sessions import with_settings

    return with_settings(spark, {name: value})


def shuffled(spark, work):
    """The bytes and the rows that Spark's tasks write to shuffles during the work."""
    context = spark.sparkContext._jsc.sc()

    def by_stage():
        context.listenerBus().waitUntilEmpty()
        no_quantiles = spark.sparkContext._gateway.new_array(spark._jvm.double, 0)
        listed = context.statusStore().stageList(None, False, False, no_quantiles, None)
        stages = (listed.apply(number) for number in range(listed.size()))
        for stage in takewhile(lambda each: each.stageId() >= first, stages):
            yield stage.shuffleWriteBytes(), stage.shuffleWriteRecords()

    first = context.dagScheduler().nextStageId()
    work()
    sizes, rows = zip((0, 0), *by_stage(), strict=True)
    return sum(sizes), sum(rows)
