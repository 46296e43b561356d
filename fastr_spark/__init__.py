"""Factorized Structured Regression (FaStR) on Spark.

`FaStR` fits additive models with a smooth time curve for each of many levels. `FaStRForecaster`
forecasts series, and `FaStRRecommender` learns from clicks. Each returns a `FaStRModel`.
`LocalModel` scores a saved model without Spark, and `simulate` makes example data.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastr_spark.errors import ConvergenceWarning, FaStRError, FitWarning
from fastr_spark.version import __version__ as __version__

if TYPE_CHECKING:
    from fastr_spark.cli.session import spark_session
    from fastr_spark.ml.estimator import FaStR
    from fastr_spark.ml.forecasting.backtest import backtest
    from fastr_spark.ml.forecasting.estimator import FaStRForecaster
    from fastr_spark.ml.model import FaStRModel, compare
    from fastr_spark.ml.ranking_evaluator import RankingEvaluator
    from fastr_spark.ml.recommending.estimator import FaStRRecommender
    from fastr_spark.scoring.local.model import LocalModel

__all__ = [
    "ConvergenceWarning",
    "FaStR",
    "FaStRError",
    "FaStRForecaster",
    "FaStRModel",
    "FaStRRecommender",
    "FitWarning",
    "LocalModel",
    "RankingEvaluator",
    "backtest",
    "compare",
    "spark_session",
]

_HOMES = {
    "FaStR": "fastr_spark.ml.estimator",
    "FaStRForecaster": "fastr_spark.ml.forecasting.estimator",
    "FaStRRecommender": "fastr_spark.ml.recommending.estimator",
    "FaStRModel": "fastr_spark.ml.model",
    "backtest": "fastr_spark.ml.forecasting.backtest",
    "LocalModel": "fastr_spark.scoring.local.model",
    "RankingEvaluator": "fastr_spark.ml.ranking_evaluator",
    "compare": "fastr_spark.ml.model",
    "spark_session": "fastr_spark.cli.session",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that training workers never load pyspark.ml.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
