"""What all estimators do, and `FaStR`, which takes the Params of every kind."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pyspark.ml import Estimator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable, MLWriter
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.errors import ConvergenceWarning, FaStRError, warn
from fastr_spark.frames.request import Request
from fastr_spark.frames.sessions import check_is_spark
from fastr_spark.log import logger
from fastr_spark.ml import tracking
from fastr_spark.ml.kind import Kind
from fastr_spark.ml.kinds import FaStRParams, pick_kind
from fastr_spark.ml.model import FaStRModel
from fastr_spark.ml.param_sets import Choices, Names, ParamSet, Path, keywords_as_params
from fastr_spark.ml.requests import NO_LABEL
from fastr_spark.model.estimates import Estimates
from fastr_spark.model.families import choose_family
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.settings import unit_of


class BaseEstimator(Estimator[FaStRModel], ParamSet, DefaultParamsWritable):
    """It hands the fit to the kind that its Params describe, and tells the user what came of it."""

    _IMPLIED: ClassVar[dict[str, Any]] = {}
    """Values of Params that the class does not offer."""

    def _in_full(self) -> FaStRParams:
        return FaStRParams().setParams(**self._IMPLIED, **self._set_values())

    def _choices(self) -> Choices:
        return self._in_full()._choices()

    def _kind(self) -> Kind:
        choices = self._choices()
        family = choose_family(choices["family"], choices["link"]).family
        return pick_kind(family, has_horizon=bool(choices["horizon"]))

    def _request(self, spark: SparkSession, rows: DataFrame | None) -> Request:
        """Without `rows`, the columns are taken to be as the user spelt them."""
        return self._kind().request(self._choices(), spark, rows)

    def _fit(self, dataset: DataFrame) -> FaStRModel:
        check_is_spark(dataset, "fit")
        kind, choices = self._kind(), self._choices()
        initial = _opened(choices["initialModel"])
        gate = kind.gate(initial, choices) if initial else None
        fitted = kind.fit(choices, dataset, gate)
        unused = map(kind.limits(fitted).caution, sorted(choices.changed))
        fitted = fitted.with_cautions(filter(None, unused))
        _report(fitted.estimates, max_iter=choices["maxIter"])

        params = self._in_full()._given()
        if fitted.roles.label != NO_LABEL:
            params["labelCol"] = fitted.roles.label
        # Under this uid, as in MLlib, so that `transform` takes this estimator's Params too.
        model = FaStRModel._of(fitted, self.uid, params)
        tracking.log_fit(model)
        return model

    def write(self) -> MLWriter:
        """Return a writer that saves this estimator's Params, as a `Pipeline` does."""
        if isinstance(self._choices()["initialModel"], FaStRModel):
            raise FaStRError(
                "To save this estimator, save its initialModel and give that path instead."
            )
        return super().write()


def _opened(initial: FaStRModel | str | None) -> Fitted | None:
    if isinstance(initial, str):
        initial = FaStRModel.load(initial)
    return None if initial is None else initial._fitted


def _report(estimates: Estimates, *, max_iter: int) -> None:
    if estimates.resumed_from:
        unit = unit_of(estimates.solver)
        logger.info("Resumed from the checkpoint of %s %d.", unit, estimates.resumed_from)
    for caution in estimates.cautions:
        warn(caution)
    if not estimates.converged:
        message = (
            f"The fit stopped at maxIter={max_iter} before it converged. Raise it; if that does "
            "not help, look for terms that separate the labels or repeat each other."
        )
        warn(message, ConvergenceWarning)


class FaStR(BaseEstimator, FaStRParams, DefaultParamsReadable["FaStR"]):
    """Fits an additive model with smooth curves, level effects and latent factors to a
    DataFrame.

    Describe the model with a `formula`, or name the columns and let the fit build it. Every
    keyword argument is a Param, and `explainParams()` lists them. `fit(rows)` returns a
    `FaStRModel`.

    >>> FaStR(formula="sales ~ s(day) + fac(store)", family="poisson").fit(sales)
    >>> FaStR(labelCol="rating", userCol="user", itemCol="item", timeCol="ts").fit(ratings)

    With `horizon` it fits what `FaStRForecaster` does, and with `family="clicks"` what
    `FaStRRecommender` does.
    """

    @keywords_as_params
    def __init__(
        self,
        *,
        formula: str | None = None,
        labelCol: str = "label",
        userCol: str | None = None,
        itemCol: str | None = None,
        timeCol: str | None = None,
        family: str = "gaussian",
        link: str | None = None,
        horizon: str | float | None = None,
        keyCols: Names | None = None,
        covariateCols: Names | None = None,
        holidays: str | None = None,
        implicit: bool = False,
        auto: bool = False,
        select: bool | None = None,
        weightCol: str | None = None,
        weightType: str = "frequency",
        offsetCol: str | None = None,
        trialsCol: str | None = None,
        standardErrors: str = "model",
        clusterCol: str | None = None,
        handleInvalid: str = "skip",
        solver: str = "newton",
        maxIter: int = 100,
        tol: float = 1e-4,
        seed: int = 0,
        batchSize: int | None = None,
        stepSize: float = 0.03,
        patience: int | None = None,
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
