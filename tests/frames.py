"""Small tables into Spark and back."""

import atexit
import io
import shutil
import tempfile
import uuid
from contextlib import contextmanager, redirect_stdout

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

_FOLDER = tempfile.mkdtemp(prefix="fastr-tests-")
atexit.register(shutil.rmtree, _FOLDER, ignore_errors=True)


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


@contextmanager
def setting(spark, name, value):
    before = spark.conf.get(name, None)
    spark.conf.set(name, value)
    try:
        yield
    finally:
        spark.conf.unset(name) if before is None else spark.conf.set(name, before)
