"""The estimator of forecasts."""

from collections.abc import Sequence

from pyspark.ml.util import DefaultParamsReadable

from fastr_spark.errors import FaStRError
from fastr_spark.ml.estimator import BaseEstimator
from fastr_spark.ml.forecasting.params import ForecastParams
from fastr_spark.ml.kind import Kind
from fastr_spark.ml.model import FaStRModel
from fastr_spark.ml.param_sets import Names, Path, keywords_as_params


class FaStRForecaster(BaseEstimator, ForecastParams, DefaultParamsReadable["FaStRForecaster"]):
    """Forecasts many series at once, with bands that it has checked on held-out time.

    Name the columns and the `horizon`. `fit(rows)` returns a `FaStRModel`, which has `forecast`
    and `update`.

    >>> FaStRForecaster(labelCol="sales", keyCols=["store"], timeCol="day", horizon="4 weeks")

    A `formula`, another `family` or `link`, or a column of weights, offsets or trials makes it fit
    one formula to all series, which is slower and has no `update`.
    """

    @keywords_as_params
    def __init__(
        self,
        *,
        labelCol: str = "label",
        timeCol: str | None = None,
        horizon: str | float | None = None,
        keyCols: Names | None = None,
        covariateCols: Names | None = None,
        holidays: str | None = None,
        formula: str | None = None,
        family: str = "gaussian",
        link: str | None = None,
        weightCol: str | None = None,
        weightType: str = "frequency",
        offsetCol: str | None = None,
        trialsCol: str | None = None,
        handleInvalid: str = "skip",
        initialModel: FaStRModel | Path | None = None,
        onDrift: str = "warn",
        numWorkers: int | None = None,
        workDir: Path | None = None,
        excludeTerms: Names | None = None,
        coldStartStrategy: str = "nan",
        predictionCol: str = "prediction",
        fitIdCol: str | None = None,
        linkPredictionCol: str | None = None,
        seCol: str | None = None,
        lowerCol: str | None = None,
        upperCol: str | None = None,
        confidenceLevel: float = 0.95,
        parametersCol: str | None = None,
        quantilesCol: str | None = None,
        quantileProbabilities: Sequence[float] = (0.05, 0.5, 0.95),
    ) -> None:
        super().__init__()

    def _kind(self) -> Kind:
        if not self._value("horizon"):
            raise FaStRError("FaStRForecaster needs a horizon, such as '13 weeks'.")
        return super()._kind()
