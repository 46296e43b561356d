"""The first step: some rows' values and gradients, summed by group and by a group's levels."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases import Basis
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import scoring_inputs
from fastr_spark.model.families.response import Distribution
from fastr_spark.model.layout import Block
from fastr_spark.model.predictor import Predictor
from fastr_spark.reporting.averages import question as places
from fastr_spark.reporting.averages.contrasts import Contrast
from fastr_spark.reporting.averages.question import GROUP, OF_GROUP, Question, records

SOURCE, REPEATS = "source", "repeats"
_STEP = 1e-4


class _Swept(Predictor):
    """Every function of the `swept` bases is 1 in every row."""

    swept: Mapping[Basis, Array]

    def _basis(self, basis: Basis) -> tuple[Array, Array]:
        if basis not in self.swept:
            return super()._basis(basis)
        index = np.arange(basis.size, dtype=np.int32)[:, None].repeat(self.rows, axis=1)
        return index, np.ones(index.shape)

    def _empty_cells(self) -> Array:
        return np.zeros((0, 0)) if self.swept else super()._empty_cells()


class _Sums:
    """(cells, contrasts, width), where a cell has the rows with one value of `ids`."""

    def __init__(self, ids: Array, contrasts: int, width: int) -> None:
        self.of_row, self.ids = pd.factorize(ids)
        self.values = np.zeros((len(self.ids), contrasts, width))

    def add(self, line: int, index: Array | int, values: Array) -> None:
        """`index` and `values` are (slots, rows), or broadcast to that."""
        cells, _, width = self.values.shape
        index, values = np.broadcast_arrays(self.of_row * width + index, values)
        sums = np.bincount(index.ravel(), np.nan_to_num(values.ravel()), cells * width)
        self.values[:, line] += sums.reshape(cells, width)

    @property
    def firsts(self) -> Array:
        """A row of each cell."""
        rows = np.empty(len(self.ids), np.intp)
        rows[self.of_row] = np.arange(len(self.of_row))
        return rows


class Gradients:
    """`given` has the rows' `SOURCE`, `GROUP` and `REPEATS`, and their cell in each key."""

    def __init__(self, question: Question, usual: Predictor, given: Mapping[str, Any]) -> None:
        self.question, self.usual, self.given = question, usual, given
        self.source: Source = given[SOURCE]
        roles, count = question.fitted.roles, len(question.contrasts)
        self.weights = given[REPEATS].astype(np.float64)
        if roles.weight and usual.spec.weight_unit is None:
            self.weights *= self.source.amount(roles.weight, "weight")
        self.groups = _Sums(given[GROUP], count, question.group_width)
        self.levels = {
            block.name: _Sums(given[block.name], count, question.level_width(block))
            for block in question.blocks
        }
        for line, contrast in enumerate(question.contrasts):
            self._add(line, contrast)

    def records(self) -> Iterator[pa.RecordBatch]:
        yield records(OF_GROUP, self.groups.ids, self.groups.ids, self.groups.values)
        for part, block in enumerate(self.question.blocks):
            sums, levels = self.levels[block.name], self.usual.levels[block.name]
            is_apart = ~self._is_joined(block)[sums.firsts]
            rows = sums.firsts[is_apart]
            own = [levels.covariances[rows, : len(block.pairs[0])]]
            own += [levels.couplings[rows]] if levels.couplings.size else []
            yield records(
                part,
                sums.ids[is_apart],
                self.given[GROUP][rows],
                sums.values[is_apart],
                np.hstack(own),
            )

    def _is_joined(self, block: Block) -> Array:
        codes = self.usual.levels[block.name].codes
        return (codes >= 0) & (codes < self.question.joined(block)[1])

    def _add(self, line: int, contrast: Contrast) -> None:
        cases = [
            (*self._predicted(each.source), each.factor) for each in contrast.cases(self.source)
        ]
        values = sum(at.mean * factor for _, at, factor in cases)
        is_known = np.isfinite(values * self.weights)
        weights = np.where(is_known, self.weights, 0)
        self.groups.add(line, places.WEIGHT, weights)
        self.groups.add(line, places.SKIPPED, self.given[REPEATS] * ~is_known)
        self.groups.add(line, places.VALUE, values * weights)
        for predictor, at, factor in cases:
            self._add_swept_weights(predictor, weights)
            for name in (*predictor.spec.modelled, *self.question.cuts):
                slope = (at.moved(_STEP, name).mean - at.moved(-_STEP, name).mean) / (2 * _STEP)
                self._add_gradients(line, predictor, name, np.nan_to_num(slope * factor) * weights)
            # In a difference of two cases, what both levels lack mostly cancels.
            if len(cases) == 1:
                self._add_products_of_errors(line, predictor, at, weights)

    def _predicted(self, source: Source) -> tuple[_Swept, Distribution]:
        usual, offset = self.usual, self.question.fitted.roles.offset
        inputs = scoring_inputs(usual.spec, source, usual.excluded)
        predictor = _Swept(
            usual.spec, usual.estimates, inputs, usual.levels, usual.rows, usual.excluded
        )
        predictor.swept = self.question.swept
        return predictor, predictor.distribution(
            source.amount(offset, "offset") if offset else None
        )

    def _add_swept_weights(self, predictor: Predictor, weights: Array) -> None:
        for effect, (index, _) in self.question.swept_places.items():
            if effect.term.label not in predictor.excluded:
                self.groups.add(0, index[:, None], predictor.coefficients(effect) * weights)

    def _add_gradients(self, line: int, predictor: Predictor, name: str, slopes: Array) -> None:
        """`slopes` has the weighted derivative of each row's value by the predictor `name`."""
        question, start = self.question, self.question.gradient_start
        if name in question.cuts:
            self.groups.add(line, start + question.replicated + question.cuts.index(name), slopes)
            return
        index, value = predictor.linear_design(predictor.spec.shared, name)
        self.groups.add(line, start + index, value * slopes)
        for block in question.blocks:
            index, value = predictor.linear_design(block, name)
            self.levels[block.name].add(line, index, value * slopes)
            self._add_factors(line, predictor, block, name, slopes)
            if (is_joined := self._is_joined(block)).any():
                codes = np.where(is_joined, predictor.levels[block.name].codes, 0)
                firsts = start + question.joined(block)[0] + codes * block.width
                self.groups.add(line, firsts + index, value * slopes * is_joined)

    def _add_factors(
        self, line: int, predictor: Predictor, block: Block, name: str, slopes: Array
    ) -> None:
        start = block.linear_width
        for side in (side for side in block.sides if side.term.factorized):
            width = self.question.factor_width(side)
            if side.term.parameter == name and side.term.label not in predictor.excluded:
                errors = predictor.factor_errors(side)
                if side.effect.basis not in self.question.swept:
                    errors = errors.sum(axis=1, keepdims=True)
                errors = errors.transpose(1, 0, 2).reshape(width, -1)
                self.levels[block.name].add(
                    line, start + np.arange(width)[:, None], errors * slopes
                )
            start += width

    def _add_products_of_errors(
        self, line: int, predictor: Predictor, at: Distribution, weights: Array
    ) -> None:
        """What a pair owes to the errors of both its levels' factors. No other pair shares that."""
        for sides in predictor.spec.sides.values() if self.question.blocks else ():
            term = sides[0].term
            if term.factorized and term.label not in predictor.excluded:
                slope = (at.moved(_STEP, term.parameter).mean - at.moved(0.0).mean) / _STEP
                sds = predictor.joint_factor_errors(sides) * slope * weights
                if swept := self.question.swept_places.get(sides[0].effect):
                    self.groups.add(line, swept[1][:, None], sds**2)
                else:
                    self.groups.add(line, places.VARIANCE, sds.sum(axis=0) ** 2)
