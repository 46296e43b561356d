"""Ranking quality for `CrossValidator` and `TrainValidationSplit`."""

from typing import Any

from pyspark.ml.evaluation import Evaluator
from pyspark.sql import DataFrame

from fastr_spark.errors import FaStRError
from fastr_spark.frames.levels import join_levels
from fastr_spark.model.estimates import id_columns
from fastr_spark.scoring.ranking.metrics import METRICS
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.scoring.ranking.top_k import item_block, user_block

SCORED_BY = "_fastr_scored_by"
"""Spark gives an Evaluator no model, so `transform` notes it on its result."""


class RankingEvaluator(Evaluator):
    """Give all events as `exclude`: all but the evaluated ones are left out of the lists."""

    def __init__(
        self, k: int = 10, metricName: str = "ndcg", exclude: DataFrame | None = None
    ) -> None:
        super().__init__()
        if metricName not in METRICS:
            raise FaStRError(f"metricName must be one of {', '.join(METRICS)}, not {metricName!r}.")
        self.k, self.metricName, self.exclude = k, metricName, exclude

    def _evaluate(self, dataset: DataFrame) -> float:
        if SCORED_BY not in vars(dataset):
            raise FaStRError("RankingEvaluator takes the result of FaStRModel.transform as it is.")
        model: Any
        (model, rows), exclude = vars(dataset)[SCORED_BY], self.exclude
        if exclude is not None:
            fitted, item = model._fitted, item_block(model._fitted.spec, model.getItemCol())
            blocks = user_block(fitted.spec, item, model.getUserCol()), item
            held = rows.select(*(ids := pair_ids(fitted, rows, *blocks))).toDF(
                *id_columns(len(ids))
            )
            exclude = join_levels(
                exclude, pair_ids(fitted, exclude, *blocks), held, "fastr_", "anti"
            )
        return float(model.evaluateRanking(rows, self.k, exclude)[self.metricName])
