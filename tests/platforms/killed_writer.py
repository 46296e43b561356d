"""Starts writes side by side that each stop half way, and waits to be killed.

python -m tests.platforms.killed_writer LAKE MARKS '[[path, table, mode, format], ...]'
"""

import json
import sys
import time
from pathlib import Path
from threading import Thread

from fastr_spark.tables.writing import Destination
from tests.frames import local_session
from tests.platforms.jars import lakehouse_settings


def half_written(spark, mark):
    """The first task writes its file, and the second never ends."""

    def rows(batches):
        for batch in batches:
            if batch["id"][0].as_py() >= 10:
                mark.touch()
                time.sleep(600)
            yield batch

    return spark.range(0, 20, 1, 2).mapInArrow(rows, "id long")


def write(spark, mark, path, table, mode, format):
    if table and format == "delta":  # This process has a catalog of its own.
        spark.sql(f"CREATE TABLE {table} USING delta LOCATION '{path}'")
    destination = Destination(spark, None if table else path, table, mode, format)
    destination.rows(destination.target(), half_written(spark, mark)).run()


if __name__ == "__main__":
    lake, marks, writes = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
    settings = lakehouse_settings(lake) | {"spark.driver.memory": "2g"}
    session = local_session(settings, cores=len(writes) + 2)
    for number, each in enumerate(writes):
        Thread(target=write, args=(session, marks / str(number), *each)).start()
    time.sleep(600)
