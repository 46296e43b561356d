"""The values of the terms that `memory` describes, for rows whose levels were looked up."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fastr_spark.formula.terms import AGAIN, POPULAR, RECENT
from fastr_spark.model import memory
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.layout import Effect, ModelSpec

_ROWS_AT_ONCE = 1024


def clock(estimates: Estimates) -> tuple[Array, float]:
    """The half-lives, and the time of the last event that the model knows."""
    return estimates.arrays[memory.HALF_LIVES], estimates.arrays[memory.END].item()


class RememberedItems:
    """What the model remembers of some items. A new one has the code -1, and no cell."""

    def __init__(
        self, spec: ModelSpec, estimates: Estimates, codes: Array, cells: Sequence[bytes | None]
    ) -> None:
        self.codes, self.records = codes, memory.item_records(cells)
        self.levels = spec.pair[1].levels
        self.counts = memory.faded_counts(self.records, *clock(estimates))
        self.popularity = memory.popular_features(self.counts)

    @cached_property
    def links(self) -> sparse.csr_matrix:
        return memory.link_matrix(self.records, self.levels)


class Recall:
    """`pasts` has the cell of each row's user. `excluded` has the names of terms to leave out."""

    def __init__(
        self,
        spec: ModelSpec,
        estimates: Estimates,
        columns: Columns,
        pasts: Sequence[bytes | None],
        excluded: frozenset[str] = frozenset(),
    ) -> None:
        assert spec.memory is not None
        self.spec, self.estimates, self.pasts = spec, estimates, pasts
        self.names = spec.memory.names
        self.kinds = [kind for kind, name in self.names.items() if name not in excluded]
        times = spec.memory.times(columns, len(pasts))
        self.undefined, self.times = ~np.isfinite(times), np.nan_to_num(times)
        self.situation = memory.situations(pasts, self.times, clock(estimates)[1])

    def _weights(self, kind: str) -> Array:
        """(rows, parts)."""
        arrays = self.estimates.arrays
        weights = arrays[memory.weights_name(kind)][self.situation].astype(np.float32)
        if kind == POPULAR and memory.FOR_NEW_USERS in arrays:
            is_new = np.array([not each for each in self.pasts], bool)
            weights[is_new] = arrays[memory.FOR_NEW_USERS][self.situation[is_new]]
        return weights

    def weight_of(self, effect: Effect) -> Array:
        """(rows,): what multiplies one of the model's other terms."""
        weights = self.estimates.arrays[memory.weights_name(memory.EFFECTS)]
        found = weights[self.situation, self.spec.effects.index(effect)]
        return np.where(self.undefined, np.nan, found)

    @cached_property
    def _of_pasts(self) -> dict[str, sparse.csr_matrix]:
        """(rows, all items): the weight of each item of a row's past, in `recent` and `again`."""
        weights = {kind: self._weights(kind) for kind in (RECENT, AGAIN) if kind in self.kinds}
        parts: dict[str, list[sparse.csr_matrix]] = {kind: [] for kind in weights}
        for first in range(0, max(len(self.pasts), 1), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            pasts = memory.Pasts(self.pasts[rows], self.times[rows], *clock(self.estimates))
            for kind, own in weights.items():
                values = np.einsum("np,pn->n", own[rows][pasts.rows], pasts.features[kind])
                parts[kind].append(pasts.matrix(values, self.spec.pair[1].levels))
        return {
            kind: each[0] if len(each) == 1 else sparse.vstack(each, "csr")
            for kind, each in parts.items()
        }

    def terms(self, items: RememberedItems) -> dict[str, Array]:
        """By name, (rows,): each row with its own item."""
        found = {kind: np.zeros(len(self.pasts)) for kind in self.names}
        if POPULAR in self.kinds:
            found[POPULAR] += (self._weights(POPULAR) * items.popularity).sum(axis=1)
        if RECENT in self.kinds:
            rows, places = np.nonzero(items.records["links"])
            weights = _at(self._of_pasts[RECENT], rows, items.records["sources"][rows, places])
            links = items.records["links"][rows, places]
            found[RECENT] += np.bincount(rows, weights * links, len(self.pasts))
        if AGAIN in self.kinds:
            rows = np.flatnonzero(items.codes >= 0)
            found[AGAIN][rows] = _at(self._of_pasts[AGAIN], rows, items.codes[rows])
        return {self.names[k]: np.where(self.undefined, np.nan, each) for k, each in found.items()}

    def gains(self, items: RememberedItems) -> Callable[[slice], Array]:
        """From some rows to the sum of the terms with each of `items`, whose codes rise."""

        def of_rows(rows: slice) -> Array:
            found = np.zeros((len(self.times[rows]), len(items.codes)), np.float32)
            if POPULAR in self.kinds:
                found += self._weights(POPULAR)[rows] @ items.popularity.T
            if RECENT in self.kinds:
                found += (self._of_pasts[RECENT][rows] @ items.links).toarray()
            if AGAIN in self.kinds:
                own = self._of_pasts[AGAIN][rows]
                askers = np.repeat(np.arange(len(found)), np.diff(own.indptr))
                places = np.minimum(np.searchsorted(items.codes, own.indices), len(items.codes) - 1)
                here = items.codes[places] == own.indices
                found[askers[here], places[here]] += own.data[here]
            return found

        return of_rows


def _at(matrix: sparse.csr_matrix, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)
