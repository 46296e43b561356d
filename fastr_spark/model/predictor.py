"""A fitted model's terms, and their variances, for rows whose levels were looked up."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import mul
from typing import Any

import numpy as np

from fastr_spark.formula.terms import INTERCEPT, MEAN
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bands import LAST_TIME, SIZE, SPREADS
from fastr_spark.model.bases import Basis, Linear
from fastr_spark.model.estimates import ALIASES, WEIGHTS, Estimates
from fastr_spark.model.families import SCALE
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import GLOBAL, Block, Effect, ModelSpec, Side
from fastr_spark.model.recall import Recall, RememberedItems
from fastr_spark.model.series import SERIES, carried

ALIAS_ROUNDING = 1e-4


def weights_at(index: Array, dim: int, flat: Any, first: Array, adjacent: bool = False) -> Any:
    """(dim, slots, rows): one side's weights at each row's non-zero basis functions.

    A row's level has its weights in `flat` from `first` (rows,) on, as `[l * dim + d]`. If
    its functions are `adjacent`, NumPy copies a row's weights as one record, in half the time.
    """
    if adjacent and (count := len(index) * dim) > 1 and len(flat):
        record = np.dtype((np.void, count * flat.itemsize))
        records = np.ndarray(len(flat) - count + 1, record, flat, strides=flat.strides)
        found = records[first + index[0].astype(np.int64) * dim].view(flat.dtype)
        return np.ascontiguousarray(found.reshape(-1, len(index), dim).T)
    return flat[first + index.astype(np.int64) * dim + np.arange(dim)[:, None, None]]


def term_coefficients(index: Array, dim: int, sides: Sequence[tuple[Any, ...]]) -> Any:
    """(slots, rows): `sum_d prod_k T_k[level_k, l, d]`. `weights_at` reads each side."""
    return reduce(mul, (weights_at(index, dim, *side) for side in sides)).sum(0)


def term_values(index: Array, value: Any, dim: int, sides: Sequence[tuple[Any, ...]]) -> Any:
    """(rows,): the one definition of a term. `value` and the weights are NumPy arrays in scoring,
    and torch tensors on a GPU. `kernels.predict` is its compiled form."""
    return (term_coefficients(index, dim, sides) * value).sum(0)


@dataclass
class Levels:
    """Each row's level of one key. The arrays are those of a level table, (rows, ...)."""

    weights: Array
    unseen: Array
    factor_variances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    covariances: Array = field(default_factory=lambda: np.zeros((0, 0)))
    codes: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    memory: Sequence[bytes | None] = ()

    def at(self, rows: Array) -> "Levels":
        """Without the variances."""
        memory = [self.memory[each] for each in rows] if len(self.memory) else ()
        return Levels(self.weights[rows], self.unseen[rows], codes=self.codes[rows], memory=memory)


class Predictor:
    """`columns` holds the staged inputs: NaN for a null number, -1 for an unknown category."""

    def __init__(
        self,
        spec: ModelSpec,
        estimates: Estimates,
        columns: Columns,
        levels: Mapping[str, Levels],
        rows: int,
        excluded: frozenset[str] = frozenset(),
    ) -> None:
        self.excluded = excluded
        self.spec, self.estimates, self.rows, self.levels = spec, estimates, rows, levels
        self.given = columns
        self.columns = {
            name: np.nan_to_num(values, posinf=0, neginf=0) for name, values in columns.items()
        }
        self.evaluated: dict[Basis, tuple[Array, Array]] = {}
        keyed = [name for name in levels if name != SERIES]
        self.weights = {name: self._with_attributes(name, levels[name]) for name in keyed}

    def _with_attributes(self, name: str, levels: Levels) -> Array:
        """An unseen level starts from its prior mean, which its attributes move."""
        bases = self.spec.tables[name].attributes
        if not bases or not levels.unseen.any():
            return levels.weights
        unseen = {column: values[levels.unseen] for column, values in self.columns.items()}
        weights, slopes = levels.weights.copy(), self.estimates.arrays[f"{name}/attribute_weights"]
        for basis in bases:
            index, value = basis.evaluate(unseen, int(levels.unseen.sum()))
            weights[levels.unseen] += value[0][:, None] * slopes[index[0]]
            slopes = slopes[basis.size :]
        return weights

    @cached_property
    def recall(self) -> Recall:
        user = self.levels.get(self.spec.pair[0].name)
        pasts = user.memory if user else [None] * self.rows
        return Recall(self.spec, self.estimates, self.given, pasts, self.excluded)

    def remembered(self) -> dict[str, Array]:
        """The terms that remember events, by name."""
        if not self.spec.memory:
            return {}
        item = self.levels.get(self.spec.pair[1].name)
        known = (item.codes, item.memory) if item else (np.full(self.rows, -1), [None] * self.rows)
        return self.recall.terms(RememberedItems(self.spec, self.estimates, *known))

    def _weight_of(self, effect: Effect) -> Array | float:
        return self.recall.weight_of(effect) if self.spec.memory else 1.0

    def _basis(self, basis: Basis) -> tuple[Array, Array]:
        if basis not in self.evaluated:
            self.evaluated[basis] = basis.evaluate(self.columns, self.rows)
        return self.evaluated[basis]

    def _design(self, effect: Effect) -> tuple[Array, Array]:
        """An excluded slope is taken at zero, not at the centre that staging took off."""
        (index, value), basis = self._basis(effect.basis), effect.basis
        if effect.term.label in self.excluded:
            centred = isinstance(basis, Linear) and not effect.term.keys
            return index, np.full(
                value.shape, basis.inputs[0].stage(np.zeros(())) if centred else 0.0
            )
        return index, value

    def _gather(self, matrix: Array, start: int, effect: Effect) -> Array:
        """(dim, slots, rows): each row's own line of `matrix`, at its non-zero functions."""
        return weights_at(
            self._basis(effect.basis)[0], effect.term.dim, *self._placed(matrix, start)
        )

    def _placed(self, matrix: Array, start: int) -> tuple[Array, Array]:
        return matrix.ravel(), np.arange(self.rows) * matrix.shape[1] + start

    def _undefined(self, effect: Effect) -> Array:
        undefined = np.zeros(self.rows, bool)
        if effect.term.absorbed:  # A fixed effect has no prior that could stand for a new level.
            undefined |= self.levels[self.spec.sides[effect.term.label][0].block].unseen
        for each in effect.basis.inputs:
            if each.levels is None:
                undefined |= ~np.isfinite(self.given[each.name])
            elif not effect.term.penalised:
                undefined |= self.given[each.name] < 0
        return undefined

    def term(self, effect: Effect) -> Array:
        """(rows,), standardised; NaN where the row lacks what the term needs."""
        sides, (index, value) = self.spec.sides[effect.term.label], self._design(effect)
        if effect.term.label in self.excluded:
            return value[0] * (
                0 if effect.term.keys else self.estimates.arrays[WEIGHTS][sides[0].start]
            )
        placed: list[tuple[Any, ...]]
        if sides[0].block == GLOBAL:
            placed = [(self.estimates.arrays[WEIGHTS], np.array(sides[0].start))]
        else:
            placed = [self._placed(self.weights[side.block], side.start) for side in sides]
        placed = [(*each, effect.basis.adjacent == effect.basis.slots) for each in placed]
        total: Array = term_values(index, value, effect.term.dim, placed).astype(np.float64)
        total[self._undefined(effect)] = np.nan
        return total * self._weight_of(effect)

    @property
    def constants(self) -> dict[str, Array]:
        """The predictors of the parameters that have no formula."""
        return {name: np.array(eta) for name, eta in self.estimates.constants.items()}

    def distribution(self, offset: Array | None) -> Distribution:
        etas = self.constants
        for effect in self.spec.effects:
            etas[effect.term.parameter] = etas.get(effect.term.parameter, 0.0) + self.term(effect)
        for name in self.spec.modelled if len(empty_cells := self._empty_cells()) else ():
            etas[name] = np.where(self.is_estimable(name, empty_cells), etas[name], np.nan)
        if self.spec.serial:
            etas[MEAN] = etas[MEAN] + self.carry()
        etas[MEAN] = sum(self.remembered().values(), etas[MEAN])
        at = self.spec.response.at(etas, offset)
        values = {**at.values, MEAN: self.within_range(at.values[MEAN])}
        if self.spec.series and (bands := self.spec.series.bands) and SERIES in self.levels:
            variance = bands.variance(*self.for_bands(values[MEAN]))
            values[SCALE] = np.sqrt(np.maximum(variance, 1e-200))
        return replace(at, values=values)

    def _empty_cells(self) -> Array:
        """The aliases among categories alone. A combination that no training row had is as unknown
        as a new category."""
        aliases = self.estimates.arrays.get(ALIASES, np.zeros((0, self.spec.shared.width)))
        for side in self.spec.shared.sides if len(aliases) else ():
            if side.term.label in self.excluded or not all(
                e.levels for e in side.effect.basis.inputs
            ):
                aliases = aliases[np.abs(aliases[:, side.columns]).max(axis=1) < ALIAS_ROUNDING]
        return aliases

    def for_bands(self, mean: Array) -> tuple[Array, Array, Array]:
        """Under the filters: each row's spreads, its mean over its series's size, and its steps
        past that series's last row."""
        series, own = self.spec.series, self.levels[SERIES].weights.astype(np.float64)
        assert series is not None and series.horizon is not None
        times = np.append(1.0, series.time.stage(np.array(series.horizon.times)))
        now, pace = self.columns[series.time.name], max(times[-1] - 1, 1e-9) / (len(times) - 1)
        ahead = np.interp(now, times, np.arange(len(times))) + np.maximum(now - times[-1], 0) / pace
        paused = np.maximum(np.minimum(now, 1) - own[:, LAST_TIME], 0) / pace
        return own[:, SPREADS], mean / own[:, SIZE], ahead + paused

    def within_range(self, mean: Array) -> Array:
        """A level's curve is a guess past its own rows, and the sum of such guesses can be a value
        that the label never had. So past the training range, the label's own range is a limit."""
        spec = self.spec
        if spec.label_range is None:
            return mean
        if spec.series and spec.series.horizon:
            return np.maximum(mean, self.least_forecast)
        for each in spec.held_times:
            outside = np.abs(self.columns[each.name] - 0.5) > 0.5 + 1e-6
            mean = np.where(outside, np.clip(mean, *spec.label_range), mean)
        return mean

    @property
    def least_forecast(self) -> float:
        """A label that was never negative is not forecast to be."""
        return 0.0 if self.spec.label_range and self.spec.label_range[0] >= 0 else -np.inf

    def _carried_share(self) -> Array:
        series = self.spec.series
        if not series or SERIES not in self.levels:
            return np.zeros(self.rows)
        span = self.columns[series.time.name] - self.levels[SERIES].weights[:, 0]
        return carried(self.estimates.autocorrelation, series.steps(span))

    def carry(self) -> Array:
        """(rows,), standardised: what is left of a series's last residual at a later row."""
        share = self._carried_share()
        return share * self.levels[SERIES].weights[:, 1] if share.any() else share

    def forecast_parts(self, at: Distribution) -> tuple[Array, Array, Array]:
        """The noise's variance, the mean's, and the steps past the training rows."""
        series, family = self.spec.series, self.spec.response.family
        assert series is not None
        own = self.levels[SERIES].weights[:, 2] ** 2
        noise = own * family.variance(at.values) * (1 - self._carried_share() ** 2)
        unknown = np.zeros(self.rows)
        if self.estimates.has_errors:
            se = self.standard_error(MEAN) / self.spec.response.mean.unit
            unknown = own * ((at.moved(se).mean - at.moved(-se).mean) / 2) ** 2
        return noise, unknown, series.steps(self.columns[series.time.name] - 1)

    def linear_in(self, block: Block) -> tuple[Array, Array]:
        """The mean's standardised predictor as `rest + slopes @ weights`, for any level of one key.

        `rest` is (rows,), and `slopes` (rows, width).
        """
        rest, slopes = np.zeros(self.rows), np.zeros((self.rows, block.width))
        own = {side.effect: side for side in block.sides}
        for effect in self.spec.effects:
            if effect.term.parameter != MEAN:
                continue
            if effect not in own:
                rest += self.term(effect)
                continue
            index, value = self._basis(effect.basis)
            product, dim = value * self._weight_of(effect), effect.term.dim
            for side in self.spec.sides[effect.term.label]:
                if side != own[effect]:
                    product = product * self._gather(self.weights[side.block], side.start, effect)
            columns = own[effect].start + index * dim + np.arange(dim)[:, None, None]
            slopes[np.arange(self.rows), columns] = product
            rest[self._undefined(effect)] = np.nan
        return rest + self.carry() if self.spec.serial else rest, slopes

    def slope_variances(self, block: Block) -> Array:
        """(rows, width): of `linear_in`'s slopes, from the other sides' posterior variances."""
        found = np.zeros((self.rows, block.width))
        for own in block.sides:
            if own.term.factorized and own.term.parameter == MEAN:
                others = [side for side in self.spec.sides[own.term.label] if side != own]
                (index, value), dim = self._basis(own.effect.basis), own.term.dim
                columns = own.start + index * dim + np.arange(dim)[:, None, None]
                found[np.arange(self.rows), columns] = value**2 * self._product_variances(others)
        return found

    def contributions(self, parameter: str) -> dict[str, Array]:
        """By term, in the user's units: a slope's contribution is the slope times the column."""
        scaling, found = self.spec.response[parameter], {}
        for effect in self.spec.effects:
            if effect.term.parameter == parameter:
                found[effect.term.name] = scaling.unit * self.term(effect)
        found[INTERCEPT] += scaling.shift
        found |= self.remembered()
        if self.spec.series and self.spec.serial and parameter == MEAN:
            found[self.spec.series.term] = scaling.unit * self.carry()
        for side in self.spec.shared.sides:
            basis = side.effect.basis
            if side.term.parameter == parameter and isinstance(basis, Linear):
                slope = scaling.unit * self.estimates.arrays[WEIGHTS][side.start] / basis.divisor
                found[side.term.name] += slope * basis.input.shift
                found[INTERCEPT] -= slope * basis.input.shift
        return found

    def standard_error(self, parameter: str) -> Array:
        """Of the linear predictor, in the user's units.

        What the intercept does not know, a level with many rows makes up for. So the global
        variance that is owed to level effects counts only as far as the row's levels are unknown.
        """
        arrays = self.estimates.arrays
        index, value = self.linear_design(self.spec.shared, parameter)
        conditional = quadratic_forms(index, value, arrays["conditional"].__getitem__)
        owed = quadratic_forms(index, value, arrays["covariance"].__getitem__) - conditional
        variance, unknown, shares = conditional, np.zeros(self.rows), np.full(self.rows, 1e-300)
        for name, block in self.spec.tables.items():
            if name not in self.levels:  # For the population, all that the key owes counts.
                unknown, shares = unknown + 1 / block.levels, shares + 1 / block.levels
                continue
            own, prior = self._level_variances(block, parameter, self.levels[name])
            # A key's part in that variance is about its prior variance over its number of levels.
            share = prior / block.levels
            unknown += share * np.clip(own / np.maximum(prior, 1e-300), 0, 1) ** 2
            variance, shares = variance + own, shares + share
        for sides in self.spec.sides.values():
            term = sides[0].term
            if term.parameter == parameter and term.label not in self.excluded:
                variance = variance + self._drift(sides[0])
                variance = variance + (self._factor_variance(sides) if term.factorized else 0)
        total = np.maximum(variance + unknown / shares * owed, 0)
        if ALIASES in arrays:
            total[~self.is_estimable(parameter, arrays[ALIASES])] = np.nan
        return self.spec.response[parameter].unit * np.sqrt(total)

    def _drift(self, side: Side) -> Array | int:
        """How far a trend may wander past the data."""
        parts = zip(
            side.effect.basis.drift(self.columns),
            self.estimates.precisions[side.name],
            strict=False,
        )
        return sum(each / max(precision, 1e-4) for each, precision in parts)

    def linear_design(self, block: Block, parameter: str) -> tuple[Array, Array]:
        return linear_design(block, parameter, self.rows, self._design)

    def is_estimable(self, parameter: str, aliases: Iterable[Array]) -> Array:
        """(rows,): false where a prediction rests on a coefficient that training left open."""
        index, value = self.linear_design(self.spec.shared, parameter)
        found = np.ones(self.rows, bool)
        for alias in aliases:
            parts = alias[index] * value
            found &= np.abs(parts.sum(axis=0)) <= ALIAS_ROUNDING * (1 + np.abs(parts).sum(axis=0))
        return found

    def _level_variances(self, block: Block, parameter: str, levels: Levels) -> tuple[Array, Array]:
        """Of a key's linear terms: the posterior variance given the rest, and the prior one."""
        index, value = self.linear_design(block, parameter)
        prior, rows = self.estimates.arrays[f"{block.name}/prior_covariances"], np.arange(self.rows)
        return (
            quadratic_forms(
                index, value, lambda pair: levels.covariances[rows, block.pair_positions[pair]]
            ),
            quadratic_forms(index, value, lambda pair: prior[block.pair_positions[pair]]),
        )

    def _factor_variance(self, sides: list[Side]) -> Array:
        """Neighbouring basis functions are taken to err together, as smooth curves do."""
        errors = np.sqrt(self._product_variances(sides).sum(axis=0))
        return (errors * np.abs(self._basis(sides[0].effect.basis)[1])).sum(axis=0) ** 2

    def _product_variances(self, sides: list[Side]) -> Array:
        """(dim, slots, rows), of the product of these sides' factors."""
        effect, squares, moments = sides[0].effect, np.ones(()), np.ones(())
        for side in sides:
            start = self.spec.variance_columns(side).start
            square = self._gather(self.weights[side.block], side.start, effect) ** 2
            variance = self._gather(self.levels[side.block].factor_variances, start, effect)
            squares, moments = squares * square, moments * (square + variance)
        return np.maximum(moments - squares, 0)


def linear_design(
    block: Block, parameter: str, rows: int, evaluate: Callable[[Effect], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The places among a block's weights, and the values there, of its terms without factors.
    Both are (slots, rows)."""
    indexes, values = [np.zeros((0, rows), np.int32)], [np.zeros((0, rows))]
    for side in block.sides:
        if side.term.parameter == parameter and not side.term.factorized:
            index, value = evaluate(side.effect)
            indexes.append(index + side.start)
            values.append(value)
    return np.concatenate(indexes), np.concatenate(values)


def quadratic_forms(index: Array, value: Array, entry: Callable[[Any], Array]) -> Array:
    """(rows,): `x' M x` for sparse rows x, where `entry` reads M at a pair of places."""
    total = np.zeros(index.shape[1])
    for slot in range(len(index)):
        total += value[slot] * (entry((index[slot], index)) * value).sum(axis=0)
    return total
