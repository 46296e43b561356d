"""The earlier model's view of a sample of tonight's rows: a few numbers each, on the driver."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark import switches
from fastr_spark.errors import DataError
from fastr_spark.formula.terms import Variable, columns_of
from fastr_spark.frames.columns import SparkColumns
from fastr_spark.frames.level_joins import LevelJoins
from fastr_spark.ml.drift.agreement import IS_NEW, TIME, Agreement
from fastr_spark.ml.drift.night import Night
from fastr_spark.ml.drift.unseen import unseen_flags
from fastr_spark.model.columns.source import has_column
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.scorer import Scorer


def scored_sample(night: Night, agreement: Agreement) -> pd.DataFrame | None:
    """None if no row is usable, or if the rows lack what the earlier model cannot do without."""
    earlier, boundary, lacking = night.earlier, night.boundary, _lacking_terms(night)
    predicts = can_predict(night)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> pd.DataFrame:
        is_new = boundary.is_new(given[TIME])
        values = agreement.values(predictor, given, is_new) if predicts else {}
        return pd.DataFrame({TIME: given[TIME], IS_NEW: is_new} | unseen_flags(predictor) | values)

    rows, count = _drawn(night)
    with suppress(DataError):
        joins = LevelJoins(rows, count)
        scorer = Scorer(earlier, rows, excluded=lacking, joins=joins)
        extras = {TIME: lambda source: boundary.times(source)}
        extras |= agreement.extras(scorer) if predicts else {}
        return scorer.reduced(compute, lambda *both: pd.concat(both, ignore_index=True), extras)
    return None


def can_predict(night: Night) -> bool:
    """Whether the earlier model's predictions are for tonight's label, and have all their terms."""
    return night.has_same_label and not _lacking_terms(night)


def _drawn(night: Night) -> tuple[DataFrame, int]:
    """Usable rows, with their rough number."""
    request, rows, axis = night.request, night.scan.snapshot.frame, night.boundary.axis
    source = SparkColumns(rows, request.time_zone, request.formula.derived)
    counts = [night.known.usable, night.new.usable]
    if sum(counts) < night.scan.rows:
        rows = rows.where(source.is_usable(request.required, request.roles, request.family.family))
    if max(counts) > switches.DRIFT_ROWS:
        known, new = (switches.DRIFT_ROWS / max(count, 1) for count in counts)
        share = F.lit(min(known, new))
        if axis:
            is_new = source.number(Variable(axis.column)) > night.boundary.end
            share = F.when(is_new, new).otherwise(known)
        rows = rows.where(F.rand(0) < share)
    return rows, sum(min(count, switches.DRIFT_ROWS) for count in counts)


def _lacking_terms(night: Night) -> frozenset[str]:
    """Tonight's formula may have dropped a column."""
    spec, columns, lacking = night.earlier.spec, list(night.scan.snapshot.kinds), set()
    for effect in spec.effects:
        variables = [each.variable for each in effect.basis.inputs]
        variables += [variable for key in effect.term.keys for variable in key]
        needed = columns_of([each.column for each in variables], spec.derived)
        if not all(has_column(name, columns) for name in needed):
            lacking.add(effect.term.label)
    return frozenset(lacking)
