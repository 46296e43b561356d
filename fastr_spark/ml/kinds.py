"""The one place that decides which kind a model is."""

from fastr_spark.ml.forecasting.kind import Forecasting
from fastr_spark.ml.forecasting.params import ForecastParams
from fastr_spark.ml.kind import Kind
from fastr_spark.ml.recommending.kind import Recommending
from fastr_spark.ml.recommending.params import RecommenderParams
from fastr_spark.ml.regression.kind import Regression
from fastr_spark.ml.regression.params import RegressionParams
from fastr_spark.model.families import CLICKS, Family

AFTER_A_FIT = frozenset(
    {
        *("predictionCol", "linkPredictionCol", "seCol", "lowerCol", "upperCol", "parametersCol"),
        *("quantilesCol", "quantileProbabilities", "confidenceLevel", "excludeTerms"),
        *("coldStartStrategy", "userCol", "itemCol", "timeCol", "handleInvalid", "workDir"),
        *("onDrift", "fitIdCol"),
    }
)
"""The Params that a fitted model still reads."""


class FaStRParams(RegressionParams, ForecastParams, RecommenderParams):
    """Those of all kinds, as `FaStR` and `FaStRModel` have them."""


def pick_kind(family: Family, *, has_horizon: bool) -> Kind:
    if family.name == CLICKS:
        return Recommending()
    return Forecasting() if has_horizon else Regression()
