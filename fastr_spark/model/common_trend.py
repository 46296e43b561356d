"""What all levels share belongs to the term below them.

With few levels, their curves can carry the whole of a common trend, and `s(t)` is then shrunk to
nothing. So the mean curve moves from `vc(s(t), by=a)` to `s(t)`. Likewise, what a `vf` term gives
one level beside an average partner moves to that level's own curve. No known level's prediction
changes. This is the functional analysis of variance of Hooker (2007).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Multiplied
from fastr_spark.model.bases.base import Basis
from fastr_spark.model.bases.transfer import transfer_matrix
from fastr_spark.model.layout import GLOBAL, Block, ModelSpec, Side

MIXING, SHIFT = "mixing", "shift"


@dataclass(frozen=True)
class Move:
    """One block's weights become `weights @ mixing + shift`."""

    mixing: Array
    shift: Array

    @classmethod
    def stored(cls, arrays: Mapping[str, Array], block: Block) -> "Move":
        mixing, shift = (arrays.get(f"moved/{block.name}/{name}") for name in (MIXING, SHIFT))
        return cls(
            np.zeros((0, 0)) if mixing is None else mixing,
            np.zeros(block.width) if shift is None else shift,
        )

    def arrays(self, name: str) -> dict[str, Array]:
        return {f"moved/{name}/{MIXING}": self.mixing, f"moved/{name}/{SHIFT}": self.shift}

    def applied(self, weights: Array) -> Array:
        """An empty `mixing` stands for the identity."""
        return (weights @ self.mixing if self.mixing.size else weights) + self.shift

    def undone(self, weights: Array) -> Array:
        """Factors only add to curves, so the inverse takes as much off again."""
        weights = weights - self.shift
        return 2 * weights - weights @ self.mixing if self.mixing.size else weights

    def covariance(self, covariance: Array) -> Array:
        return self.mixing.T @ covariance @ self.mixing if self.mixing.size else covariance


@dataclass(frozen=True)
class _Curves:
    """A `vc` term, and what takes its mean."""

    side: Side
    taken: Array
    """(L, L): the part of a curve that can move."""
    to_global: Array
    """(L, global weights)."""


class CommonTrend:
    def __init__(self, spec: ModelSpec, basis_means: Mapping[Basis, Array]) -> None:
        self.spec, self._basis_means = spec, basis_means
        self.curves: list[_Curves] = []
        self.smooths: dict[str, str] = {}
        """For the label of each of those `curves`, that of the smooth which takes its mean."""
        self._pairs: list[tuple[list[Side], list[Array], Array]] = []
        """A `vf`'s sides, and a curve's ways into their keys' weights and the global ones."""
        for sides in spec.sides.values():
            if (common := self._common_smooth(sides[0])) is None:
                continue
            if len(sides) == 1:
                self._add_curves(sides[0], common)
            else:
                self._add_pair(sides)

    def _common_smooth(self, side: Side) -> Side | None:
        """A smooth that cannot shrink to zero keeps its trend by itself, as in mgcv."""
        term, basis = side.term, side.effect.basis
        if not (term.keys and term.smooth) or isinstance(basis, Multiplied):
            return None
        smooths = [each for each in self.spec.shared.sides if each.term.is_common_to(term)]
        alike = [each for each in smooths if each.effect.basis == basis]
        if term.zero_sum:
            return (alike or smooths)[0]
        return next((each for each in alike if each.term.select and not self.spec.series), None)

    def _add_curves(self, side: Side, common: Side) -> None:
        basis, size = side.effect.basis, side.effect.width
        to_global, is_whole = self._way_into(self.spec.shared, common)
        taken = np.eye(size)
        if not is_whole:
            taken -= self._basis_means[basis][:, None]
        to_global = taken @ transfer_matrix(basis, common.effect.basis) @ to_global
        self.curves.append(_Curves(side, taken, to_global))
        self.smooths[side.term.label] = common.term.label

    def _add_pair(self, sides: list[Side]) -> None:
        effect, ways = sides[0].effect, []
        for block in (*(self.spec.tables[side.block] for side in sides), self.spec.shared):
            takers = [
                self._way_into(block, side)
                for side in block.sides
                if (side.term.parameter, side.effect.basis) == (effect.term.parameter, effect.basis)
                if not side.term.factorized
            ]
            ways += [way for way, is_whole in takers[:1] if is_whole]
        if len(ways) == len(sides) + 1:
            self._pairs.append((sides, ways[:-1], ways[-1]))

    def _way_into(self, block: Block, side: Side) -> tuple[Array, bool]:
        """(L, width of the block), and whether it has a place for the curve's mean."""
        way = np.zeros((side.effect.width, block.width))
        way[:, side.columns] = np.eye(side.effect.width)
        if not side.effect.centred:
            return way, True
        mean = self._basis_means[side.effect.basis]
        way[:, side.columns] -= mean[:, None]
        constant = constant_of(block, side.term.parameter)
        if constant is None or (block.name == GLOBAL and constant.start in self.spec.pinned):
            return way, False
        way[:, constant.start] = mean
        return way, True

    @property
    def tables(self) -> list[str]:
        """Those whose weights move."""
        return list(dict.fromkeys(each.side.block for each in self.curves))

    @property
    def has_pairs(self) -> bool:
        return bool(self._pairs)

    def to_global(self, name: str) -> Array:
        """(linear width, global weights): what the mean of a table's levels adds."""
        matrix = np.zeros((self.spec.tables[name].linear_width, self.spec.shared.width))
        for each in (each for each in self.curves if each.side.block == name):
            matrix[each.side.columns] = each.to_global
        return matrix

    def taken(self, name: str) -> Array:
        """(linear width, linear width): what that mean takes off each level."""
        matrix = np.zeros((self.spec.tables[name].linear_width,) * 2)
        for each in (each for each in self.curves if each.side.block == name):
            matrix[each.side.columns, each.side.columns] = each.taken
        return matrix

    def moves(self, means: Mapping[str, Array]) -> dict[str, Move]:
        """By block. `means` has the mean weights of the levels, for each of `tables`."""
        blocks = {GLOBAL: self.spec.shared} | {name: self.spec.tables[name] for name in self.tables}
        shifts = {name: np.zeros(block.width) for name, block in blocks.items()}
        mixings = dict.fromkeys(blocks, np.zeros((0, 0)))
        for sides, ways, to_global in self._pairs:
            dim = sides[0].term.dim
            factors = [means[side.block][side.columns].reshape(-1, dim) for side in sides]
            shared_curve = np.sum(factors[0] * factors[1], axis=1)
            shifts[GLOBAL] += shared_curve @ to_global
            for side, way, own, partner in zip(sides, ways, factors, factors[::-1], strict=True):
                if not mixings[side.block].size:
                    mixings[side.block] = np.eye(blocks[side.block].width)
                mixings[side.block][side.columns] += partner.reshape(-1, 1) * way.repeat(dim, 0)
                shifts[side.block] -= shared_curve @ way
                shifts[side.block][side.columns] -= own.ravel()
        for name in self.tables:
            linear = slice(blocks[name].linear_width)
            mean = Move(mixings[name], shifts[name]).applied(means[name])[linear]
            shifts[GLOBAL] += mean @ self.to_global(name)
            shifts[name][linear] -= mean @ self.taken(name)
        return {name: Move(mixings[name], shifts[name]) for name in blocks} if self.curves else {}


def constant_of(block: Block, parameter: str) -> Side | None:
    """The intercept, or a key's own effect."""
    plain = (each for each in block.sides if each.term.shape.kind == "constant")
    return next((s for s in plain if s.term.parameter == parameter and not s.term.factorized), None)
