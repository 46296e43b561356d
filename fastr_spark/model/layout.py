"""A model bound to its data: the bases, and where each term's weights live."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastr_spark.errors import FaStRError
from fastr_spark.formula import limits
from fastr_spark.formula.terms import INTERCEPT, MEAN, TREND, Expression, Key, Term, key_text
from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Basis, Contrasts
from fastr_spark.model.bases.covariate_line import CovariateLine
from fastr_spark.model.columns.inputs import Input
from fastr_spark.model.families.response import Response
from fastr_spark.model.memory import Memory
from fastr_spark.model.series import SERIES, Series


@dataclass(frozen=True)
class Effect:
    """A term with its basis. A `centred` one averages zero over the training rows."""

    term: Term
    basis: Basis
    centred: bool = False
    ridge_per_dimension: bool = False
    names: tuple[str, ...] = ()
    """R's, for the weights of a slope, contrast or interaction."""

    @property
    def width(self) -> int:
        return self.basis.size * self.term.dim


@dataclass(frozen=True)
class KeyIndex:
    """A key as the data has it: column kinds, number of levels, and attribute bases."""

    key: Key
    kinds: tuple[str, ...]
    levels: int
    attributes: tuple[Basis, ...] = ()
    keeps_all_pairs: bool = False
    """Whether a level keeps the covariances between far-apart points of its curves too."""


@dataclass(frozen=True)
class Side:
    """One effect's weights in one block, laid out as `[l * dim + d]` from `start`."""

    effect: Effect
    block: str
    start: int
    number: int = 0
    """Which of the term's keys this is."""

    @property
    def term(self) -> Term:
        return self.effect.term

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.effect.width)

    @property
    def name(self) -> str:
        return f"{self.term.label}#{self.number}"


@dataclass(frozen=True)
class Block:
    """The weights without a key, or those of one level of a key. Factors come last."""

    name: str
    sides: tuple[Side, ...]
    index: KeyIndex | None = None

    @property
    def levels(self) -> int:
        return self.index.levels if self.index else 1

    @property
    def key(self) -> Key:
        return self.index.key if self.index else ()

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.index.kinds if self.index else ()

    @property
    def attributes(self) -> tuple[Basis, ...]:
        return self.index.attributes if self.index else ()

    @cached_property
    def width(self) -> int:
        return sum(side.effect.width for side in self.sides)

    @cached_property
    def linear_width(self) -> int:
        return sum(side.effect.width for side in self.sides if not side.term.factorized)

    @property
    def factor_width(self) -> int:
        return self.width - self.linear_width

    @cached_property
    def described_sides(self) -> list[Side]:
        """The sides whose prior mean is a regression on the key's features."""
        asking = [
            side
            for side in self.sides
            if side.term.implicit or any(each.key == self.key for each in side.term.attributes)
        ]
        parameters = {side.term.parameter for side in asking}
        return [
            side
            for side in self.sides
            if side in asking
            or (
                (side.term.shape.kind == "constant" and not side.term.factorized)
                and side.term.parameter in parameters
            )
        ]

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The pairs of linear weights whose covariances are kept: at least those that can meet in
        a row."""
        meet = np.zeros((self.linear_width, self.linear_width), bool)
        linear = [side for side in self.sides if not side.term.factorized]
        for one in linear:
            for other in linear:
                meet[one.columns, other.columns] = one.term.parameter == other.term.parameter
            if not (self.index and self.index.keeps_all_pairs):
                meet[one.columns, one.columns] = one.effect.basis.overlap()
        first, second = np.nonzero(np.triu(meet))
        return first, second

    @cached_property
    def pair_positions(self) -> Array:
        """(linear width, linear width): where each of `pairs` is kept, or -1."""
        first, second = self.pairs
        positions = np.full((self.linear_width, self.linear_width), -1)
        positions[first, second] = positions[second, first] = np.arange(len(first))
        return positions

    @property
    def has_all_pairs(self) -> bool:
        kept = self.pair_positions >= 0
        return all(kept[side.columns, side.columns].all() for side in self.sides)

    def matrices(self, pairs: Array) -> Array:
        """(..., linear width, linear width), from numbers (..., pairs). The others are 0."""
        return pairs[..., self.pair_positions] * (self.pair_positions >= 0)

    @cached_property
    def ranged(self) -> list[Input]:
        """The axes of its curves. Each level keeps its first and last training value of each."""
        axes = (axis for side in self.sides if side.term.smooth for axis in side.effect.basis.axes)
        return list(dict.fromkeys(axis for axis in axes if axis.levels is None))


GLOBAL = "global"


@dataclass(frozen=True)
class ModelSpec:
    effects: tuple[Effect, ...]
    indexes: tuple[KeyIndex, ...]
    response: Response
    time_zone: str = "UTC"
    weight_unit: float | None = None
    """The mean of precision weights, by which staging divides them. None for repeats."""
    derived: dict[str, Expression] = field(default_factory=dict)
    series: Series | None = None
    label_range: tuple[float, float] | None = None
    """The least and greatest training label, where they can bound a prediction."""
    memory: Memory | None = None
    times: tuple[str, ...] = ()
    """The columns whose grids keep their points from night to night. Formats 1 to 3 have none."""
    persistence: float = 1.0
    """The share of its last value that a centred curve of the `fading` time keeps past its end."""
    fading: str | None = None

    @cached_property
    def pair(self) -> tuple[Block, Block]:
        """Under clicks: the users' table and the items'."""
        user, item = next(each for each in self.sides.values() if len(each) == 2)
        return self.tables[user.block], self.tables[item.block]

    @property
    def serial(self) -> bool:
        return bool(self.series and self.series.serial)

    @property
    def stored_tables(self) -> list[str]:
        return [*self.tables, SERIES] if self.series else list(self.tables)

    @cached_property
    def held_times(self) -> list[Input]:
        """The inputs of the smooths that hold their boundary value past the training range."""
        smooths = [each for each in self.effects if each.term.shape.has_splines]
        plain = [each for each in smooths if each.term.shape.margins[0].spline != TREND]
        plain = [each for each in plain if not isinstance(each.basis, CovariateLine)]
        axes = (axis for each in plain for axis in each.basis.axes)
        return list(dict.fromkeys(a for a in axes if not (a.wraps or a.variable.helper)))

    @cached_property
    def shared(self) -> Block:
        """The weights without a key."""
        return _block(GLOBAL, [(each, 0) for each in self.effects if not each.term.keys], None)

    @cached_property
    def tables(self) -> dict[str, Block]:
        """One block a key, by the name of its staged column."""
        tables = {}
        for number, index in enumerate(self.indexes):
            users = [effect for effect in self.effects if index.key in effect.term.keys]
            users.sort(key=lambda effect: effect.term.factorized)
            members = [(effect, effect.term.keys.index(index.key)) for effect in users]
            tables[table_name(number)] = _block(table_name(number), members, index)
        return tables

    @cached_property
    def sides(self) -> dict[str, list[Side]]:
        """Each term's sides in the order of its keys, by the term's label."""
        found: dict[str, list[Side]] = {effect.term.label: [] for effect in self.effects}
        for block in (self.shared, *self.tables.values()):
            for side in block.sides:
                found[side.term.label].append(side)
        return {label: sorted(each, key=lambda side: side.number) for label, each in found.items()}

    @cached_property
    def inputs(self) -> list[Input]:
        bases = [effect.basis for effect in self.effects]
        bases += [basis for index in self.indexes for basis in index.attributes]
        found = [each for basis in bases for each in basis.inputs]
        found += self.memory.inputs if self.memory else []
        return list(dict.fromkeys([*found, *([self.series.time] if self.series else [])]))

    @cached_property
    def column_kinds(self) -> dict[str, str]:
        """Of the columns that the terms read, as they were in training."""
        keyed: list[KeyIndex | Series] = [*self.indexes, *filter(None, [self.series])]
        pairs = [(each.variable, each.kind) for each in self.inputs]
        pairs += [pair for each in keyed for pair in zip(each.key, each.kinds, strict=True)]
        found: dict[str, str] = {}
        for variable, kind in pairs:
            expression = self.derived.get(variable.column)
            found |= expression.column_kinds if expression else {variable.column: kind}
        return found

    @cached_property
    def modelled(self) -> list[str]:
        """The parameters that have a formula. The others are constants."""
        return list(dict.fromkeys(effect.term.parameter for effect in self.effects))

    def _named(self, as_r: bool) -> dict[int, str]:
        found: dict[int, str] = {}
        for side in self.shared.sides:
            term, basis, names = side.term, side.effect.basis, side.effect.names
            if type(basis) is Contrasts and not (names and (as_r or basis.input.variable.computed)):
                stem = term.name if as_r else f"{term.name}="
                names = tuple(stem + level for level in basis.levels[1:])
            if isinstance(basis, CovariateLine) or not (term.penalised or term.held):
                found.update(enumerate(names or [term.name], side.start))
        return found

    @cached_property
    def coefficient_names(self) -> dict[int, str]:
        """Of the intercepts, slopes and contrasts, by their position among the global weights.
        A plain contrast is `kind=b`, unless the model has interactions or no intercept."""
        terms = [effect.term for effect in self.effects if not effect.term.keys]
        return self._named(
            any(each.held or len(each.shape.margins) > 1 for each in terms if not each.smooth)
        )

    @cached_property
    def r_names(self) -> dict[int, str]:
        return {
            n: {INTERCEPT: "(Intercept)"}.get(name, name) for n, name in self._named(True).items()
        }

    @property
    def held(self) -> tuple[int, ...]:
        """Where an intercept that the formula took out stands among the global weights."""
        return tuple(side.start for side in self.shared.sides if side.term.held)

    @property
    def pinned(self) -> tuple[int, ...]:
        """Those, and the intercepts whose place fixed effects take. They stay at zero."""
        absorbing = {side.term.parameter for side in self.absorbed}
        replaced = [
            s for s in self.shared.sides if s.term.unlisted and s.term.parameter in absorbing
        ]
        return (*self.held, *(side.start for side in replaced))

    def variance_columns(self, side: Side) -> slice:
        """Where a factor's variances are among those of its table."""
        start = side.start - self.tables[side.block].linear_width
        return slice(start, start + side.effect.width)

    @property
    def level_weights(self) -> int:
        return sum(block.levels * block.width for block in self.tables.values())

    @property
    def is_quadratic(self) -> bool:
        """Whether one Newton step finds the best weights of a key, given all others."""
        return self.response.is_normal and self.modelled == [MEAN]

    @cached_property
    def absorbed(self) -> list[Side]:
        """Those of the fixed effects."""
        return [sides[0] for sides in self.sides.values() if sides[0].term.absorbed]

    @property
    def factorized(self) -> bool:
        return any(effect.term.factorized for effect in self.effects)


def table_name(number: int) -> str:
    return f"key{number}"


def check_widths(widths: dict[Term, int]) -> None:
    """Refuse a block of too many weights, and name its largest term."""
    blocks: dict[Key | None, dict[Term, int]] = {}
    for term, width in widths.items():
        for key in term.keys or (None,):
            blocks.setdefault(key, {})[term] = width
    for key, members in blocks.items():
        limit = limits.LEVEL_WEIGHTS if key else limits.GLOBAL_WEIGHTS
        if sum(members.values()) > limit:
            largest = max(members, key=members.__getitem__)
            owner = f"Each level of {key_text(key)} has" if key else "The terms without a key have"
            raise FaStRError(
                f"{owner} {sum(members.values()):,} weights, above the limit of {limit:,}. "
                f"Shrink {largest.name}, which has {members[largest]:,}, by a lower k or dim."
            )


def _block(name: str, members: list[tuple[Effect, int]], index: KeyIndex | None) -> Block:
    sides, start = [], 0
    for effect, number in members:
        sides.append(Side(effect, name, start, number))
        start += effect.width
    return Block(name, tuple(sides), index)
