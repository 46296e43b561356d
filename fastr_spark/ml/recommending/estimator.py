"""The estimator of clicks."""

from typing import Any, ClassVar

from pyspark.ml.util import DefaultParamsReadable

from fastr_spark.ml.estimator import BaseEstimator
from fastr_spark.ml.model import FaStRModel
from fastr_spark.ml.param_sets import Names, Path, declared, keywords_as_params
from fastr_spark.ml.recommending.params import RecommenderParams
from fastr_spark.model.families import CLICKS


class FaStRRecommender(BaseEstimator, RecommenderParams, DefaultParamsReadable["FaStRRecommender"]):
    """Learns from clicks, purchases or plays which items each user wants next.

    Each row is an event. `fit(events)` returns a `FaStRModel`, which has `recommend`,
    `evaluateRanking`, `similar` and `update`.

    >>> FaStRRecommender(userCol="user", itemCol="item", timeCol="ts").fit(events)
    """

    _IMPLIED: ClassVar[dict[str, Any]] = {"family": CLICKS}

    labelCol = declared(
        "labelCol", "The column of each event's strength, such as a count. If unset, all are 1."
    )

    @keywords_as_params
    def __init__(
        self,
        *,
        userCol: str | None = None,
        itemCol: str | None = None,
        timeCol: str | None = None,
        labelCol: str | None = None,
        formula: str | None = None,
        weightCol: str | None = None,
        handleInvalid: str = "skip",
        maxIter: int = 100,
        tol: float = 1e-4,
        seed: int = 0,
        batchSize: int | None = None,
        validationFraction: float | None = None,
        validationIndicatorCol: str | None = None,
        initialModel: FaStRModel | Path | None = None,
        onDrift: str = "warn",
        numWorkers: int | None = None,
        workDir: Path | None = None,
        maxRetries: int = 2,
        excludeTerms: Names | None = None,
        coldStartStrategy: str = "nan",
        predictionCol: str = "prediction",
        fitIdCol: str | None = None,
    ) -> None:
        super().__init__()
