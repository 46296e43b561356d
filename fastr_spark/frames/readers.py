"""Whether a DataFrame still reads a model's temporary tables, after the model itself is gone.

Python cannot tell, since `select` or a view keeps only Spark's plan. But every such plan, and any
RDD of it, holds the options of its scan. So the JVM's weak reference to those tells.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyspark.sql import DataFrame

from fastr_spark.storage import leases
from fastr_spark.storage.locations import Location

_PAUSES_A_COLLECTION = 50
_next_collection = 0.0


def note_reader(frame: DataFrame, tables: Location) -> None:
    """`frame` is a plain scan of one of the folder's tables."""
    if leases.is_temporary(tables):
        leases.add_reader(tables, _watcher(frame))


def _watcher(frame: Any) -> Callable[[], bool]:
    try:
        jvm = frame.sparkSession._jvm
        options = frame._jdf.queryExecution().analyzed().relation().options()
        reference = jvm.java.lang.ref.WeakReference(options)
    except Exception:  # Spark Connect shows no plan, and a platform may have its own kind.
        return _for_ever

    def is_alive() -> bool:
        with suppress(Exception):
            if not reference.refersTo(None):
                _collect_if_due(jvm)
            return not reference.refersTo(None)
        return True

    return is_alive


def _for_ever() -> bool:
    return True


def _collect_if_due(jvm: Any) -> None:
    """The JVM clears the reference only when it collects. That gets a fiftieth of the time."""
    global _next_collection
    if (started := time.monotonic()) > _next_collection:
        jvm.System.gc()
        _next_collection = started + _PAUSES_A_COLLECTION * (time.monotonic() - started)
