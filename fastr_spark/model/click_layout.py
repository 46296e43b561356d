"""A model of clicks as one inner product: `sum_k line_k(context) user[k] item[k]`.

A term of one key has a constant 1 on the other side. The *lines* are the functions of all bases.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import INTERCEPT, POPULAR, Formula, Remembering
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.layout import Effect, ModelSpec
from fastr_spark.model.memory import damped

# What holds a curve's height, beside a weight of 1 on its steps.
_CURVE_RIDGE = 0.2
_ROWS_AT_ONCE = 1 << 12
RANK, CURVES = "rank", "curves"


def check_terms(formula: Formula) -> None:
    pairs = {term.keys for term in formula.terms if term.factorized}
    if len(pairs) != 1 or len(keys := pairs.pop()) != 2:
        raise FaStRError("Family clicks needs fz(user, item), and no factors of other keys.")
    for term in formula.terms:
        if term.name != INTERCEPT and not (term.keys and set(term.keys) <= set(keys)):
            raise FaStRError(
                f"Family clicks cannot use {term.name}: each term must belong to the user or the "
                "item. Write a context as vc(..., by=item), and what describes an item as "
                "attributes= of fz()."
            )
        if not term.estimated:
            raise FaStRError(f"Family clicks chooses its own penalties. Drop that of {term.name}.")
    for each in formula.remembering:
        by = tuple(key[0] for key in (keys[1:] if each.kind == POPULAR else keys))
        if each.by != by:
            right = Remembering(each.kind, each.time, by)
            raise FaStRError(f"{each} must have the keys of the factors. Write {right}.")


def pair_weights(levels: Array, partners: Array, strength: Array) -> Array:
    """(rows,): the events of a pair share its damped total, so that no pair outweighs the rest."""
    _, pair = np.unique(levels.astype(np.int64) << 32 | partners, return_inverse=True)
    totals = np.bincount(pair, strength)
    return np.asarray(strength * (damped(totals) / np.maximum(totals, 1e-30))[pair], np.float32)


def user_weights(counts: Array, mean: float) -> Array:
    """A ranking serves every user alike, so the heaviest must not decide the items' factors."""
    return np.asarray((np.maximum(counts, 0.1) / mean) ** (-1 / 3), np.float32)


def ridges(counts: Array, mean: float, typical: float) -> Array:
    """Each level's penalty weight, which grows slowly with its events."""
    return np.asarray(typical * ((counts + 1) / (mean + 1)) ** 0.25, np.float32)


def ranked_effect(spec: ModelSpec) -> Effect:
    """The factors whose rank the shorthand chooses."""
    factorized = [each for each in spec.effects if each.term.factorized]
    return max(factorized, key=lambda each: (not each.term.smooth, each.term.dim))


class ClickLayout:
    """If `settings` has `CURVES`, the layout leaves out the weights that they keep at zero."""

    def __init__(self, spec: ModelSpec, settings: Mapping[str, float] | None = None) -> None:
        self.spec, self.effects = spec, [each for each in spec.effects if each.term.keys]
        self.user, self.item = (block.name for block in spec.pair)
        self.bases = list(dict.fromkeys(each.basis for each in self.effects))
        firsts = dict(zip(self.bases, np.cumsum([0, *(b.size for b in self.bases)]), strict=False))
        self.dims = {each: each.term.dim for each in self.effects}
        if settings and CURVES in settings:
            self.dims[ranked_effect(spec)] = int(settings[RANK])
            self.dims |= {e: 0 for e in self.effects if e.term.smooth and not settings[CURVES]}
        lines, first = [], 0
        places: dict[str, list[int]] = {name: [] for name in spec.tables}
        stored: dict[str, list[int]] = {name: [] for name in spec.tables}
        self.spans: dict[Effect, slice] = {}
        """The columns of each term."""
        for effect, dim in self.dims.items():
            used = np.flatnonzero(np.arange(effect.width) % effect.term.dim < dim)
            lines.append(firsts[effect.basis] + used // effect.term.dim)
            for side in spec.sides[effect.term.label]:
                places[side.block] += range(first, first + len(used))
                stored[side.block] += (side.start + used).tolist()
            self.spans[effect] = slice(first, first := first + len(used))
        self.line = np.concatenate(lines).astype(np.uint32)
        """(K,): the line of each column."""
        self.stored = {name: np.array(each, np.intp) for name, each in stored.items()}
        self.places = {name: np.array(each, np.intp) for name, each in places.items()}
        """A table's weights at `stored` are the columns at `places`."""

    def partner(self, name: str) -> str:
        return self.item if name == self.user else self.user

    def vectors(self, name: str, weights: Array) -> Array:
        """(levels, K), from a table's (levels, width)."""
        found = np.ones((len(weights), len(self.line)), np.float32)
        found[:, self.places[name]] = weights[:, self.stored[name]]
        return found

    def weights(self, name: str, vectors: Array) -> Array:
        found = np.zeros((len(vectors), self.spec.tables[name].width), np.float32)
        found[:, self.stored[name]] = vectors[:, self.places[name]]
        return found

    def free(self, name: str) -> Array:
        return np.isin(np.arange(len(self.line)), self.places[name]).astype(np.float32)

    def lines(self, columns: Columns, rows: int) -> Array:
        """(rows, lines)."""
        parts = [each.dense(columns) if each.inputs else np.ones((rows, 1)) for each in self.bases]
        return np.hstack(parts).astype(np.float32)

    def penalty(self, stiffness: float) -> Array:
        """(K, K): a ridge, and for curves `stiffness` times their steps."""
        blocks = []
        for effect, dim in self.dims.items():
            basis, matrix = effect.basis, np.eye(effect.basis.size)
            if effect.term.smooth:
                steps = sum(basis.roughness(1), _CURVE_RIDGE * matrix)
                matrix = stiffness * steps / basis.size
            blocks.append(np.kron(matrix, np.eye(dim)))
        return np.asarray(linalg.block_diag(*blocks), np.float32)


def line_moments(lines: Array, strength: Array, ends: Array) -> Array:
    """(levels, lines, lines): the mean product over each level's events. A user's unseen pairs are
    taken in the contexts where that user was active."""
    size = lines.shape[1]
    sums = np.zeros((len(ends) - 1, size, size), np.float32)
    for start in range(0, len(strength), _ROWS_AT_ONCE):
        part = slice(start, min(start + _ROWS_AT_ONCE, len(strength)))
        first, last = np.searchsorted(ends, [part.start, part.stop - 1], side="right") - 1
        products = (strength[part, None] * lines[part])[:, :, None] * lines[part, None]
        cuts = np.maximum(ends[first : last + 1] - part.start, 0)
        sums[first : last + 1] += np.add.reduceat(products, cuts)
    totals = np.diff(np.concatenate([[0], strength.cumsum(dtype=float)])[ends])
    return np.asarray(sums / np.maximum(totals, 1e-30)[:, None, None], np.float32)
