"""The curves of the pairs that a user names, in a factorized term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.formula.terms import columns_of
from fastr_spark.frames import files
from fastr_spark.frames.columns import column
from fastr_spark.model.columns.source import resolve
from fastr_spark.model.estimates import RANGES
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.ranges import empty_ranges
from fastr_spark.reporting.curves import Grid
from fastr_spark.reporting.level_names import id_text, level_text_of, with_parts
from fastr_spark.reporting.level_rows import IN_RANGE, POINT
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted


def pair_curves(fitted: Fitted, grid: Grid, pairs: DataFrame) -> DataFrame:
    """A row for each of the `pairs` and each point of the grid."""
    blocks = [fitted.spec.tables[side.block] for side in grid.sides]
    names = columns_of([each.key[0].column for each in blocks], fitted.spec.derived)
    keys = pairs.select(*(column(resolve(name, pairs.columns)) for name in names))
    errors = fitted.estimates.has_errors
    unknown = {block.name: np.full(2 * len(block.ranged), np.nan) for block in blocks}
    has_ranges = files.has_cell(fitted, blocks[0].name, RANGES)
    # An unseen level has no range at all.
    ranges = {b.name: {RANGES: empty_ranges(1, b.ranged).ravel()} for b in blocks if has_ranges}
    scorer = Scorer(fitted, keys.distinct(), errors, list(unknown), further_cells=ranges)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Any]:
        estimate, se = grid.of_pairs([predictor.levels[block.name] for block in blocks], errors)
        inside = np.ones(estimate.shape)
        for block in blocks:
            own = predictor.levels[block.name].ranges if has_ranges else unknown[block.name][None]
            inside = inside * grid.in_range_of_levels(block, own)
        return {"estimate": list(estimate), "se": list(se), IN_RANGE: list(inside)}

    scored = scorer.apply(
        compute,
        dict.fromkeys(("estimate", "se", IN_RANGE), "array<double>"),
        {},
        with_inputs=False,
    )
    level = level_text_of([id_text(b, scorer.source.ids(b.key, b.kinds)) for b in blocks])
    points = F.posexplode(scorer.result("estimate")).alias("point", "estimate")
    lists = [scorer.result(name).alias(name) for name in ("se", IN_RANGE)]
    rows = scored.select(level.alias("level"), *lists, points)
    rows = rows.withColumns(
        {name: F.nanvl(F.col(name)[F.col(POINT)], F.lit(None)) for name in ("se", IN_RANGE)}
    )
    return with_parts(rows, 2)
