"""Rows on a worker's own disk."""

import os
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastr_spark.model.arrays import HELD_OUT
from fastr_spark.storage.cells import write_plainly
from fastr_spark.train.feed.batches import Batch, Feed, select

# Petastorm reads only a few row groups ahead, and then sleeps.
_ROW_GROUP_ROWS = 1 << 19


@dataclass(frozen=True)
class LocalFile:
    path: str

    @classmethod
    def holding(cls, rows: Batch, folder: str, name: str) -> "LocalFile":
        path = os.path.join(folder, f"{name}.parquet")
        with pa.OSFile(path, "wb") as stream:
            write_plainly(pa.table(rows), stream, _ROW_GROUP_ROWS)
        return cls(path)

    def open(self) -> pa.NativeFile:
        return pa.OSFile(self.path)


def held_out_feed(feed: Feed, scratch: str) -> Feed:
    """A copy of the held-out rows, so that scoring them does not read all the others."""
    files = [
        LocalFile.holding(
            select(batch, np.flatnonzero(batch[HELD_OUT])),
            scratch,
            f"held-out-{feed.group.rank}-{number}",
        )
        for number, batch in enumerate(feed.batches())
    ]
    return Feed(files, feed.dtypes, feed.group, feed.batch_rows)
