"""A worker's own copy of the rows of its levels, sorted by level.

The level counts give every row its final position at once, so this is one exchange and one
scatter on local disk. Memory holds a single batch.
"""

import tempfile
from typing import IO

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.train.feed.batches import Batch, Feed, slices
from fastr_spark.train.feed.local_rows import LocalFile
from fastr_spark.train.parallel.routes import grouping, placed
from fastr_spark.train.parallel.tables import Table

_BUCKET_ROWS = 1 << 20
_PLACE = "place"


def sorted_feed(feed: Feed, table: Table, scratch: str, order: Array | None = None) -> Feed:
    """`order` lists this rank's levels, if they are not to come in the order of their codes."""
    group, key = feed.group, table.block.name
    counts = table.staged_rows
    cursors = counts.cumsum() - counts
    if order is not None:
        cursors[order] = counts[order].cumsum() - counts[order]
    files = []
    with tempfile.TemporaryFile(dir=scratch) as spill:
        buckets = _Buckets(spill, int(counts.sum()), feed.dtypes | {_PLACE: "int32"})
        for batch in feed.batches():
            if group.size > 1:
                places, counts_to = grouping(batch[key] % group.size, group.size)
                counts_from = group.counts_from(counts_to)
                batch = {
                    name: group.exchange(placed(values, places), counts_to, counts_from)
                    for name, values in batch.items()
                }
            positions = np.empty(len(batch[key]), np.int64)
            kernels.claim_positions(batch[key] // group.size, cursors, positions)
            buckets.add(batch, positions)
        for number in range(len(buckets.spans)):
            files.append(LocalFile.holding(buckets.sorted(number), scratch, f"{key}-{number}"))
    return Feed(files, feed.dtypes, group, feed.batch_rows)


class _Buckets:
    """Runs of final positions. The file holds one whole column after another."""

    def __init__(self, file: IO[bytes], rows: int, dtypes: dict[str, str]) -> None:
        self.file, self.spans = file, slices(rows, _BUCKET_ROWS)
        self.filled = np.array([span.start for span in self.spans], np.int64)
        self.dtypes = {name: np.dtype(dtype) for name, dtype in dtypes.items()}
        sizes = [rows * dtype.itemsize for dtype in self.dtypes.values()]
        self.starts = dict(zip(dtypes, np.cumsum([0, *sizes]).tolist(), strict=False))

    def _seek(self, name: str, row: int) -> None:
        self.file.seek(self.starts[name] + row * self.dtypes[name].itemsize)

    def add(self, batch: Batch, positions: Array) -> None:
        order, counts = grouping(positions // _BUCKET_ROWS, len(self.spans))
        ends = counts.cumsum()
        for name, values in (batch | {_PLACE: (positions % _BUCKET_ROWS).astype(np.int32)}).items():
            grouped = placed(values, order)
            for bucket in np.flatnonzero(counts):
                self._seek(name, int(self.filled[bucket]))
                self.file.write(grouped[ends[bucket] - counts[bucket] : ends[bucket]].data)
        self.filled += counts

    def sorted(self, bucket: int) -> Batch:
        span, columns = self.spans[bucket], {}
        for name, dtype in self.dtypes.items():
            self._seek(name, span.start)
            stored = self.file.read((span.stop - span.start) * dtype.itemsize)
            columns[name] = np.frombuffer(stored, dtype)
        places = columns.pop(_PLACE).astype(np.int64)
        return {name: placed(values, places) for name, values in columns.items()}
