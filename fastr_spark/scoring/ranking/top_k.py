"""The best items for many requests. With all else given, a prediction is linear in the item's
weights, so each request is one vector, which meets the item table a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyarrow import parquet
from scipy import special

from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.estimates import CODE, COUNT, COVARIANCES, FACTOR_VARIANCES, WEIGHTS
from fastr_spark.model.layout import Block
from fastr_spark.model.predictor import Predictor
from fastr_spark.storage.cells import unpack
from fastr_spark.storage.locations import Location

ITEMS_AT_ONCE = 4096
_REQUESTS_AT_ONCE = 512

Gains = Callable[[slice], Array]
"""From some of the requests to their gains, (requests, items of a block)."""
Items = Iterable[tuple[Array, Mapping[str, Array]]]
"""Blocks of an item table: codes in rising order, and the columns that `TopItems.widths` names."""


@dataclass(frozen=True)
class TopItems:
    block: Block
    k: int
    by: str = "prediction"
    confidence: float = 0.95

    @property
    def widths(self) -> dict[str, int | None]:
        """The columns of the item table that this order needs, with their widths if packed."""
        block = self.block
        if self.by == "popularity":
            return {COUNT: None}
        errors = {FACTOR_VARIANCES: block.factor_width, COVARIANCES: 2 * len(block.pairs[0])}
        return {WEIGHTS: block.width, **(errors if self.by == "lower" else {})}

    def of(
        self, requests: Predictor, offset: Array | None, items: Items, seen: Sequence[Any] | None
    ) -> tuple[Array, Array]:
        """Codes and predictions, both (requests, at most k), best first. A prediction is NaN where
        no item is left. `seen` has the codes to leave out for each request, or None."""
        count = requests.rows
        if self.by == "popularity":
            ones = np.ones((count, 1), np.float32)
            blocks = ((codes, products(ones, cells[COUNT][:, None])) for codes, cells in items)
            codes, counts = best_items(blocks, count, self.k, seen)
            return codes, np.where(np.isfinite(counts), counts, np.nan)
        response = requests.spec.response
        direction = -1.0 if response.mean.link == "inverse" else 1.0
        rest, slopes = requests.linear_in(self.block)
        slopes = np.nan_to_num(direction * slopes).astype(np.float32)
        blocks = ((codes, self._gains(slopes, cells)) for codes, cells in items)
        codes, gains = best_items(blocks, count, self.k, seen)
        start = response.mean.predictor(rest) + (0 if offset is None else offset)
        values = response.mean.value(start[:, None] + response.mean.unit * direction * gains)
        values = requests.within_range(values.T).T
        if response.family.has_levels:
            cuts = response.at({MEAN: np.zeros(()), **requests.constants}).values
            values = response.family.expected({**cuts, MEAN: values.ravel()}).reshape(values.shape)
        return codes, np.where(np.isfinite(gains) & np.isfinite(start)[:, None], values, np.nan)

    def _gains(self, slopes: Array, cells: Mapping[str, Array]) -> Gains:
        means = products(slopes, cells[WEIGHTS])
        if self.by != "lower":
            return means
        linear = cells[COVARIANCES][:, np.diag(self.block.pair_positions)]
        variances = products(slopes**2, np.hstack([linear, cells[FACTOR_VARIANCES]]))
        reach = special.ndtri((1 + self.confidence) / 2)
        return lambda rows: means(rows) - reach * np.sqrt(np.maximum(variances(rows), 0))


def stored_items(
    folder: Location, widths: Mapping[str, int | None], only: Array | None = None
) -> Iterator[tuple[Array, dict[str, Array]]]:
    """`Items`, read from a table's files. `only` has the codes to keep."""
    for name in folder.parquet_files():
        with (folder / name).open() as stream:
            reader = parquet.ParquetFile(stream)
            for batch in reader.iter_batches(ITEMS_AT_ONCE, columns=[CODE, *widths]):
                codes = batch[CODE].to_numpy()
                order = np.argsort(codes)
                order = order if only is None else order[np.isin(codes[order], only)]
                cells = {
                    n: batch[n].to_numpy() if width is None else unpack(batch[n].to_pylist(), width)
                    for n, width in widths.items()
                }
                if len(order):
                    yield codes[order], {n: each[order] for n, each in cells.items()}


def products(slopes: Array, weights: Array) -> Gains:
    return lambda rows: slopes[rows] @ weights.T


def best_items(
    blocks: Iterable[tuple[Array, Gains]], count: int, k: int, seen: Sequence[Any] | None
) -> tuple[Array, Array]:
    """Codes and gains, both (requests, at most k), best first. An excluded item gains -inf.

    Among equals the lower code wins, so the blocks' order and sizes do not matter.
    """
    lists = [np.zeros(0, int) if each is None else np.asarray(each, int) for each in seen or [None]]
    askers = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    excluded = np.concatenate(lists)
    best_codes, best_gains = np.zeros((count, 0), np.int32), np.zeros((count, 0), np.float32)
    for codes, gains_of in blocks:
        places = np.minimum(np.searchsorted(codes, excluded), len(codes) - 1)
        here = codes[places] == excluded
        kept_codes, kept_gains = [], []
        for first in range(0, max(count, 1), _REQUESTS_AT_ONCE):
            rows = slice(first, first + _REQUESTS_AT_ONCE)
            gains = gains_of(rows)
            hidden = here & (askers >= rows.start) & (askers < rows.stop)
            gains[askers[hidden] - first, places[hidden]] = -np.inf
            top = _largest(gains, min(k, len(codes)))
            kept_codes.append(codes[top])
            kept_gains.append(np.take_along_axis(gains, top, axis=1))
        best_codes = np.hstack([best_codes, np.vstack(kept_codes)])
        best_gains = np.hstack([best_gains, np.vstack(kept_gains)])
        order = np.lexsort((best_codes, -best_gains), axis=1)[:, :k]
        best_codes = np.take_along_axis(best_codes, order, axis=1)
        best_gains = np.take_along_axis(best_gains, order, axis=1)
    return best_codes, best_gains.astype(np.float64)


def _largest(gains: Array, k: int) -> Array:
    """(requests, k): the places of each line's largest, and of the first among equals."""
    top = np.argpartition(gains, -k, axis=1)[:, -k:]
    least = np.take_along_axis(gains, top[:, :1], axis=1)
    tied = np.flatnonzero(np.count_nonzero(gains >= least, axis=1) > k)
    above, equal = gains[tied] > least[tied], gains[tied] == least[tied]
    room = k - above.sum(axis=1, keepdims=True)
    chosen = above | (equal & (equal.cumsum(axis=1, dtype=np.int32) <= room))
    top[tied] = np.nonzero(chosen)[1].reshape(-1, k)
    return top
