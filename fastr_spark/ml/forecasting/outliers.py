"""Residuals of the filters' models, which also say whether a label is wild."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fastr_spark.frames import files
from fastr_spark.frames.levels import join_levels
from fastr_spark.ml.forecasting.future import series_of
from fastr_spark.model.arrays import Array
from fastr_spark.model.bands import WILD
from fastr_spark.model.estimates import id_columns
from fastr_spark.model.predictor import Predictor
from fastr_spark.model.series import OUTLIERS, SERIES
from fastr_spark.scoring.residuals import check_type, labelled, residual
from fastr_spark.scoring.scorer import Scorer
from fastr_spark.storage.fitted import Fitted

OUTLIER = "outlier"


def residuals_and_outliers(
    fitted: Fitted, rows: DataFrame, kind: str, excluded: frozenset[str]
) -> DataFrame:
    check_type(kind)
    series, scorer = series_of(fitted), Scorer(fitted, rows, excluded=excluded)

    def compute(predictor: Predictor, given: Mapping[str, Any]) -> dict[str, Array]:
        return {
            "own": residual(kind, predictor, given),
            "z": residual("quantile", predictor, given),
        }

    ids = scorer.source.ids(series.key, series.kinds)
    wild_times = files.level_table(rows.sparkSession, fitted, SERIES)
    wild_times = wild_times.select(*id_columns(len(ids)), OUTLIERS)
    scorer.joined = join_levels(scorer.joined, ids, wild_times, scorer.prefix, "left")
    scored = scorer.apply(compute, dict.fromkeys(("own", "z"), "double"), labelled(scorer))
    time = scorer.source.number(series.time.variable, series.time.kind)
    was_wild = F.exists(scorer.prefix + OUTLIERS, lambda each: F.abs(each - time) < series.step / 2)
    # The fit has judged its own rows by their neighbours, and a later one has only its band.
    is_new = (scorer.source.staged(series.time) > 1) | was_wild.isNull()
    is_wild = F.when(is_new, F.abs(scorer.result("z")) > WILD).otherwise(was_wild)
    return scorer.finish(scored, {"residual": scorer.result("own"), OUTLIER: is_wild})
