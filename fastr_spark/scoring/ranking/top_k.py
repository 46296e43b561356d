"""The best items for many requests. With all else given, a prediction is linear in the item's
weights, so each request is one vector, which meets the item table a block at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from fastr_spark.errors import DataError, FaStRError
from fastr_spark.formula.terms import MEAN
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.estimates import (
    COUNT,
    COVARIANCES,
    FACTOR_VARIANCES,
    MEMORY,
    WEIGHTS,
    Estimates,
)
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.model.memory import RIVAL
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.parts.base import Gains
from fastr_spark.model.predictor import Predictor
from fastr_spark.storage.fitted import Fitted

ITEMS_AT_ONCE = 4096
_REQUESTS_AT_ONCE = 512

Items = Iterable[tuple[Array, Mapping[str, Any]]]
"""Blocks of an item table: codes in rising order, and the columns that `TopItems.widths` names."""


BY_COUNTS = ("popularity", "recent_popularity")
ORDERS = ("prediction", "lower", *BY_COUNTS)


@dataclass(frozen=True)
class Ranking:
    k: int
    item: str | None
    user: str | None
    prediction: str = "prediction"
    by: str = "prediction"
    confidence: float = 0.95
    excluded: tuple[str, ...] = ()
    """Terms to predict without."""
    time: str | None = None
    """The column that the user has called the time."""

    def check(self, fitted: Fitted) -> None:
        if self.k < 1:
            raise FaStRError(f"k must be 1 or more, not {self.k}.")
        if self.by not in ORDERS:
            raise FaStRError(f"by must be one of {', '.join(ORDERS)}, not {self.by!r}.")
        if self.by == "lower" and not fitted.estimates.has_errors:
            raise FaStRError(
                "Ranking by the lower band needs the standard errors of solver 'newton'."
            )
        if self.by == "recent_popularity" and not knows_recent_counts(fitted.spec):
            raise FaStRError(
                "Recent popularity needs a model of clicks with timeCol, or with popular(t, by=)."
            )

    def described(self, spec: ModelSpec, item: str, given: Sequence[str] | None) -> list[str]:
        """Of the candidates' columns, those that the model reads."""
        if given is not None and not has_column(item, given):
            raise DataError(f"The candidates need the column {item!r}.")
        found = [name for name in given or () if has_column(name, list(spec.column_kinds))]
        if self.by in BY_COUNTS and len(found) > 1:
            raise FaStRError(f'With by="{self.by}", the candidates may have the item column alone.')
        return found


def knows_recent_counts(spec: ModelSpec) -> bool:
    return recollection_of(spec).clock is not None


@dataclass(frozen=True)
class TopItems:
    block: Block
    k: int
    by: str = "prediction"
    confidence: float = 0.95

    def widths(self, spec: ModelSpec) -> dict[str, int | None]:
        """The columns of the item table that this order needs, with their widths if packed."""
        block, remembered = self.block, dict.fromkeys(recollection_of(spec).cells)
        if self.by in BY_COUNTS:
            return {COUNT if self.by == "popularity" else MEMORY: None}
        errors = {FACTOR_VARIANCES: block.factor_width, COVARIANCES: 2 * len(block.pairs[0])}
        return {WEIGHTS: block.width, **remembered, **(errors if self.by == "lower" else {})}

    def by_counts(
        self, estimates: Estimates, count: int, items: Items, seen: Sequence[Any] | None
    ) -> tuple[Array, Array]:
        """As `of`, for `count` requests and one of `BY_COUNTS`."""

        def counts(cells: Mapping[str, Any]) -> Gains:
            is_recent = self.by != "popularity"
            found = cells[MEMORY].counts @ estimates.arrays[RIVAL] if is_recent else cells[COUNT]
            return products(np.ones((count, 1), np.float32), found[:, None])

        codes, values = best_items(((c, counts(e)) for c, e in items), count, self.k, seen)
        return codes, np.where(np.isfinite(values), values, np.nan)

    def of(
        self, requests: Predictor, offset: Array | None, items: Items, seen: Sequence[Any] | None
    ) -> tuple[Array, Array]:
        """Codes and predictions, both (requests, at most k), best first. A prediction is NaN where
        no item is left. `seen` has the codes to leave out for each request, or None."""
        count = requests.rows
        response = requests.spec.response
        direction = -1.0 if response.mean.link == "inverse" else 1.0
        rest, slopes = requests.linear_in(self.block)
        slopes = np.nan_to_num(direction * slopes).astype(np.float32)
        gains_of: Callable[[Mapping[str, Any]], Gains] = partial(_mean_gains, requests, slopes)
        if self.by == "lower":
            gains_of = self._lower_gains(requests, slopes)
        blocks = ((codes, gains_of(cells)) for codes, cells in items)
        codes, gains = best_items(blocks, count, self.k, seen)
        start = response.mean.predictor(rest) + (0 if offset is None else offset)
        values = response.mean.value(start[:, None] + response.mean.unit * direction * gains)
        values = requests.noise.bounded(requests, values.T).T
        if response.family.has_levels:
            cuts = response.at({MEAN: np.zeros(()), **requests.constants}).values
            values = response.family.expected({**cuts, MEAN: values.ravel()}).reshape(values.shape)
        return codes, np.where(np.isfinite(gains) & np.isfinite(start)[:, None], values, np.nan)

    def _lower_gains(
        self, requests: Predictor, slopes: Array
    ) -> Callable[[Mapping[str, Any]], Gains]:
        """The lower band, but for the covariances between a request's weights and an item's.

        What is unsure about the request counts too: beside it, an item's own doubt matters less.
        """
        block, unit = self.block, requests.spec.response.mean.unit
        reach = special.ndtri((1 + self.confidence) / 2)
        of_requests = np.nan_to_num(requests.standard_error(MEAN) / unit)[:, None] ** 2
        of_slopes = requests.slope_variances(block).astype(np.float32)

        def gains_of(cells: Mapping[str, Any]) -> Gains:
            linear = cells[COVARIANCES][:, np.diag(block.pair_positions)]
            means = products(slopes, cells[WEIGHTS])
            by_items = products(slopes**2 + of_slopes, np.hstack([linear, cells[FACTOR_VARIANCES]]))
            by_slopes = products(of_slopes, cells[WEIGHTS] ** 2)

            def gains(rows: slice) -> Array:
                variances = of_requests[rows] + by_items(rows) + by_slopes(rows)
                return np.asarray(means(rows) - reach * np.sqrt(np.maximum(variances, 0)))

            return gains

        return gains_of


def _mean_gains(requests: Predictor, slopes: Array, cells: Mapping[str, Any]) -> Gains:
    means = products(slopes, cells[WEIGHTS])
    if not requests.recollection.cells:
        return means
    recalled = requests.recollection.gains(requests, cells)
    return lambda rows: means(rows) + recalled(rows)


def products(slopes: Array, weights: Array) -> Gains:
    """Columns past the last that any request uses are skipped, since a fit may drop terms."""
    width = np.max(np.flatnonzero(slopes.any(axis=0)), initial=0) + 1
    return lambda rows: slopes[rows, :width] @ weights[:, :width].T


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
