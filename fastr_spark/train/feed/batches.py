"""One rank's staged rows, read through Petastorm."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from pyarrow import parquet

from fastr_spark import switches
from fastr_spark.errors import StorageError
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.train.feed.petastorm_adapter import Readable, batch_reader, close_reader
from fastr_spark.train.parallel.group import Group

Batch: TypeAlias = dict[str, Array]
# Few enough rows for NumPy's temporaries to stay in the cache.
CHUNK_ROWS = 1 << 14


def length(batch: Columns) -> int:
    return len(next(iter(batch.values())))


def select(batch: Columns, rows: slice | Array) -> Batch:
    return {name: values[rows] for name, values in batch.items()}


def slices(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def fits_in_memory(rows: int, dtypes: dict[str, str]) -> bool:
    return (
        rows * sum(np.dtype(each).itemsize for each in dtypes.values()) <= switches.KEPT_ROW_BYTES
    )


class Feed:
    """Every rank yields the same number of batches, empty if need be, so collectives line up."""

    def __init__(
        self,
        files: Sequence[Readable],
        dtypes: dict[str, str],
        group: Group,
        batch_rows: int,
        kept: Batch | None = None,
    ) -> None:
        """`kept` has the rows, if they are in memory already."""
        self.kept = kept
        self.dtypes, self.group, self.batch_rows = dtypes, group, batch_rows
        self.files: list[Readable] = []
        self.row_groups, self.rows = 0, length(kept) if kept else 0
        for file in files:
            with file.open() as stream:
                footer = parquet.read_metadata(stream)
            if footer.num_rows:
                self.files.append(file)
                self.row_groups += footer.num_row_groups
                self.rows += footer.num_rows
        self.total_rows = int(group.sum(self.rows))
        self.steps = int(group.max(-(-self.rows // batch_rows)))
        self.ends = np.arange(self.steps + 1) * self.rows // max(self.steps, 1)
        self.cuts: Array | None = None

    def cut_at(self, cuts: Array) -> None:
        """End batches and chunks only at these rising positions, from 0 to the number of rows."""
        self.cuts, self.ends = cuts, cuts[np.searchsorted(cuts, self.ends)]

    def chunks_of(self, step: int) -> list[slice]:
        start, stop = self.ends[step : step + 2].tolist()
        if self.cuts is None:
            return slices(stop - start, CHUNK_ROWS)
        first, last = np.searchsorted(self.cuts, [start, stop])
        return [slice(*pair) for pair in pairwise((self.cuts[first : last + 1] - start).tolist())]

    def batches(self, shuffle: np.random.Generator | None = None) -> Generator[Batch, None, None]:
        """One pass. The files come in stored order, or shuffled. Few rows are read only once, so
        no caller may change a batch."""
        if shuffle is not None:
            files = [self.files[position] for position in shuffle.permutation(len(self.files))]
            yield from self._read(files, np.diff(self.ends).tolist())
            return
        if self.kept is None and fits_in_memory(self.rows, self.dtypes):
            (self.kept,) = self._read(self.files, [self.rows])
        if self.kept is None:
            yield from self._read(self.files, np.diff(self.ends).tolist())
        else:
            yield from (select(self.kept, slice(*ends)) for ends in pairwise(self.ends.tolist()))

    def forget(self) -> None:
        """Free the rows that can be read again."""
        self.kept = None if self.files else self.kept

    def in_batches_of(self, rows: int) -> "Feed":
        return Feed([] if self.kept else self.files, self.dtypes, self.group, rows, self.kept)

    def _read(self, files: Sequence[Readable], sizes: list[int]) -> Iterator[Batch]:
        with closing(_Stream(files, self.row_groups, self.dtypes)) as stream:
            for size in sizes:
                yield stream.take(size)
            stream.check_finished()


class _Stream:
    """Cuts Petastorm's row groups into batches, and refuses a pass of the wrong length."""

    def __init__(self, files: Sequence[Readable], row_groups: int, dtypes: dict[str, str]) -> None:
        self.reader = batch_reader(files) if files else None
        self.row_groups_left, self.dtypes = row_groups, dtypes
        self.rest: Batch = {name: np.empty(0, dtype) for name, dtype in dtypes.items()}

    def take(self, size: int) -> Batch:
        batch = {name: np.empty(size, dtype) for name, dtype in self.dtypes.items()}
        filled = 0
        while filled < size:
            if not length(self.rest):
                if not self.row_groups_left or self.reader is None:
                    raise StorageError(
                        "A pass over the staged rows ended early. Were they changed?"
                    )
                self.rest = next(self.reader)._asdict()
                self.row_groups_left -= 1
            count = min(size - filled, length(self.rest))
            for name, values in batch.items():
                values[filled : filled + count] = self.rest[name][:count]
            self.rest = select(self.rest, slice(count, None))
            filled += count
        return batch

    def check_finished(self) -> None:
        if self.row_groups_left or length(self.rest):
            raise StorageError("A pass over the staged rows found too many. Were they changed?")

    def close(self) -> None:
        if self.reader is not None:
            close_reader(self.reader)
