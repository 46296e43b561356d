"""From a block's forecast to its lines in the model's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastr_spark.ml.forecasting.filters import terms
from fastr_spark.ml.forecasting.filters.rows import Histories, group_codes
from fastr_spark.ml.forecasting.filters.seasons import source_at
from fastr_spark.model import estimates as stored
from fastr_spark.model.arrays import Array
from fastr_spark.model.filtered import LIMITS, PEAK, READINGS, covariate_inputs
from fastr_spark.model.layout import ModelSpec
from fastr_spark.model.series import HISTORY, OUTLIERS, SERIES, packed_history
from fastr_spark.model.timetable import Timetable
from fastr_spark.reporting.level_rows import as_column
from fastr_spark.storage.cells import pack
from fastr_spark.train.series.design import Block
from fastr_spark.train.series.forecaster import Forecast
from fastr_spark.train.series.pool import group_effects, group_sums

_LEAST_LOG = np.log(2e-6)


@dataclass(frozen=True)
class Layout:
    """All that a task needs to know of the model."""

    spec: ModelSpec
    timetable: Timetable
    groups: Mapping[int, pa.Array]
    """The levels of each, by its place in the key."""

    @property
    def sizes(self) -> list[int]:
        return [len(each) for each in self.groups.values()]

    def block(self, histories: Histories) -> Block:
        spec, (labels, *covariates) = self.spec, histories.values
        assert spec.series is not None
        source = source_at(spec.series.time, self.timetable.past, spec.time_zone, spec.derived)
        for holidays in covariate_inputs(spec)[len(covariates) :]:
            covariates.append(np.broadcast_to(source.staged(holidays), labels.shape))
        codes = self._codes(histories.ids, len(labels))
        return Block(labels, np.reshape(covariates, (-1, *labels.shape)), codes)

    def _codes(self, ids: Sequence[pa.Array], count: int) -> Array:
        """(groups, series)."""
        codes = [group_codes(ids[part], each) for part, each in self.groups.items()]
        return np.array(codes, int).reshape(-1, count)

    def shared(self, block: Block, forecast: Forecast, means: pa.Table | None = None) -> Array:
        """(1 + all groups' levels, shared weights): what a typical series has, and then what each
        level of a group adds.

        If the survey's `means` have more series than the `block`, they give the groups' heights.
        """
        parts, spec = forecast.parts, self.spec
        whole = terms.whole_weights(spec, self.timetable, parts)
        if parts.design.multiplies:  # The log of a series that has stopped is no typical one.
            votes = 1e-6 + (np.log(parts.levels.path[:, :1]) > _LEAST_LOG + 7)
        else:
            votes = _votes_by_size(parts.size)
        found = group_effects(whole, np.broadcast_to(votes, whole.shape), block.groups, self.sizes)
        found[1:, np.setdiff1d(np.arange(whole.shape[1]), terms.group_columns(spec))] = 0
        heights, groups = whole[:, :1], block.groups
        if self.groups and means is not None and len(means) > len(whole):
            heights, votes, groups = self._heights(means, multiplies=parts.design.multiplies)
        found[1:, :1] = group_effects(heights, votes, groups, self.sizes, least=1)[1:]
        return found.astype(np.float32).astype(float) if spec.indexes else whole

    def group_weights(self, shared: Array) -> dict[str, Array]:
        """By the name of each group's table: (its levels, its weights)."""
        ends, columns = np.cumsum([1, *self.sizes]), terms.group_columns(self.spec)
        places = zip(self.spec.tables, ends, ends[1:], strict=False)
        return {name: shared[start:end, columns] for name, start, end in places}

    def _heights(self, means: pa.Table, *, multiplies: bool) -> tuple[Array, Array, Array]:
        """The series's values and their votes, both (series, 1), and their groups' codes."""
        *ids, heights, sizes = (each.combine_chunks() for each in means.columns)
        heights, sizes = (each.to_numpy()[:, None] for each in (heights, sizes))
        codes = self._codes(ids, len(means))
        if multiplies:
            return np.log(np.maximum(heights, 1e-300)), 1.0 * (heights > 0), codes
        return heights, _votes_by_size(sizes), codes

    def tables(
        self, histories: Histories, forecast: Forecast, shared: Array, *, first: int
    ) -> dict[str, pa.Table]:
        """By the table's name. The series's codes count from `first`."""
        parts, labels, past = forecast.parts, histories.values[0], self.timetable.past
        assert self.spec.series is not None
        known = ~np.isnan(labels)
        counts, last = known.sum(axis=1), past[-1 - np.argmax(known[:, ::-1], axis=1)]
        state = self.spec.series.time.stage(last), parts.size, forecast.leans, forecast.multiples
        offsets = np.append(0, parts.outliers.sum(axis=1).cumsum()).astype(np.int32)
        ids = dict(zip(stored.id_columns(len(histories.ids)), histories.ids, strict=True))
        series = ids | {
            stored.CODE: np.zeros(len(labels), np.int32),
            stored.COUNT: counts,
            stored.WEIGHTS: pack(np.column_stack([*state, forecast.spreads])),
            "mean": np.nansum(labels, axis=1) / np.maximum(counts, 1),
            HISTORY: pa.array(map(packed_history, histories.values.swapaxes(0, 1)), pa.binary()),
            OUTLIERS: pa.ListArray.from_arrays(offsets, past[np.nonzero(parts.outliers)[1]]),
            **_for_planners(labels, forecast),
        }
        found = {SERIES: pa.table(series)}
        if self.spec.indexes:
            own = terms.whole_weights(self.spec, self.timetable, parts)
            own -= group_sums(shared, self.block(histories).groups, self.sizes)
            found[list(self.spec.tables)[-1]] = level_table(ids, counts, own, first)
        return found


def _votes_by_size(sizes: Array) -> Array:
    """A huge series must not make small ones the difference of two huge numbers."""
    return np.minimum(np.median(sizes) / np.maximum(sizes, 1e-300), 1)


def _for_planners(labels: Array, forecast: Forecast) -> dict[str, pa.Array]:
    parts, figures = forecast.parts, forecast.readings.figures.copy()
    if not parts.design.multiplies:
        figures[:, :, 1:] *= parts.size[:, :, None]
    largest = np.abs(np.nan_to_num(labels)).max(axis=1, keepdims=True)
    limits = np.hstack([largest, forecast.readings.limits.reshape(len(labels), -1)])
    no_effect = np.full((len(labels), parts.design.horizon), parts.design.neutral)
    return {
        READINGS: pack(figures),
        LIMITS: as_column(limits),
        PEAK: pa.array(np.abs(parts.forecast_at(no_effect)).max(axis=1)),
    }


def level_table(ids: Mapping[str, pa.Array], counts: Array, weights: Array, first: int) -> pa.Table:
    nothing = pack(np.zeros((len(weights), 0)))
    columns = {
        stored.CODE: np.arange(first, first + len(weights), dtype=np.int32),
        stored.COUNT: np.asarray(counts, float),
        stored.WEIGHTS: pack(weights),
        stored.FACTOR_VARIANCES: nothing,
        stored.COVARIANCES: nothing,
    }
    return pa.table(columns | dict(ids))
