"""Sums of scores over a snapshot. For few rows, Spark's joins would take far longer than those."""

from collections.abc import Callable, Mapping
from operator import add
from typing import Any

import numpy as np

from fastr_spark.frames.scan.parts import Part, Scan
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.source import Source
from fastr_spark.model.predictor import Predictor
from fastr_spark.scoring.local.scorer import LocalScorer
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

_ROWS_AT_ONCE = 1 << 15


def summed_scores(
    fitted: Fitted,
    scan: Scan,
    compute: Callable[[Predictor, Mapping[str, Any]], Array],
    readers: Mapping[str, Callable[[Source], Array]],
    excluded: frozenset[str] = frozenset(),
) -> Array:
    """As `Scorer.summed`, for a model whose tables are not much larger than the rows."""
    if not scan.rows:
        return np.zeros(0)
    if not (scan.is_here and fitted.folder.is_local):
        return Scorer(fitted, scan.snapshot.frame, excluded=excluded).summed(compute, readers)
    scorer = LocalScorer(fitted, excluded)

    def of_source(source: Source) -> Array:
        predictor = scorer.predictor(source, scorer.tables, with_errors=False)
        return compute(predictor, {name: read(source) for name, read in readers.items()})

    def of_part(part: Part) -> Array:
        return np.sum([*map(of_source, part.sources(fitted.spec.derived, _ROWS_AT_ONCE))], axis=0)

    return scan.reduce(of_part, add)
