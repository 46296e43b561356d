"""What a model must do differently when MLflow loads or calls it."""

import inspect
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.frames.sessions import is_classic

_PACKAGE = Path(__file__).parent.parent
_HAVE_THE_CODE: "weakref.WeakSet[object]" = weakref.WeakSet()


def is_matched_by_position() -> bool:
    """Whether MLflow's `predict` is asking. It takes the n-th prediction for the n-th row.

    It calls `transform` as anybody does, and users log models and Pipelines themselves. So only
    the call stack can tell, and everybody else is spared a sort.
    """
    frame = inspect.currentframe()
    while frame:
        is_mlflows = frame.f_globals.get("__name__", "").startswith("mlflow.spark")
        if is_mlflows and frame.f_code.co_name == "predict":
            return True
        frame = frame.f_back
    return False


def in_the_same_order(transform: Callable[[DataFrame], DataFrame], rows: DataFrame) -> DataFrame:
    """A join with a large level table reorders rows. These came from pandas, so are few."""
    position = f"fastr_position_{uuid.uuid4().hex}"
    numbered = rows.withColumn(position, F.monotonically_increasing_id())
    return transform(numbered).repartition(1).sortWithinPartitions(position).drop(position)


def send_carried_code(spark: SparkSession) -> None:
    """A logged model carries this package, but MLflow puts it on the driver's path alone."""
    receiver = spark.sparkContext if is_classic(spark) else spark
    is_carried = (_PACKAGE.parent.parent / "MLmodel").exists()
    if not is_carried or receiver in _HAVE_THE_CODE:
        return
    # Spark serves the archive from this folder for as long as the session lives.
    folder = tempfile.mkdtemp(prefix="fastr_spark-")
    weakref.finalize(receiver, shutil.rmtree, folder, ignore_errors=True)
    name = f"{folder}/fastr_spark-{uuid.uuid4().hex}"
    archive = shutil.make_archive(name, "zip", _PACKAGE.parent, _PACKAGE.name)
    if is_classic(spark):
        spark.sparkContext.addPyFile(archive)
    else:
        spark.addArtifacts(archive, pyfile=True)
    _HAVE_THE_CODE.add(receiver)
