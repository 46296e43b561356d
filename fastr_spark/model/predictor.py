"""A fitted model's terms, and their variances, for rows whose levels were looked up."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import mul
from typing import Any

import numpy as np

from fastr_spark.formula.terms import INTERCEPT, MEAN
from fastr_spark.model.arrays import Array, Columns
from fastr_spark.model.bases import Basis, Linear
from fastr_spark.model.batch import Batch, Levels
from fastr_spark.model.estimates import ALIASES, WEIGHTS
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import GLOBAL, Block, Effect, Side
from fastr_spark.model.parts import noise_of, recollection_of
from fastr_spark.model.parts.base import Noise, Recollection

ALIAS_ROUNDING = 1e-4
_FADES_WITHIN = 0.02
"""Of the training range."""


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


class Predictor(Batch):
    """The terms of a batch's rows. What the model has beside them is in its two parts."""

    @cached_property
    def recollection(self) -> Recollection:
        return recollection_of(self.spec)

    @cached_property
    def noise(self) -> Noise:
        return noise_of(self.spec)

    @cached_property
    def weights(self) -> dict[str, Array]:
        """By key, (rows, width)."""
        keys = [name for name in self.levels if name in self.spec.tables]
        return {name: self._with_attributes(name, self.levels[name]) for name in keys}

    @cached_property
    def _evaluated(self) -> dict[Basis, tuple[Array, Array]]:
        return {}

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

    def _basis(self, basis: Basis) -> tuple[Array, Array]:
        if basis not in self._evaluated:
            self._evaluated[basis] = basis.evaluate(self.columns, self.rows)
        return self._evaluated[basis]

    def _design(self, effect: Effect) -> tuple[Array, Array]:
        """An excluded slope is taken at zero, not at the centre that staging took off."""
        (index, value), basis = self._basis(effect.basis), effect.basis
        if effect.term.label in self.excluded:
            centred = isinstance(basis, Linear) and not effect.term.keys
            return index, np.full(
                value.shape, basis.inputs[0].stage(np.zeros(())) if centred else 0.0
            )
        return index, self._faded(effect, value)

    def _faded(self, effect: Effect, value: Array) -> Array:
        """Past the end of time, `auto` may let a curve fall back towards its mean."""
        if self.spec.persistence == 1 or not effect.centred:
            return value
        for axis in effect.basis.inputs:
            if axis.variable.column == self.spec.fading and axis in self.spec.held_times:
                faded = np.clip((self.columns[axis.name] - 1) / _FADES_WITHIN, 0, 1)
                value = value * (1 - (1 - self.spec.persistence) * faded)
        return value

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
        total: Array = term_values(index, value, effect.term.dim, self._sides(effect, index))
        total = total.astype(np.float64)
        total[self._undefined(effect)] = np.nan
        return total * self.recollection.weight_of(self, effect)

    def coefficients(self, effect: Effect) -> Array:
        """(slots, rows): what multiplies each of the term's non-zero functions."""
        index = self._basis(effect.basis)[0]
        return np.asarray(term_coefficients(index, effect.term.dim, self._sides(effect, index)))

    def _sides(self, effect: Effect, index: Array) -> list[tuple[Any, ...]]:
        """As `weights_at` reads them."""
        sides = self.spec.sides[effect.term.label]
        placed: list[tuple[Any, ...]]
        if sides[0].block == GLOBAL:
            placed = [(self.estimates.arrays[WEIGHTS], np.array(sides[0].start))]
        else:
            placed = [self._placed(self.weights[side.block], side.start) for side in sides]
        return [(*each, effect.basis.adjacent == len(index)) for each in placed]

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
        etas[MEAN] = sum(self.recollection.values(self).values(), etas[MEAN])
        at = self.spec.response.at(etas, offset)
        mean = self.noise.bounded(self, at.values[MEAN])
        return replace(at, values={**at.values, MEAN: mean, **self.noise.parameters(self, mean)})

    def label_variance(self, at: Distribution, extras: Columns) -> Array:
        """`extras` has the rows' trials and precision weights, if there are any."""
        doubt = np.zeros(self.rows)
        if self.noise.needs_errors and self.estimates.has_errors:
            error = self.standard_error(MEAN) / self.spec.response.mean.unit
            doubt = ((at.moved(error).mean - at.moved(-error).mean) / 2) ** 2
        return self.noise.variance(self, at, doubt, extras)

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
            value = self._faded(effect, value)
            product, dim = value * self.recollection.weight_of(self, effect), effect.term.dim
            for side in self.spec.sides[effect.term.label]:
                if side != own[effect]:
                    product = product * self._gather(self.weights[side.block], side.start, effect)
            columns = own[effect].start + index * dim + np.arange(dim)[:, None, None]
            slopes[np.arange(self.rows), columns] = product
            rest[self._undefined(effect)] = np.nan
        return rest + self.recollection.values_of_requests(self), slopes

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
        if parameter == MEAN:
            recalled = self.recollection.values(self)
            found |= {term: scaling.unit * values for term, values in recalled.items()}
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
                if term.factorized and all(side.block in self.levels for side in sides):
                    variance = variance + self._factor_variance(sides)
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

    def factor_errors(self, own: Side) -> Array:
        """(dim, slots, rows): how far the term moves with one standard error of each factor."""
        effect = own.effect
        moves = self._basis(effect.basis)[1] * np.sqrt(self._factor_variances(own))
        for side in self.spec.sides[own.term.label]:
            if side != own:
                moves = moves * self._gather(self.weights[side.block], side.start, effect)
        return moves

    def joint_factor_errors(self, sides: list[Side]) -> Array:
        """(slots, rows): the part of the term's error that needs all its sides to err."""
        variances = reduce(mul, map(self._factor_variances, sides)).sum(axis=0)
        return np.asarray(np.sqrt(variances) * np.abs(self._basis(sides[0].effect.basis)[1]))

    def _factor_variances(self, side: Side) -> Array:
        start = self.spec.variance_columns(side).start
        return self._gather(self.levels[side.block].factor_variances, start, side.effect)

    def _product_variances(self, sides: list[Side]) -> Array:
        """(dim, slots, rows), of the product of these sides' factors."""
        effect, squares, moments = sides[0].effect, np.ones(()), np.ones(())
        for side in sides:
            square = self._gather(self.weights[side.block], side.start, effect) ** 2
            variance = self._factor_variances(side)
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
