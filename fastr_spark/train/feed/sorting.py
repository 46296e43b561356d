"""A worker's own copy of the rows of its levels, sorted by level.

The level counts say where each level's rows belong, so this is one exchange and one scatter. Unless
the rows are few, that goes through buckets on local disk, and memory holds a single one.
"""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from fastr_spark import kernels
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Basis
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.train.feed.batches import (
    CHUNK_ROWS,
    Batch,
    Feed,
    fits_in_memory,
    length,
    select,
    slices,
)
from fastr_spark.train.feed.local_rows import LocalFile
from fastr_spark.train.feed.placement import Placement
from fastr_spark.train.parallel.routes import grouping, placed

_BUCKET_ROWS = 1 << 20


def run_basis(spec: ModelSpec, block: Block) -> Basis | None:
    """The one basis that decides which weights a row meets, if rows sorted by it have many zeros
    in common."""
    moving = {s.effect.basis for s in block.sides if s.effect.basis.slots < s.effect.basis.size}
    if len(moving) != 1 or spec.serial:
        return None
    (basis,) = moving
    return basis if basis.adjacent == basis.slots else None


def _first_columns(basis: Basis, rows: Batch) -> Array:
    parts = (select(rows, part) for part in slices(length(rows), CHUNK_ROWS))
    return np.concatenate([basis.evaluate(each, length(each))[0][0] for each in parts])


def sorted_feed(
    feed: Feed,
    key: str,
    placement: Placement,
    scratch: str,
    order: Array | None = None,
    within: Basis | None = None,
) -> Feed:
    """`order` lists the slots of `placement`, if they are not to come in turn.
    The rows of a level that has enough are sorted by their first column of the basis `within`."""
    group, counts = feed.group, placement.rows
    starts, total = counts.cumsum() - counts, int(counts.sum())
    if order is not None:
        starts[order] = counts[order].cumsum() - counts[order]

    def in_order(rows: Batch, span: slice) -> Batch:
        slots = placement.slots_of(rows[key])
        keys = starts.take(slots) - span.start
        sizes = np.minimum(keys + counts.take(slots), length(rows))
        np.maximum(keys, 0, out=keys)
        if within and len(keys):
            keys += np.minimum(_first_columns(within, rows), sizes - keys - 1)
        positions, _ = grouping(keys, len(keys))
        return {name: placed(values, positions) for name, values in rows.items()}

    in_memory = fits_in_memory(total, feed.dtypes)
    with tempfile.TemporaryFile(dir=scratch) as spill:
        buckets = _Buckets(None if in_memory else spill, total, feed.dtypes)
        cursors = starts.copy()
        for batch in _placed_here(feed, key, placement):
            positions = np.empty(length(batch), np.int64)
            kernels.claim_positions(placement.slots_of(batch[key]), cursors, positions)
            buckets.add(batch, positions)
        if buckets.kept is not None:
            for span in buckets.spans:
                for name, values in in_order(buckets.rows(span), span).items():
                    buckets.kept[name][span] = values
            return Feed([], feed.dtypes, group, feed.batch_rows, buckets.kept)
        files = [
            LocalFile.holding(in_order(buckets.rows(span), span), scratch, f"{key}-{span.start}")
            for span in buckets.spans
        ]
    return Feed(files, feed.dtypes, group, feed.batch_rows)


def _placed_here(feed: Feed, key: str, placement: Placement) -> Iterator[Batch]:
    group, dealt = feed.group, np.zeros(len(placement.lent), np.int64)
    for batch in feed.batches():
        if group.size > 1:
            places, counts_to = grouping(placement.ranks_of(batch[key], dealt), group.size)
            counts_from = group.counts_from(counts_to)
            batch = {
                name: group.exchange(placed(values, places), counts_to, counts_from)
                for name, values in batch.items()
            }
        yield batch


class _Buckets:
    """Runs of final positions, in memory or in a file that holds one whole column after another."""

    def __init__(self, file: IO[bytes] | None, rows: int, dtypes: dict[str, str]) -> None:
        # In memory, a bucket is to fit the cache; on disk, its writes are to be long.
        self.file, self.size = file, _BUCKET_ROWS // (1 if file else 8)
        self.spans = slices(rows, self.size)
        self.filled = np.array([span.start for span in self.spans], np.int64)
        self.dtypes = {name: np.dtype(dtype) for name, dtype in dtypes.items()}
        sizes = [rows * dtype.itemsize for dtype in self.dtypes.values()]
        self.starts = dict(zip(dtypes, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.kept = None if file else {name: np.empty(rows, each) for name, each in dtypes.items()}

    def _seek(self, name: str, row: int) -> IO[bytes]:
        assert self.file is not None
        self.file.seek(self.starts[name] + row * self.dtypes[name].itemsize)
        return self.file

    def add(self, batch: Batch, positions: Array) -> None:
        buckets = (positions // self.size).astype(np.int32)
        if self.kept is not None:
            kernels.claim_positions(buckets, self.filled, positions)
            for name, values in batch.items():
                placed(values, positions, self.kept[name])
            return
        order, counts = grouping(buckets, len(self.spans))
        ends = counts.cumsum()
        for name, values in batch.items():
            grouped = placed(values, order)
            for bucket in np.flatnonzero(counts):
                part = grouped[ends[bucket] - counts[bucket] : ends[bucket]]
                self._seek(name, int(self.filled[bucket])).write(part.data)
        self.filled += counts

    def rows(self, span: slice) -> Batch:
        if self.kept is not None:
            return {name: values[span] for name, values in self.kept.items()}
        columns = {
            name: np.empty(span.stop - span.start, each) for name, each in self.dtypes.items()
        }
        for name, values in columns.items():
            self._seek(name, span.start).readinto(values.data)  # type: ignore[attr-defined]
        return columns
