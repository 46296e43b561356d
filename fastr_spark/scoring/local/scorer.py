"""Scoring in this process: look each row's levels up, and hand the numbers to a predictor."""

from collections.abc import Collection, Mapping
from types import MappingProxyType

import numpy as np
import pandas as pd

from fastr_spark.model.arrays import Array
from fastr_spark.model.batch import Levels
from fastr_spark.model.columns.source import Source
from fastr_spark.model.columns.staging import scoring_inputs
from fastr_spark.model.estimates import WEIGHTS
from fastr_spark.model.parts import recollection_of
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import SERIES, new_series
from fastr_spark.scoring.local.pandas_rows import source_of
from fastr_spark.scoring.local.tables import LocalTable
from fastr_spark.scoring.outputs import Outputs, keyed_tables
from fastr_spark.storage.fitted import Fitted

_ROWS_AT_ONCE = 1 << 15
_NONE: Mapping[str, Levels] = MappingProxyType({})


class LocalScorer:
    """In its methods, `given` has the rows' levels of the tables that are not to be looked up."""

    def __init__(self, fitted: Fitted, excluded: frozenset[str]) -> None:
        self.fitted, self.excluded, spec = fitted, excluded, fitted.spec
        keys = {n: (b.key, b.kinds, fitted.estimates.unseen_row(n)) for n, b in spec.tables.items()}
        if spec.series:
            row = {WEIGHTS: new_series(fitted.estimates.arrays)}
            keys[SERIES] = spec.series.key, spec.series.kinds, row
        self.tables = {
            name: LocalTable(fitted.folder / name, *each, recollection_of(spec).cells)
            for name, each in keys.items()
        }

    def score(
        self, rows: pd.DataFrame, outputs: Outputs, given: Mapping[str, Levels] = _NONE
    ) -> dict[str, Array]:
        if not isinstance(rows, pd.DataFrame):
            raise TypeError("LocalModel takes a pandas DataFrame.")
        parts = []
        for first in range(0, max(len(rows), 1), _ROWS_AT_ONCE):
            span = np.arange(first, min(first + _ROWS_AT_ONCE, len(rows)))
            with np.errstate(all="ignore"):
                source = self.source(rows if len(span) == len(rows) else rows.take(span))
                readers = outputs.extras(source.columns)
                own = {name: each.at(span) for name, each in given.items()}
                predictor = self.predictor(source, self.tables, outputs.with_errors, own)
                parts.append(outputs.compute(predictor, {n: e(source) for n, e in readers.items()}))
        return {name: np.concatenate([each[name] for each in parts]) for name in outputs.fields}

    def source(self, rows: pd.DataFrame) -> Source:
        return source_of(rows, self.fitted.spec.time_zone, self.fitted.spec.derived)

    def predictor(
        self,
        source: Source,
        tables: Collection[str],
        with_errors: bool,
        given: Mapping[str, Levels] = _NONE,
    ) -> Predictor:
        spec, excluded, levels = self.fitted.spec, self.excluded, dict(given)
        keyed = keyed_tables(spec, source.columns, excluded)
        for name in (each for each in tables if each not in given):
            table = self.tables[name]
            if name in keyed:
                levels[name] = table.levels(table.find(source), with_errors)
            elif name == SERIES:
                levels[name] = table.levels(np.full(source.count, -1), with_errors)
        columns = scoring_inputs(spec, source, excluded)
        return Predictor(spec, self.fitted.estimates, columns, levels, source.count, excluded)
