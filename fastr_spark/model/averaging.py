"""The error of a sum over many rows, in which level effects and global weights cancel.

Let `a` be its gradient by the replicated weights, and `c` that by one key's levels. With all other
keys known, its variance is `d' V d + sum c' D c`, where `d = a - sum K' c`. D is a level's
covariance given all else, and K says how far it falls as a replicated weight rises. That is exact
beside one sharded key. Each further key adds what it adds to a model without sharded keys, as in a
balanced analysis of variance.

K follows from D wherever a global term has the basis of a level's term: it is `(G - D) reach`, with
G the prior covariance. A level's `couplings` cell holds what that misses. First come the pairs of
its D less the stored ones, if those allow for other keys, and then the first columns of K's rest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block

PREFIX = "averages/"
_MATRICES = ("conditional", "correction", "moves")


@dataclass(frozen=True)
class KeyCoupling:
    prior: Array
    """(width, width): G."""
    reach: Array
    """(width, replicated)."""
    sizes: Array
    """In a `couplings` cell: the number of pairs, and of columns."""
    covariance: Array
    """V. It is empty for a key that is itself among the replicated weights."""
    span: Array
    """Of such a key: where its levels start there, and their number. `foldIn` may add others."""
    share: Array
    """(1,): how much of its variance is left for it by the keys that are nested in it."""

    @property
    def cell_width(self) -> int:
        pairs, columns = self.sizes
        return int(pairs + len(self.prior) * columns)

    @property
    def columns(self) -> int:
        return int(self.sizes[1])

    def of_levels(self, block: Block, given: Array, cells: Array) -> tuple[Array, Array]:
        """D (levels, width, width), and the rest of K (levels, width, columns)."""
        pairs = int(self.sizes[0])
        own = block.matrices(given + cells[:, :pairs] if pairs else given)
        return own, cells[:, pairs:].reshape(len(cells), len(self.prior), self.columns)

    def absorbed(self, learnt: Array, rest: Array) -> Array:
        """`K' c` (..., replicated), from `(G - D) c` and from `c` times the rest of K."""
        absorbed = learnt @ self.reach
        absorbed[..., : self.columns] += rest
        return absorbed


@dataclass(frozen=True)
class KeyPart:
    """What one key's levels add to some sums."""

    absorbed: Array | float = 0.0
    """`K' c`."""
    variance: Array | float = 0.0
    """`c' D c`."""


@dataclass(frozen=True)
class Averaging:
    conditional: Array
    """(replicated, replicated): their covariance, given all sharded levels."""
    correction: Array
    """(global, global): what the fit's own covariance has beyond this module's, such as the
    part of robust errors."""
    moves: Array
    """(replicated, global): how the replicated weights follow the global ones."""
    keys: Mapping[str, KeyCoupling]

    @classmethod
    def stored(cls, arrays: Mapping[str, Array], tables: Mapping[str, Block]) -> "Averaging | None":
        if PREFIX + "conditional" not in arrays:
            return None
        keys = {
            name: KeyCoupling(*(arrays[f"{PREFIX}{name}/{f.name}"] for f in fields(KeyCoupling)))
            for name, block in tables.items()
            if block.linear_width
        }
        return cls(keys=keys, **{name: arrays[PREFIX + name] for name in _MATRICES})

    def arrays(self) -> dict[str, Array]:
        arrays = {n: getattr(self, n) for n in _MATRICES}
        for name, key in self.keys.items():
            arrays |= {f"{name}/{field}": values for field, values in vars(key).items()}
        return {PREFIX + name: values for name, values in arrays.items()}

    def variances(self, gradient: Array, parts: Mapping[str, KeyPart]) -> Array:
        """(...), of the sums whose gradients are (..., replicated)."""
        total = self._summed(gradient, parts, squares)
        left = self._least_left(gradient, parts) @ self.moves
        return np.maximum(total + squares(left, self.correction), 0)

    def covariance(self, gradient: Array, parts: Mapping[str, KeyPart]) -> Array:
        """The same as a matrix, for a gradient of (sums, replicated)."""
        total = self._summed(gradient, parts, _products)
        return total + _products(self._least_left(gradient, parts) @ self.moves, self.correction)

    def _summed(
        self, gradient: Array, parts: Mapping[str, KeyPart], form: Callable[[Array, Array], Array]
    ) -> Array:
        total = base = form(gradient, self.conditional)
        for name, key in self.keys.items():
            if key.covariance.size or name in parts:
                part = parts.get(name, KeyPart())
                covariance = key.covariance if key.covariance.size else self.conditional
                alone = form(gradient - part.absorbed, covariance) + part.variance
                total = total + (key.share if name in parts else 1) * (alone - base)
        return total

    def _least_left(self, gradient: Array, parts: Mapping[str, KeyPart]) -> Array:
        """The `d` of the key that absorbs most."""
        least, size = gradient, squares(gradient, self.conditional)
        for part in parts.values():
            left = gradient - part.absorbed
            own_size = squares(left, self.conditional)
            least = np.where((own_size < size)[..., None], left, least)
            size = np.minimum(size, own_size)
        return least


def squares(gradient: Array, matrix: Array) -> Array:
    """(...): `x' M x` for each x in (..., size)."""
    flat = gradient.reshape(-1, len(matrix))
    return np.asarray(np.einsum("ni,ni->n", flat @ matrix, flat).reshape(gradient.shape[:-1]))


def _products(gradient: Array, matrix: Array) -> Array:
    return gradient @ matrix @ gradient.T
