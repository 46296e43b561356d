"""Ranking quality for `CrossValidator` and `TrainValidationSplit`."""

import json
import os
from typing import Any

from pyspark.ml.evaluation import Evaluator
from pyspark.ml.util import (
    DefaultParamsReader,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from fastr_spark.errors import FaStRError
from fastr_spark.frames import files
from fastr_spark.frames.hadoop import locate
from fastr_spark.frames.levels import join_levels
from fastr_spark.frames.plain import is_readable, spark_schema
from fastr_spark.frames.sessions import current_session, is_classic
from fastr_spark.frames.snapshot import Snapshot, restored
from fastr_spark.holdout.metrics import RANKING_METRICS
from fastr_spark.ml.persistence import own_copy
from fastr_spark.model.estimates import id_columns
from fastr_spark.scoring.ranking.keys import item_block, user_block
from fastr_spark.scoring.ranking.recommend import pair_ids
from fastr_spark.storage.locations import Location

_EXCLUDE = "exclude"
SCORED_BY = "_fastr_scored_by"
"""Spark gives an Evaluator no model, so `transform` notes it on its result."""


class RankingEvaluator(Evaluator, MLReadable["RankingEvaluator"], MLWritable):
    """Judges a model's lists, for `CrossValidator` and `TrainValidationSplit`.

    Args:
        k: The length of each list.
        metricName: `ndcg`, `recall` or `map`.
        exclude: All events. Those outside the evaluated fold are left out of the lists.
    """

    def __init__(
        self, k: int = 10, metricName: str = "ndcg", exclude: DataFrame | None = None
    ) -> None:
        super().__init__()
        if metricName not in RANKING_METRICS:
            raise FaStRError(
                f"metricName must be one of {', '.join(RANKING_METRICS)}, not {metricName!r}."
            )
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

    def write(self) -> MLWriter:
        """Return a writer, which also saves the rows of `exclude`."""
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader["RankingEvaluator"]:
        """Return a reader. `RankingEvaluator.load(path)` is short for it."""
        return _Reader()


class _Writer(MLWriter):
    """Saves the rows of `exclude` too, in their plain form."""

    def __init__(self, evaluator: RankingEvaluator) -> None:
        super().__init__()
        self.evaluator = evaluator

    def saveImpl(self, path: str) -> None:
        own, spark = self.evaluator, current_session()
        settings: dict[str, Any] = {"k": own.k, "metricName": own.metricName}
        if own.exclude is not None:
            names = [each.name for each in own.exclude.schema if is_readable(each)]
            copy = Snapshot.take(own.exclude, names, locate(spark, path, strict=True) / _EXCLUDE)
            settings[_EXCLUDE] = {
                "kinds": [*copy.kinds.items()],
                "schema": spark_schema(copy.schema).json(),
            }
        DefaultParamsWriter.saveMetadata(own, path, _context(spark), {"settings": settings})


class _Reader(MLReader[RankingEvaluator]):
    def load(self, path: str) -> RankingEvaluator:
        spark, exclude = current_session(), None
        metadata = DefaultParamsReader.loadMetadata(os.fspath(path), _context(spark))
        settings = metadata["settings"]
        if stored := settings.get(_EXCLUDE):
            # Spark deletes a folder before it saves over it.
            place = locate(spark, path, strict=True)
            schema = StructType.fromJson(json.loads(stored["schema"]))

            def copy(home: Location) -> Location:
                files.copy(spark, place / _EXCLUDE, home / _EXCLUDE, schema)
                return home

            folder = (own_copy(spark, place, None, copy) or place) / _EXCLUDE
            exclude = restored(files.read(spark, folder, schema), dict(stored["kinds"]))
        evaluator = RankingEvaluator(settings["k"], settings["metricName"], exclude)
        evaluator._resetUid(metadata["uid"])
        return evaluator


def _context(spark: Any) -> Any:
    """What `pyspark.ml` saves through. Before Spark 4 that is the context alone."""
    return spark.sparkContext if is_classic(spark) else spark
